"""Tomography from a few views at a time: SPDHG (Chambolle et al., 2018) with the diagonal x-step.

One iteration is a pass: as many steps as there are subsets, each with one subset's dual and the whole penalty.
"""

import itertools
import math
from dataclasses import replace
from functools import reduce
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from ...arrays._vectors import in_precision
from ...driver._accuracy import Calibration
from ...splitting._sampling import Sampling
from .._forward import Forward
from .._problem import ImageProblem
from .._working import WorkingProblem
from ..terms._data import DataTerm
from ._diagonal import DiagonalStep

# Tuned on 20 to 200 views. A step has a fixed cost that so many ray steps outweigh, and needs two views or more.
_STEPS_PER_SUBSET, _MOST_SUBSETS = 100_000, 30


def _count_subsets(source: Forward) -> int:
    """0 if the operator is no scanner, or its slices are not the first axis of the engine's arrays."""
    channels, views = source.channels, source.data_shape[0]
    if source.scanner is None or channels.is_complex or not source.row_sums.any():
        return 0
    if {channels.axis, channels.batch} - ({None, 0} if len(source.data_shape) == 3 else {None}):
        return 0
    return min(max(views * math.prod(source.scanner.shape[1:]) // _STEPS_PER_SUBSET, 4), views // 2, _MOST_SUBSETS)


class SubsetStep(DiagonalStep):
    name, most_iterations, relaxation = "subsets", 20_000, 1.0
    # Most of the dual residual is the noise of random steps.
    calibration = Calibration(2, 0.1, fastest_rate=0.08, safety=1.2, dual_safety=0.06)

    @staticmethod
    def suits(problem: ImageProblem) -> bool:
        """Stripes must run along the views. A user's term would take a step with every subset, at too high a cost."""
        source, stripes = problem.operator, problem.stripes
        is_along = stripes is None or (stripes.axis == 0 and stripes.length == source.data_shape[0])
        return is_along and not (problem.penalty.is_zero or problem.user_terms) and _count_subsets(source) > 1

    def _data_term(self) -> DataTerm:
        self.sweeps = _count_subsets(self.problem.source)
        return _Subsets(self.problem, self.sweeps, self.engine.b)


class _Subsets(DataTerm):
    """Each step is that of one random subset. It writes its extrapolated adjoint to ``out``."""

    _bias = 3.0  # random steps shake x, which would otherwise pass for distance travelled

    def __init__(self, problem: WorkingProblem, count: int, out: NDArray) -> None:
        self._count, self._out = count, out
        self._draws = itertools.chain.from_iterable(map(Sampling(count).steps, itertools.count()))
        super().__init__(problem)

    def _start(self) -> NDArray:
        source, loss, dtype, count = self._source, self._problem.stated.loss, self._problem.dtype, self._count
        scanner = source.scanner
        assert scanner is not None
        # Each subset has views from all round.
        by_angle = np.argsort(scanner.angles % np.pi, kind="stable")
        members = [by_angle[k::count] for k in range(count)]
        order, ends = np.concatenate(members), np.cumsum([0, *map(len, members)])
        self._parts = list(map(slice, ends[:-1], ends[1:]))

        def arranged(data: NDArray) -> NDArray:
            return in_precision(data, dtype).reshape(len(order), -1, source.data_shape[-1])[order]

        meets_image = (source.row_sums > 0) | (self._stripes is not None)
        if loss.is_plain:  # this keeps the duals of the other rays at 0 without an array of weights
            loss = loss.mapped(arranged)
            np.multiply(loss.data, meets_image.reshape(loss.data.shape)[order], out=loss.data)
        else:
            loss = replace(loss, weight=meets_image * (1.0 if loss.weight is None else loss.weight)).mapped(arranged)
        self._losses, self._rows = [loss.mapped(itemgetter(part)) for part in self._parts], arranged(self._rows)
        sums = reduce(np.maximum, (scanner.column_sums(numbers, dtype) for numbers in members))
        self._columns = np.maximum(count * sums, float(np.min(source.columns)))
        self._views, self._total = scanner.subsets(members, dtype), np.zeros(scanner.shape, dtype)
        self._sums = self._sums_ahead = np.zeros(loss.data.shape[1:], dtype)  # of u along the views
        return np.zeros_like(loss.data)

    def _set_steps(self, sigma: NDArray) -> None:
        self._sigma = sigma
        if self._stripes:
            sums = self._count * reduce(np.maximum, (sigma[part].sum(0) for part in self._parts))
            self._sigma = np.asarray(self._stripes.share_with(sigma, sums))

    def adjoint(self) -> NDArray:
        return self._out

    def follow(self, x: NDArray) -> None:
        x, ahead = (field[0] if field.shape[:-2] != self._total.shape[:1] else field for field in (x, self._out))
        k, factor = next(self._draws)
        part, prediction = self._parts[k], self._views[k].project(x)
        if stripes := self._stripes:
            stripes.step(self._sums_ahead.reshape(stripes.offsets.shape), 1.0)
            prediction += stripes.offsets.reshape(self._sums.shape)
        u = self._losses[k].ascend(self._u[part], prediction, self._sigma[part])
        change, self._u[part] = u - self._u[part], u
        self._views[k].add_adjoint(change, self._total, ahead, factor)
        if stripes:
            self._sums = self._sums + (step := change.sum(0))
            self._sums_ahead = self._sums + factor * step
