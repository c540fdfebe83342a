"""Shrink the singular values of many small matrices, with one matrix in each lane of a vector.

A matrix is a run of rows. An entry takes one vector, or two for its real and imaginary parts.
"""

from functools import cache

from numpy.typing import NDArray

from ._jit import Kernel, inline, specialised
from ._simd import Lanes, lane_sum, lanes, load, maximum, minimum, splat, sqrt, store

_MOST_SWEEPS = 40  # Jacobi's method converges quadratically, and takes under ten
_TINY = 1e-30


@inline
def _entry(a: NDArray, at: int, parts: int) -> tuple[Lanes, Lanes]:
    return load(a, at), load(a, at + lanes(a)) if parts == 2 else splat(a, 0)


@inline
def _put(a: NDArray, at: int, parts: int, real: Lanes, imaginary: Lanes) -> None:
    store(a, at, real)
    if parts == 2:
        store(a, at + lanes(a), imaginary)


@inline
def _dot(a: NDArray, i: int, b: NDArray, j: int, length: int, parts: int) -> tuple[Lanes, Lanes]:
    """Row i of a times the conjugate of row j of b."""
    rr = ii = ir = ri = splat(a, 0)
    width = parts * lanes(a)
    for k in range(length):
        (p, q), (r, s) = _entry(a, (i * length + k) * width, parts), _entry(b, (j * length + k) * width, parts)
        rr = rr + p * r
        if parts == 2:
            ii, ir, ri = ii + q * s, ir + q * r, ri + p * s
    return rr + ii, ir - ri


@inline
def _rotate(gram: NDArray, norms: NDArray, i: int, j: int, n: int, parts: int, floor: Lanes) -> Lanes:
    """Make two rows orthogonal, and return their squared cosine. Rows count as no shorter than the floor."""
    width, (re, im) = parts * lanes(gram), _dot(gram, j, gram, i, n, parts)
    a, b, overlap = load(norms, i * lanes(gram)), load(norms, j * lanes(gram)), re * re + im * im
    half = 0.5 * (b - a)
    sign = minimum(maximum(half / _TINY + 1, -1), 1)
    t = sign / maximum(sign * half + sqrt(half * half + overlap), _TINY**0.5)
    cosine = 1 / sqrt(1 + t * t * overlap)
    re, im = cosine * t * re, cosine * t * im
    for k in range(n):
        (p, q), (r, s) = _entry(gram, (i * n + k) * width, parts), _entry(gram, (j * n + k) * width, parts)
        _put(gram, (i * n + k) * width, parts, cosine * p - re * r - im * s, cosine * q - re * s + im * r)
        _put(gram, (j * n + k) * width, parts, cosine * r + re * p - im * q, cosine * s + re * q + im * p)
    store(norms, i * lanes(gram), a - t * overlap)
    store(norms, j * lanes(gram), b + t * overlap)
    return overlap / maximum(a, floor) / maximum(b, floor)


@inline
def _shrink(
    matrix: NDArray, gram: NDArray, work: NDArray, n: int, m: int, parts: int, level: float, eps: float
) -> None:
    """Hestenes' one-sided Jacobi method turns the Gram matrix's rows into its eigenvectors times their values."""
    width, trace = parts * lanes(gram), splat(gram, _TINY)
    for i in range(n):
        trace = trace + _dot(matrix, i, matrix, i, m, parts)[0]
    for i in range(n):
        for j in range(i + 1):
            re, im = _dot(matrix, i, matrix, j, m, parts)
            _put(gram, (i * n + j) * width, parts, re / trace, (0 - im) / trace)
            _put(gram, (j * n + i) * width, parts, re / trace, im / trace)
    threshold, is_done = minimum(level / sqrt(trace), 1), False
    floor = maximum(threshold * threshold, 10 * eps)
    for _ in range(_MOST_SWEEPS):
        for i in range(n):
            store(work, i * lanes(gram), _dot(gram, i, gram, i, n, parts)[0])
        if is_done:
            break
        cosines = splat(gram, 0)
        for i in range(n):
            for j in range(i + 1, n):
                cosines = cosines + _rotate(gram, work, i, j, n, parts, floor * floor)
        is_done = lane_sum(cosines) < n * eps
    # Each eigenvector is scaled by the root of the share of its singular value that stays.
    kept = 0
    for i in range(n):
        squared = maximum(load(work, i * lanes(gram)), floor * floor)
        is_signal = minimum(maximum((squared - floor * floor) / _TINY, 0), 1)
        factor = sqrt(is_signal * maximum(1 - threshold / sqrt(sqrt(squared)), 0) / squared)
        if lane_sum(factor) > 0:
            for k in range(0, n * width, lanes(gram)):
                store(gram, kept * n * width + k, factor * load(gram, i * n * width + k))
            kept += 1
    for column in range(m):
        for i in range(kept):
            re = im = splat(gram, 0)
            for k in range(n):
                (p, q), (r, s) = (
                    _entry(matrix, (k * m + column) * width, parts),
                    _entry(gram, (i * n + k) * width, parts),
                )
                re, im = re + (p * r + q * s), im + (q * r - p * s)
            _put(work, i * width, parts, re, im)
        for k in range(n):
            re = im = splat(gram, 0)
            for i in range(kept):
                (p, q), (r, s) = _entry(work, i * width, parts), _entry(gram, (i * n + k) * width, parts)
                re, im = re + (p * r - q * s), im + (q * r + p * s)
            _put(matrix, (k * m + column) * width, parts, re, im)


@cache
def shrink_kernel(parts: int) -> Kernel:
    """Compile ``shrink_blocks`` for real values, with one part, or for complex ones."""

    def shrink_blocks(
        x: NDArray,
        pixels: NDArray,
        frames: NDArray,
        unit: float,
        level: float,
        eps: float,
        matrix: NDArray,
        gram: NDArray,
        work: NDArray,
        first: int,
        last: int,
    ) -> None:
        """In place, for some groups of blocks.

        A value of x is at a frame's offset plus a pixel's, which is -1 if there is none.
        Values are divided by ``unit``, and ``level`` is the threshold in that unit.
        """
        count, size, width = len(frames), pixels.shape[1], lanes(matrix)
        of_frame, of_pixel = (size, 1) if count <= size else (1, count)
        for group in range(first, last):
            for is_leaving in (False, True):
                for frame in range(count):
                    for pixel in range(size):
                        at = (frame * of_frame + pixel * of_pixel) * parts * width
                        for lane in range(width):
                            place = pixels[group, pixel, lane]
                            for part in range(parts):
                                index = (frames[frame] + place) * parts + part
                                if not is_leaving:
                                    matrix[at + part * width + lane] = x[index] / unit if place >= 0 else 0
                                elif place >= 0:
                                    x[index] = unit * matrix[at + part * width + lane]
                if not is_leaving:
                    _shrink(matrix, gram, work, min(count, size), max(count, size), parts, level, eps)

    return specialised(shrink_blocks, parts)
