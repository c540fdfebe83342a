"""Operators that add up overlapping windows: PyLops' patches and sliding windows, and the blending of shots."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._expression import Diagonal, Expression, Selection, Unknown, joined, product
from ._fourier import Fourier
from ._matrix import AsComplex, Matrix


def _overlap_add(places: NDArray, factors: NDArray, size: int) -> Matrix:
    """Each value, times its factor, is added at its place."""
    factors = np.broadcast_to(factors, places.shape).ravel()
    is_used = factors != 0
    entries = (
        factors[is_used].astype(np.result_type(factors, float)),
        places.ravel()[is_used],
        np.r_[0, is_used.cumsum()],
    )
    return Matrix(scipy.sparse.csc_array(entries, (size, places.size)))


def typed_like(Op: Any, expression: Expression) -> Expression:
    """For an operator that writes both its products to arrays of its own dtype."""
    rows, columns = expression.shape
    return product(AsComplex(rows), expression, AsComplex(columns)) if Op.dtype.kind == "c" else expression


def windowed(Op: Any, inner: Expression) -> Expression:
    """``inner`` is the operator of one window, or of all at once."""
    dimsd, lengths, overlaps = tuple(map(int, Op.dimsd)), np.ravel(Op.nwin).tolist(), np.ravel(Op.nover).tolist()
    axes, every = tuple(range(len(lengths))), np.arange(math.prod(dimsd)).reshape(dimsd)
    places = np.lib.stride_tricks.sliding_window_view(every, (*lengths, *dimsd[len(axes) :]))
    places = places[tuple(slice(None, None, n - overlap) for n, overlap in zip(lengths, overlaps, strict=True))]
    counts = places.shape[: len(axes)]
    places, tapers = places.reshape(*counts, *places.shape[len(dimsd) :]), np.ones(())
    if Op.tapertype is not None:  # without savetaper there is a first, a middle and a last along each axis
        kinds = ([0, *[1] * (n - 2), 2][:n] for n in counts)
        tapers = (Op.taps if Op.savetaper else Op.taps[np.ix_(*kinds)]).real
    return typed_like(
        Op, product(_overlap_add(places, tapers, every.size), inner.repeated(places.size // inner.shape[0], 1))
    )


def blending(Op: Any) -> Expression:
    """A shot is moved by whole samples, and by the rest through the phase of its spectrum."""
    dims, starts = (int(Op.ns), int(Op.nr), int(Op.nt)), np.asarray(Op.shifts, int)
    longer, spectra = (*dims[:2], dims[2] + 1), (*dims[:2], (dims[2] + 1) // 2 + 1)
    is_moved = np.array([True] * dims[0] if Op.shiftall else [shift is not None for shift in Op.ShiftOps])
    rests = Op.diff[:, 0].real / Op.dt if Op.shiftall else np.asarray(Op.times)[: dims[0]] / Op.dt - starts
    phases = np.exp(-2j * np.pi * rests[:, None, None] * np.fft.rfftfreq(longer[2]))
    transform = Fourier(longer, spectra, (2,), longer[2:], "ortho", (), (), True, True)
    places = starts[:, None, None] + Op.nttot * np.arange(dims[1])[:, None] + np.arange(longer[2])
    if starts.min() < 0 or (starts + is_moved).max() + dims[2] > Op.nttot:  # a shot lies outside the record
        raise Unknown
    size, padding = int(Op.shape[0]), Selection(longer, dims, (slice(None), slice(None), slice(dims[2]))).adjoint()
    shifts = product(transform.adjoint(), Diagonal(spectra, phases), transform, padding)
    parts = [product(_overlap_add(places, is_moved[:, None, None], size), shifts)] * bool(is_moved.any())
    parts += [_overlap_add(places[..., :-1], ~is_moved[:, None, None], size)] * (not is_moved.all())
    return typed_like(Op, joined(parts, down=False, across=False))
