"""Trace straight rays through a pixel grid (after Siddon, 1985), and multiply by the sparse matrix that results."""

import math

from numpy.typing import NDArray

from ._jit import inline, kernel, reduction


@inline
def _crossing(start: float, slope: float, size: int) -> tuple[float, float]:
    """The interval of t in which ``start + t * slope`` lies in ``[0, size]``."""
    if slope == 0:
        return (-math.inf, math.inf) if 0 <= start < size else (math.inf, -math.inf)
    first, second = -start / slope, (size - start) / slope
    return min(first, second), max(first, second)


@inline
def _next_edge(start: float, slope: float, index: int) -> float:
    return math.inf if slope == 0 else (index + (slope > 0) - start) / slope


@kernel
def trace(rays: NDArray, rows: int, columns: int, ends: NDArray, pixels: NDArray, lengths: NDArray) -> None:
    """Fill the rows of a CSR matrix with each ray's length in each pixel; with empty ``pixels``, only count them.

    A ray is a point and a unit direction, (row, column, row slope, column slope), with the grid's corner at zero.
    """
    count = 0
    for ray in range(len(rays)):
        row, column, down, across = rays[ray, 0], rays[ray, 1], rays[ray, 2], rays[ray, 3]
        (top, bottom), (left, right) = _crossing(row, down, rows), _crossing(column, across, columns)
        t, end = max(top, left), min(bottom, right)
        if t < end:
            i = min(max(int(row + t * down), 0), rows - 1)
            j = min(max(int(column + t * across), 0), columns - 1)
            while 0 <= i < rows and 0 <= j < columns:
                row_edge, column_edge = _next_edge(row, down, i), _next_edge(column, across, j)
                leave = min(row_edge, column_edge)
                if leave > t:
                    if pixels.size:
                        pixels[count], lengths[count] = i * columns + j, leave - t
                    count, t = count + 1, leave
                if row_edge <= column_edge:
                    i += 1 if down > 0 else -1
                else:
                    j += 1 if across > 0 else -1
        ends[ray + 1] = count


@reduction
def multiply(out: NDArray, ends: NDArray, indices: NDArray, values: NDArray, x: NDArray, low: int, high: int) -> None:
    """Rows ``low`` to ``high`` of a CSR matrix times x."""
    for row in range(low, high):
        where, weights = indices[ends[row] : ends[row + 1]], values[ends[row] : ends[row + 1]]
        total = 0.0
        for k in range(where.size):
            total += weights[k] * x[where[k]]
        out[row] = total
