"""Convolution with zeros beyond the edges: directly if that is cheap, and else by Fourier transforms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from .._periodic_grid import PeriodicGrid
from ._banded import Banded, apply_runs
from ._expression import MOST_ENTRIES, AlongAxis, Expression, Unknown

_MOST_TAPS = 80  # times the square of the axes. With more, transforms were the faster on 256², 1024² and 64³.
_NEGLIGIBLE = 1e-18  # of the largest tap: those of a wavelet's tails that are lost in rounding
# Taps along one axis: up to which sums were faster than transforms, and a padded copy was not worth making.
_LONGEST, _WIDEST, _WIDEST_LAST = 160, 100, 9
_SHORT_SIGNAL = 4096  # samples, from which on transforms were faster than PyLops' sums of 201 taps


@dataclass(frozen=True, eq=False)
class Filter(Expression):
    """``psf`` has as many axes as ``dims``, each of odd length, and its centre in the middle."""

    dims: tuple[int, ...]
    psf: NDArray

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dims), math.prod(self.dims)

    @property
    def is_faster(self) -> bool:
        """PyLops sums a long filter directly over one short signal, in as little as a third of our transforms' time."""
        return self.psf.size <= _LONGEST or self.shape[0] >= _SHORT_SIGNAL or len(self.dims) > 1

    @cached_property
    def grid(self) -> PeriodicGrid:
        axes = tuple(axis for axis, n in enumerate(self.psf.shape) if n > 1) or (0,)
        return PeriodicGrid(self.dims, self.psf.reshape([self.psf.shape[axis] for axis in axes]), axes, "zero")

    @cached_property
    def _method(self) -> Callable[[NDArray], NDArray]:
        psf = np.where(abs(self.psf) > _NEGLIGIBLE * abs(self.psf).max(), self.psf, 0)
        if np.iscomplexobj(psf) or not psf.any():
            return self.grid.convolve
        if max(psf.shape) <= _LONGEST and (lines := _separated(psf)):
            used = [(axis, h) for axis, h in enumerate(lines) if h.tolist() != [1] or psf.size == 1]
            return partial(reduce, lambda x, method: method(x), [self._along(*line) for line in used])
        padding = math.prod(np.add(self.dims, psf.shape) - 1) / math.prod(self.dims)
        return (
            _Direct(self.dims, psf)
            if padding * np.count_nonzero(psf) <= _MOST_TAPS * len(self.grid.axes) ** 2
            else self.grid.convolve
        )

    def _along(self, axis: int, h: NDArray) -> Callable[[NDArray], NDArray]:
        """Near an edge each row of a banded matrix is a run of its own. Along the last axis that is one value."""
        if len(h) > (_WIDEST if math.prod(self.dims[axis + 1 :]) > 1 else _WIDEST_LAST):
            return _Direct(self.dims, np.expand_dims(h, [k for k in range(len(self.dims)) if k != axis]))
        return Banded.along(self.dims, axis, len(h) // 2, partial(_toeplitz, h))

    def __call__(self, x: NDArray) -> NDArray:
        return self._method(x)

    def _sparse(self) -> AlongAxis:
        axes = [axis for axis, n in enumerate(self.psf.shape) if n > 1] or [0]
        part = slice(axes[0], axes[-1] + 1)
        dims, psf = self.dims[part], self.psf.reshape(self.psf.shape[part])
        taps = np.nonzero(abs(psf) > _NEGLIGIBLE * abs(psf).max())
        if len(taps[0]) * math.prod(dims) * len(dims) > MOST_ENTRIES:
            raise Unknown
        offsets = np.array(taps) - np.array(psf.shape)[:, None] // 2
        places = [at.reshape(-1, 1) + offset for at, offset in zip(np.indices(dims), offsets, strict=True)]
        is_inside = np.all([(at >= 0) & (at < n) for at, n in zip(places, dims, strict=True)], axis=0)
        values, rows = np.broadcast_to(psf[taps], is_inside.shape), np.ravel_multi_index(places, dims, "clip")
        entries = values[is_inside], rows[is_inside], np.r_[0, is_inside.sum(1).cumsum()]
        matrix = scipy.sparse.csc_array(entries, (math.prod(dims),) * 2)
        return AlongAxis(matrix, math.prod(self.dims[part.stop :]))

    def adjoint(self) -> "Filter":
        return replace(self, psf=np.flip(self.psf).conj())

    def scaled(self, factor: complex) -> "Filter":
        return replace(self, psf=factor * self.psf)

    def repeated(self, before: int, after: int) -> "Filter":
        return Filter((before, *self.dims, after), self.psf[None, ..., None])


def _separated(psf: NDArray) -> list[NDArray] | None:
    """A filter for each axis, if the PSF is their outer product to rounding."""
    peak, widest = tuple(map(int, np.unravel_index(abs(psf).argmax(), psf.shape))), np.argmax(psf.shape)
    lines = [np.moveaxis(psf, axis, -1)[peak[:axis] + peak[axis + 1 :]] for axis in range(psf.ndim)]
    lines = [line if axis == widest else line / psf[peak] for axis, line in enumerate(lines)]
    return lines if np.allclose(math.prod(np.ix_(*lines)), psf, rtol=0, atol=1e-15 * abs(psf[peak])) else None


def _toeplitz(h: NDArray, length: int) -> NDArray:
    return scipy.linalg.convolution_matrix(h, length)[len(h) // 2 :][:length]


class _Direct:
    """On a padded copy every pixel has all its neighbours, at fixed distances in memory."""

    def __init__(self, dims: tuple[int, ...], psf: NDArray) -> None:
        self._dims, self._padded, flipped = dims, tuple(np.add(dims, psf.shape) - 1), np.flip(psf)
        self._window = tuple(slice(n // 2, n // 2 + length) for n, length in zip(psf.shape, dims, strict=True))
        offsets = np.ascontiguousarray(np.ravel_multi_index(np.nonzero(flipped), self._padded))
        self._count = int(np.ravel_multi_index(tuple(np.subtract(dims, 1)), self._padded)) + 1
        self._runs = np.array([[0, self._count, 0, len(offsets)]]), offsets, flipped[flipped != 0]

    def __call__(self, x: NDArray) -> NDArray:
        padded, out = np.zeros(self._padded, x.dtype), np.empty(self._padded, x.dtype)
        padded[self._window] = x.reshape(self._dims)
        apply_runs(out.ravel()[: self._count], padded.ravel(), *self._runs, False)
        return out[tuple(map(slice, self._dims))].ravel()
