"""Notice from its products that a symmetric operator is one matrix, applied to every trace of an array."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LONGEST_AXIS = 2048  # the eigenvectors of a larger matrix take seconds, and they are needed many times
_ROUNDING = 1e-11


class AxisMatrix(NamedTuple):
    """A trace runs along ``axes``: one, or two neighbours such as depth and the kind of parameter."""

    axes: range
    matrix: NDArray


def applied_along(x: NDArray, part: AxisMatrix, is_transposed: bool = False) -> NDArray:
    matrix, before = part.matrix.T if is_transposed else part.matrix, math.prod(x.shape[: part.axes.start])
    traces = x.reshape(before, len(matrix), -1)
    return (traces[..., 0] @ matrix.T if traces.shape[2] == 1 else matrix @ traces).reshape(x.shape)


def _on_traces(product: Callable[[NDArray], NDArray], before: int, traces: NDArray) -> NDArray:
    """The traces are rows. ``before`` is the size of the axes ahead of theirs."""
    result = product(traces.reshape(before, -1, traces.shape[1]).swapaxes(1, 2).ravel())
    return result.reshape(before, traces.shape[1], -1).swapaxes(1, 2).reshape(traces.shape)


def along_one_axis(product: Callable[[NDArray], NDArray], shape: tuple[int, ...]) -> AxisMatrix | None:
    """``product`` takes and returns flat real arrays of this shape."""
    random, ndim = np.random.default_rng(0), len(shape)
    for axes in (range(k, k + count) for count in (1, 2) for k in range(ndim + 1 - count)):
        n, on_traces = (
            math.prod(shape[axes.start : axes.stop]),
            partial(_on_traces, product, math.prod(shape[: axes[0]])),
        )
        if n in (1, math.prod(shape)) or max(n, *shape) > _LONGEST_AXIS:
            continue
        # If each trace is a multiple of one, the results must be the same multiples of one.
        factors = random.uniform(1, 2, (math.prod(shape) // n, 1))
        results = on_traces(factors * random.standard_normal(n)) / factors
        if np.isrealobj(results) and np.ptp(results, axis=0).max() <= _ROUNDING * abs(results).max():
            units = (np.eye(len(factors), n, first) for first in range(0, n, len(factors)))
            return AxisMatrix(axes, np.concatenate([on_traces(each)[:n] for each in units])[:n])
    return None
