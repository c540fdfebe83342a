"""PyLops' periodic wavelet transforms on the banded kernel.

With the even samples of an axis put before the odd ones, one level is a matrix of four circulant blocks.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._banded import apply_runs
from ._expression import Expression, Unknown

_Runs = tuple[NDArray, NDArray, NDArray]


def wavelet_transform(Op: Any) -> "Wavelets":
    """Without the padding."""
    import pywt  # whoever has such an operator has it installed

    dims, wavelet = tuple(map(int, Op.dimsd)), pywt.Wavelet(Op.wavelet)
    axes = tuple(sorted(int(axis) % len(dims) for axis in np.ravel(Op.axes if hasattr(Op, "axes") else Op.axis)))
    if any(dims[axis] % 2**Op.level for axis in axes):  # the level was raised after PyLops had chosen the padding
        raise Unknown
    return Wavelets(dims, axes, int(Op.level), np.array([wavelet.dec_lo, wavelet.dec_hi]))


@dataclass(frozen=True, eq=False)
class Wavelets(Expression):
    dims: tuple[int, ...]
    axes: tuple[int, ...]
    levels: int
    filters: NDArray  # the low pass and the high pass
    is_adjoint: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dims), math.prod(self.dims)

    def _runs(self, length: int, stride: int) -> _Runs:
        """Coefficient k of a band takes tap j times sample ``2 k + taps / 2 - j``, counted round the axis."""
        half, (bands, taps) = length // 2, np.nonzero(self.filters)
        shifts, parities = np.divmod(self.filters.shape[1] // 2 - taps, 2)
        targets, sources, shifts = (parities, bands, -shifts) if self.is_adjoint else (bands, parities, shifts)
        runs, offsets, weights = list[tuple[int, ...]](), list[int](), list[float]()
        for target in (0, 1):
            own = targets == target
            for low, high in pairwise(sorted({0, half, *(-shifts[own] % half).tolist()})):
                first = target * half + low
                runs.append((stride * first, stride * (first + high - low), len(offsets), len(offsets) + own.sum()))
                offsets += (stride * (sources[own] * half + (low + shifts[own]) % half - first)).tolist()
                weights += self.filters[bands[own], taps[own]].tolist()
        return np.array(runs), np.array(offsets, int), np.array(weights)

    @cached_property
    def _plan(self) -> list[tuple[tuple[int, ...], list[_Runs]]]:
        """For each level, the shape that it acts on and the runs of each axis."""
        shapes = [tuple(n >> k * (a in self.axes) for a, n in enumerate(self.dims)) for k in range(self.levels)]
        return [(shape, [self._runs(shape[a], math.prod(shape[a + 1 :])) for a in self.axes]) for shape in shapes]

    def _polyphases(self, shape: tuple[int, ...]) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """Pairs of an index of every other sample, and of the corner where those are put."""
        options = [
            [(slice(k, n, 2), slice(k * n // 2, (k + 1) * n // 2)) for k in (0, 1)]
            if a in self.axes
            else [(slice(n),) * 2]
            for a, n in enumerate(shape)
        ]
        return [tuple(zip(*choice, strict=True)) for choice in product(*options)]  # type: ignore[misc]

    def __call__(self, x: NDArray) -> NDArray:
        out = x.reshape(self.dims).copy()
        for shape, passes in reversed(self._plan) if self.is_adjoint else self._plan:
            corner, (one, other) = out[tuple(map(slice, shape))], np.empty((2, *shape), x.dtype)
            for spread, packed in [((), ())] if self.is_adjoint else self._polyphases(shape):
                one[packed] = corner[spread]
            for runs, offsets, weights in passes:
                apply_runs(other.reshape(-1), one.reshape(-1), runs, offsets, weights, False)
                one, other = other, one
            for spread, packed in self._polyphases(shape) if self.is_adjoint else [((), ())]:
                corner[spread] = one[packed]
        return out.ravel()

    def adjoint(self) -> "Wavelets":
        return replace(self, is_adjoint=not self.is_adjoint)

    def repeated(self, before: int, after: int) -> "Wavelets":
        return replace(self, dims=(before, *self.dims, after), axes=tuple(axis + 1 for axis in self.axes))
