"""The nuclear norm and its ball, through the eigenvectors of the smaller Gram matrix in the place of a whole SVD."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from pyproximal import ProxOperator

from ..arrays._checks import check_dims
from ..arrays._combination import Summands, combine
from ..arrays._vectors import in_precision, length
from ..typing import Vector
from ._function import Function, one_step
from ._parameters import weights_like

# The error of the result is the rounding of the Gram matrix over the threshold. Above this share of the largest
# singular value, single precision keeps it under 2e-5 of that value, and below the second double loses its digits too.
_SINGLE_THRESHOLD, _DOUBLE_THRESHOLD = 3e-3, 1e-5
_SMALL = 48  # rows or columns, up to which the SVD was as fast, and costs little enough to be probed


def gram_precision(dtype: np.dtype, relative_threshold: float) -> np.dtype:
    """For a matrix of this real type."""
    return np.dtype(np.float32 if dtype == np.float32 and relative_threshold > _SINGLE_THRESHOLD else float)


def _gram(matrix: NDArray) -> NDArray:
    """The lower triangle of ``matrix @ matrix.H``. The idle threads of NumPy's BLAS would slow SciPy's severalfold."""
    update = scipy.linalg.get_blas_funcs("herk" if np.iscomplexobj(matrix) else "syrk", (matrix,))
    return update(1, matrix.T, trans=2).T  # type: ignore[no-any-return]


def shrunk(matrix: NDArray, thresholds_for: Callable[[NDArray], NDArray | float], guess: float = 0.0) -> NDArray:
    """Lower the singular values by what a function makes of them, in falling order. ``guess`` is about the least."""
    if len(matrix) > matrix.shape[1]:
        return shrunk(matrix.T, thresholds_for, guess).T
    if len(matrix) > _SMALL and (unit := float(abs(matrix).max())):
        scaled = matrix / unit
        # The second bounds the largest singular value, and is near it where one outweighs the rest.
        work = in_precision(scaled, gram_precision(matrix.real.dtype, guess / unit / float(np.linalg.norm(scaled))))
        squares, vectors = scipy.linalg.eigh(_gram(work), overwrite_a=True, check_finite=False, driver="evd")
        values = unit * np.sqrt(np.maximum(squares[::-1], 0, dtype=float))
        thresholds = thresholds_for(values)
        if np.min(thresholds) > _DOUBLE_THRESHOLD * values[0] or not np.any(thresholds):
            kept = np.flatnonzero(values > thresholds)
            basis, shares = vectors[:, ::-1][:, kept], (1 - thresholds / np.maximum(values, 1e-300))[kept]
            gemm = scipy.linalg.get_blas_funcs("gemm", (work,))
            result = gemm(unit, gemm(1, work.T, basis.conj()), basis * shares.astype(squares.dtype), trans_b=1).T
            return result.astype(matrix.dtype, copy=False) if np.any(thresholds) else matrix
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    thresholds = thresholds_for(values)
    return (left * np.maximum(values - thresholds, 0).astype(values.dtype)) @ right if np.any(thresholds) else matrix


class Nuclear(Function):
    """pyproximal's own value is wrong for complex data."""

    smooth = False

    def __init__(self, source: ProxOperator, name: str, like: Vector) -> None:
        self._dims = check_dims(source.dim, f"{name}.dim")
        if len(self._dims) != 2 or np.prod(self._dims) != length(like):
            raise ValueError(f"{name} has dim={self._dims}, but its shape must fit a vector of {length(like)}")
        given = np.ravel(source.sigma)[: min(self._dims)]
        self._weights = weights_like(given, f"{name}.sigma", np.empty(min(self._dims)))
        self.bears_probes = min(self._dims) <= _SMALL

    def _singular_values(self, x: NDArray) -> NDArray:
        if not np.isfinite(x).all():
            raise FloatingPointError
        return scipy.linalg.svdvals(in_precision(x, np.dtype(float)).reshape(self._dims), check_finite=False)  # type: ignore[no-any-return]

    def value(self, x: Vector) -> float:
        return float(np.sum(self._weights * self._singular_values(x)))

    def prox(self, x: Summands, tau: Vector) -> Vector:
        thresholds, matrix = float(np.min(tau)) * self._weights, combine(x).reshape(self._dims)
        if not np.isfinite(matrix).all():
            raise FloatingPointError
        return shrunk(matrix, lambda _: thresholds, float(np.min(thresholds))).ravel()

    def dual_norm(self, slope: Vector) -> float | None:
        if not (isinstance(self._weights, float) and self._weights):
            return None
        matrix = slope.reshape(self._dims)
        gram = _gram(matrix if len(matrix) <= matrix.shape[1] else matrix.T)
        largest = scipy.linalg.eigvalsh(gram, subset_by_index=[len(gram) - 1] * 2)[0]
        return float(max(largest, 0)) ** 0.5 / self._weights

    def evened(self, steps: NDArray) -> NDArray:
        return one_step(steps)
