"""PyLops' Fourier transforms through SciPy's, which keep single precision and use several threads."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ...arrays._vectors import WORTH_COMPILING
from .._periodic_grid import workers_for
from ._expression import Expression, product
from ._matrix import Matrix

Norm = Literal["ortho", "backward", "forward"]
_ADJOINT_NORMS: dict[Norm, Norm] = {"ortho": "ortho", "backward": "forward", "forward": "backward"}

_LONGEST_MATRIX = 32  # samples before padding, up to which a matrix product was faster than the transform


@dataclass(frozen=True, eq=False)
class Fourier(Expression):
    """The transform along ``axes``, padded or cut to ``lengths``, with shifts along some axes before and after it.

    With ``is_halved`` it gives the non-negative frequencies of the last of the axes, scaled to keep the energy.
    """

    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    axes: tuple[int, ...]
    lengths: tuple[int, ...]
    norm: Norm
    shifted_before: tuple[int, ...]
    shifted_after: tuple[int, ...]
    takes_real_part: bool
    is_halved: bool
    is_adjoint: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = math.prod(self.dimsd), math.prod(self.dims)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    @property
    def is_faster(self) -> bool:
        """Along one axis, a short transform took up to twice as long as PyLops'."""
        return len(self.axes) > 1 or min(self.shape) > 2 * WORTH_COMPILING

    def __call__(self, x: NDArray) -> NDArray:
        return (
            self._backward(x.reshape(self.dimsd)) if self.is_adjoint else self._forward(x.reshape(self.dims))
        ).ravel()

    @cached_property
    def _layout(self) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
        """SciPy's lengths and axes. It checks given ones for a fifth as long as a transform of 128² takes."""
        is_plain = not self.is_halved and self.dims == self.dimsd
        return None if is_plain else self.lengths, None if is_plain and len(self.axes) == len(self.dims) else self.axes

    def _paired(self, spectrum: NDArray) -> NDArray:
        """The frequencies that stand for their negatives too."""
        return spectrum.swapaxes(self.axes[-1], -1)[..., 1 : (self.lengths[-1] + 1) // 2]

    def _forward(self, x: NDArray) -> NDArray:
        x = x.real if self.takes_real_part else x
        x = scipy.fft.ifftshift(x, self.shifted_before) if self.shifted_before else x
        transform = scipy.fft.rfftn if self.is_halved else scipy.fft.fftn
        y = transform(x, *self._layout, self.norm, workers=workers_for(x))
        if self.is_halved:
            self._paired(y)[...] *= math.sqrt(2)
        return scipy.fft.fftshift(y, self.shifted_after) if self.shifted_after else y

    def _backward(self, y: NDArray) -> NDArray:
        y = scipy.fft.ifftshift(y, self.shifted_after) if self.shifted_after else y
        if self.is_halved:
            self._paired(y := y.copy())[...] /= math.sqrt(2)
        transform = scipy.fft.irfftn if self.is_halved else scipy.fft.ifftn
        x = transform(y, *self._layout, _ADJOINT_NORMS[self.norm], workers=workers_for(y))
        x = (x.real if self.takes_real_part else x)[tuple(map(slice, self.dims))]
        if x.shape != self.dims:
            x = np.pad(x, [(0, missing) for missing in np.subtract(self.dims, x.shape)])
        return scipy.fft.fftshift(x, self.shifted_before) if self.shifted_before else x

    def adjoint(self) -> "Fourier":
        return replace(self, is_adjoint=not self.is_adjoint)

    def repeated(self, before: int, after: int) -> "Fourier":
        dims, dimsd = ((before, *shape, after) for shape in (self.dims, self.dimsd))
        axes, first, last = (
            tuple(axis % len(self.dims) + 1 for axis in each)
            for each in (self.axes, self.shifted_before, self.shifted_after)
        )
        return replace(self, dims=dims, dimsd=dimsd, axes=axes, shifted_before=first, shifted_after=last)

    def pruned(self) -> Expression:
        """A padded transform axis by axis, so that the zeros of the later ones are not transformed."""
        pairs = list(zip(self.axes, self.lengths, strict=True))
        if all(length <= self.dims[axis] for axis, length in pairs):
            return self
        dims, factors = self.dims, list[Expression]()

        def order(pair: tuple[int, int]) -> tuple[bool, bool, int]:
            """A real transform comes first. The most lines are left for a matrix, or else for the contiguous axis."""
            return (
                not (self.is_halved and pair == pairs[-1]),
                self.dims[pair[0]] <= _LONGEST_MATRIX,
                pair[0] % len(dims),
            )

        for axis, length in sorted(pairs, key=order):
            dimsd = tuple(self.dimsd[k] if k == axis % len(dims) else n for k, n in enumerate(dims))
            before, after = ((axis,) * (axis in each) for each in (self.shifted_before, self.shifted_after))
            real, halved = (flag and not factors for flag in (self.takes_real_part, self.is_halved))
            factor = Fourier(dims, dimsd, (axis,), (length,), self.norm, before, after, real, halved)
            factors.append(factor if real or halved or dims[axis] > _LONGEST_MATRIX else factor.as_matrix())
            dims = dimsd
        return product(*reversed(factors))

    def as_matrix(self) -> Matrix:
        """For a transform along one axis."""
        axis = self.axes[0] % len(self.dims)
        before, after = ((0,) * len(each) for each in (self.shifted_before, self.shifted_after))
        n, rows = self.dims[axis], self.dimsd[axis]
        small = Fourier((n, n), (rows, n), (0,), self.lengths, self.norm, before, after, False, False)
        entries = small(np.eye(n).ravel()).reshape(rows, n)
        return Matrix(entries, math.prod(self.dims[:axis]), math.prod(self.dims[axis + 1 :]))
