"""What the two reconstruction solvers share: the problem, and the step of the data term's dual."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..operators._vectors import norm
from ._data_term import DataTerm
from ._diagnostics import wrong_adjoints
from ._penalty import Penalty
from ._restoration import LAST_REVIEW, RestorationSolver
from ._steps import nudged


class ReconstructionSolver(RestorationSolver):
    """Minimise ``|Op x - data|^2 / 2`` plus a penalty. The data term has a dual, ``u``, with a step for each datum."""

    _safety = 2.5

    def define(self, term: DataTerm, penalty: Penalty, bounds: tuple[float, float], x0: Any, accuracy: Any) -> None:
        self.term, self.penalty, self.bounds = term, penalty, bounds
        x = np.zeros((penalty.channels, *penalty.dims)) if x0 is None else term.channels.split(x0)
        x = x.clip(*bounds)
        self._Ax = term.forward(x)
        self._u = np.zeros_like(self._Ax)
        self._dual_scale = 0.3 * float(np.mean(term.rows))
        self._marks = x, self._u
        # Roughly the size of x, and of the pull of the data on it, before anything is known.
        self._size = float(np.max(abs(term.adjoint(term.data / term.rows)) / np.max(term.columns))) or 1.0
        self._start(x)
        self._watch(accuracy)

    @abstractmethod
    def _start(self, x: NDArray) -> None:
        """Create ``engine`` and load x into it."""

    def _rebalance(self) -> float:
        """Adapt the dual steps, and return how far x moved since the last call."""
        x, (old_x, old_u), term = self.engine.solution.copy(), self._marks, self.term
        self._marks = x, self._u
        primal, dual = norm(((x - old_x) * term.columns**0.5).ravel()), norm((self._u - old_u) * term.rows**0.5)
        if self.iiter < LAST_REVIEW:
            # The data term is smooth, so a dual step much beyond 1 gains nothing.
            wanted = min(nudged(self._dual_scale, dual, primal), 2 * float(np.mean(term.rows)))
            self._dual_scale = math.sqrt(self._dual_scale * wanted)
        return norm((x - old_x).ravel())

    def _relative(self, error: float, x: NDArray) -> float:
        extent = max(float(np.ptp(x)), 0.1 * float(abs(x).max()), 1e-3 * self._size)
        return self._margin() * error / extent

    @property
    def x(self) -> NDArray:
        return self.term.channels.join(self.engine.solution, self.term.dtype)

    def _objective(self) -> dict[str, float]:
        x = self.engine.solution
        return {
            "data": norm(self.term.forward(x) - self.term.data) ** 2 / 2,
            "penalty": self.penalty.value(x, self._split()),
        }

    def _inspect(self, final: bool) -> None:
        if not abs(self._sample_solution()).max() < 1e30 * self._size + abs(np.clip(0, *self.bounds)):
            raise FloatingPointError

    def _likely_cause(self) -> str:
        return wrong_adjoints([self.term.Op]) or "Op is not linear, or returns NaN"
