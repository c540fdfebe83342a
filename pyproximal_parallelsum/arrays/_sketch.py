"""A short vector that stands in for a large array, where only distances between such arrays are wanted.

It is a count sketch (Charikar, Chen and Farach-Colton, 2002): the sum of the array's pieces, each with random signs and
a random shift. That is a linear map which keeps norms to about a per cent. Unlike a sample it misses no value, so an
error in a few pixels counts in full.
"""

import numpy as np
from numpy.typing import NDArray

LARGE = 1 << 20  # values. Copies of a smaller array cost a few megabytes.
_PIECES = 64  # this leaves 16,000 values or more, whose norm errs by 0.6% RMS


def sketch(array: NDArray, weights: NDArray | None = None) -> NDArray:
    """That of the array times the root of the weights. Unless the array is large, it is a flat copy of the product."""
    if array.size <= LARGE:
        return array.flatten() if weights is None else (array * np.sqrt(weights)).ravel()
    axis = int(np.argmax(np.minimum(array.shape, _PIECES)))
    pieces = np.array_split(array, min(array.shape[axis], _PIECES), axis)
    factors = np.array_split(np.broadcast_to(1 if weights is None else weights, array.shape), len(pieces), axis)
    random, size = np.random.default_rng(0), pieces[0].size
    signs = random.integers(2, size=size, dtype=np.int8) * 2 - 1
    total = np.zeros(2 * size, np.result_type(array, float))
    for piece, factor, shift in zip(pieces, factors, random.choice(size, len(pieces), replace=False), strict=True):
        signed = piece * signs[: piece.size].reshape(piece.shape)
        total[shift : shift + piece.size] += (signed if weights is None else signed * np.sqrt(factor)).ravel()
    return (total[:size] + total[size:]).astype(array.dtype)
