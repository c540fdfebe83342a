"""Blur and down-sampling, assembled from PyLops' operators."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
import pylops
from numpy.typing import DTypeLike
from pylops import LinearOperator

from ..arrays._checks import check_axes, check_count, check_dims, check_number, entries, working_dtype
from ..arrays._vectors import in_precision, precision_of
from ..typing import Axes, Boundary, Dims, Numbers, Vector
from ._convolution import Convolution
from ._periodic_grid import PeriodicGrid


def _for_each_axis(value: Numbers, name: str, count: int) -> list[object]:
    if np.ndim(value) and np.size(value) != count:
        raise ValueError(f"{name} has {np.size(value)} entries, but there are {count} axes to act on")
    return entries(value) if np.ndim(value) else [value] * count


def _in_precision_of_input(product: Callable[[Vector], Vector], x: Vector) -> Vector:
    x = x.astype(working_dtype(x.dtype), copy=False)  # integers would wrap around
    return in_precision(product(x), precision_of(x))


class _Assembled(pylops.LinearOperator):
    has_no_negatives = True  # in its matrix, for solvers

    def __init__(
        self,
        factors: list[LinearOperator],
        dims: tuple[int, ...],
        dimsd: tuple[int, ...],
        dtype: DTypeLike,
        **options: object,
    ) -> None:
        self._product = functools.reduce(operator.matmul, factors)
        super().__init__(dtype=np.dtype(dtype), dims=dims, dimsd=dimsd, **options)

    def _matvec(self, x: Vector) -> Vector:
        return _in_precision_of_input(self._product.matvec, x)

    def _rmatvec(self, x: Vector) -> Vector:
        return _in_precision_of_input(self._product.rmatvec, x)


class GaussianBlur(_Assembled):
    """Convolution with a Gaussian, cut off at four standard deviations.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the image.
    sigma : float or tuple of float
        The standard deviation in pixels: one for all of ``axes``, or one for each.
    axes, dtype, name, forceflat
        As for :class:`FirstDifference`.
    boundary : {"zero", "reflect", "periodic", "unknown"}, default "zero"
        As for :class:`Convolution`. The default darkens the edges, which no real picture does.

    Examples
    --------
    >>> import numpy as np, pyproximal_parallelsum as pps
    >>> (pps.GaussianBlur(5, 0.5) @ np.eye(5)[2]).round(3)
    array([0.   , 0.106, 0.787, 0.106, 0.   ])
    """

    _convolution: Convolution | None = None  # pickles of release 91754af have none

    def __init__(
        self,
        dims: int | Sequence[int],
        sigma: Numbers,
        axes: Axes = None,
        dtype: DTypeLike = "float64",
        name: str | None = None,
        forceflat: bool | None = None,
        *,
        boundary: Boundary = "zero",
    ) -> None:
        dims = check_dims(dims)
        axes, profiles = check_axes(axes, len(dims)), []
        for axis, width in zip(axes, _for_each_axis(sigma, "sigma", len(axes)), strict=True):
            width = check_number(width, "sigma")
            radius = int(4 * width + 0.5)
            taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
            reach = min(radius, dims[axis] - 1) if boundary == "zero" else radius
            profiles.append((taps / taps.sum())[radius - reach : radius + reach + 1])
        psf = functools.reduce(np.multiply.outer, profiles)
        self._convolution = Op = Convolution(dims, psf, boundary=boundary, axes=axes, dtype=dtype)
        super().__init__([Op], dims, Op.dimsd, dtype, name=name, forceflat=forceflat)

    def as_periodic_grid(self) -> PeriodicGrid | None:
        """As for :class:`Convolution`."""
        return None if self._convolution is None else self._convolution.as_periodic_grid()

    as_torus = as_periodic_grid  # its name in release f2b43a2


class Downsample(_Assembled):
    """Replace each block of pixels by its mean.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the fine image.
    factor : int or tuple of int
        The block's side, which must divide the image's: one for all of ``axes``, or one for each.
    axes, dtype, name, forceflat
        As for :class:`FirstDifference`.

    Examples
    --------
    >>> import numpy as np, pyproximal_parallelsum as pps
    >>> pps.Downsample(4, 2) @ np.array([1.0, 3.0, 5.0, 9.0])
    array([2., 7.])
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        factor: Dims,
        axes: Axes = None,
        dtype: DTypeLike = "float64",
        name: str | None = None,
        forceflat: bool | None = None,
    ) -> None:
        dims = check_dims(dims)
        axes, shape = check_axes(axes, len(dims)), list(dims)
        factors: list[LinearOperator] = []
        for axis, side in zip(axes, _for_each_axis(factor, "factor", len(axes)), strict=True):
            if dims[axis] % (side := check_count(side, "factor", least=1)):
                raise ValueError(
                    f"factor {side} does not divide the {dims[axis]} pixels of axis {axis}: crop the image"
                )
            shape[axis] //= side
            blocks = (math.prod(shape[: axis + 1]), side, math.prod(shape[axis + 1 :]))
            factors.insert(0, (1 / side) * pylops.Sum(blocks, axis=1, dtype=dtype))
        super().__init__(factors, dims, tuple(shape), dtype, name=name, forceflat=forceflat)

    @functools.cached_property
    def norm(self) -> float:
        """The exact spectral norm."""
        return math.sqrt(self.shape[0] / self.shape[1])
