"""The x-step for any operator: a step size for each pixel (Pock and Chambolle, 2011)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...arrays._vectors import in_precision, norm
from ...engines._fused import FusedEngine
from ...splitting._steps import divide
from .._prior import Prior
from .._problem import ImageProblem
from ..terms._data import DataTerm
from ..terms._penalty_steps import LEAST_STEP, FusedSteps
from ..terms._term import Window
from ._x_step import XStep, add_up


class DiagonalStep(XStep):
    """One pass of the fused engine takes it, with the bounds, the support, the prior and the penalty's dual step."""

    engine: FusedEngine

    @staticmethod
    def suits(problem: ImageProblem) -> bool:
        return True

    def _data_term(self) -> DataTerm:
        return DataTerm(self.problem)

    def _start(self) -> None:
        problem, prior = self.problem, self.problem.stated.prior
        self.engine = problem.fused_engine(problem.bounds, "metric")
        self.solution, self._old_x = self.engine.solution, problem.x
        self._prior = prior and Prior(*(in_precision(field, problem.dtype) for field in prior))
        self.terms.append(self._data_term())
        self._tau = 1 / float(np.mean(self._stiffness))  # its inverse is the penalty's share of the metric
        self._steps = FusedSteps(self.engine, np.ndarray.flatten, gamma=self._tau)
        self._add_terms(*problem.terms)

    def set_metric(self) -> None:
        support = self.problem.stated.support
        of_penalty = 0 if self.problem.penalty.is_zero and self.problem.terms else 1 / self._tau
        self._sizes = 1 / (self._stiffness + of_penalty + (self._prior.weight if self._prior else 0))
        self.engine.variable("metric")[0] = self._sizes if support is None else self._sizes * support
        self._row = self._steps.rows(np.array([self._tau]), 0.0, -1.0, 1.0, self.relaxation)

    def descend(self, adjoints: Iterator[NDArray]) -> NDArray:
        engine = self.engine
        add_up(adjoints, engine.b)
        if self._prior:  # with its weight in the metric, this is its exact prox
            engine.b += self._prior.weight * (engine.x - self._prior.mean)
        engine.advance(self._row)
        return self.solution

    def review(self, window: Window) -> None:
        problem, x = self.problem, self.solution.copy()
        window.move, self._old_x = x - self._old_x, x
        report = self._steps.review(self._tau, window.steps, window.adapts)
        window.report(dual=self._dual_residual(window.move, window.steps * self._sizes))
        window.report(report.primal, report.dual, report.duals)
        if window.adapts:
            least = divide(LEAST_STEP * problem.variation, problem.penalty.weights[0] * window.iterations * self.sweeps)
            self._tau = max(self._steps.balanced(self._tau, norm(window.move.ravel()), report), min(least, self._tau))
