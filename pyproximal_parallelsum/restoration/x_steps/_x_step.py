"""What a scheme asks of an x-step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...arrays._vectors import norm
from ...driver._accuracy import Calibration
from ...engines._fused import FusedEngine
from ...engines._spectral import SpectralEngine
from ...functions._parameters import Coefficient
from .._problem import ImageProblem
from .._user_term import UserTerm
from .._working import WorkingProblem
from ..terms._term import RELAXATION, Term, Window
from ..terms._user import UserDual


class XStep(ABC):
    """It moves x against the sum of the terms' adjoints, through the inverse of a metric that bounds their steps.

    Each kind takes some parts of the problem into that step, and makes ``terms`` of the others. ``shown`` indexes the
    part of x whose error counts.
    """

    name, most_iterations = "fused", 50_000
    # Here and in the subclasses, set so that 18 problems of CT, blur, masks and MRI stop within the promise.
    calibration = Calibration(4, 0.12, fastest_rate=0.25, safety=1.2, dual_safety=0.7)
    relaxation, sweeps = RELAXATION, 1  # the second is its steps in one iteration
    needs_double_precision = False
    engine: FusedEngine | SpectralEngine | None = None  # the penalty's

    def __init__(self, problem: WorkingProblem, shown: tuple[slice, ...]) -> None:
        self.problem, self._shown, self.solution = problem, shown, problem.x
        self.terms: list[Term] = []
        self._start()
        self.set_metric()

    @staticmethod
    @abstractmethod
    def suits(problem: ImageProblem) -> bool: ...

    @abstractmethod
    def _start(self) -> None:
        """Make the terms."""

    def _add_terms(self, *terms: UserTerm) -> None:
        self.terms += [UserDual(self.problem, term) for term in terms]

    @property
    def _stiffness(self) -> Coefficient:
        return sum(term.stiffness for term in self.terms)

    @abstractmethod
    def set_metric(self) -> None:
        """The terms have changed their steps."""

    @abstractmethod
    def descend(self, adjoints: Iterator[NDArray]) -> NDArray:
        """Take a step, update ``solution``, and return the point at which the terms follow."""

    @abstractmethod
    def review(self, window: Window) -> None:
        """Set the window's ``move``, and report the dual residual."""

    def _dual_residual(self, move: NDArray, step: Coefficient) -> float:
        """Its RMS, from a move of x and the sum of the step sizes that made it."""
        # Rounding can hide a weak penalty's gradient. Without a penalty, a move within rounding means a minimiser.
        rounding = np.spacing(self.problem.dtype.type(1))
        if self.problem.penalty.is_zero and self.problem.dtype == float:
            move, rounding = np.maximum(abs(move) - 1e3 * rounding * abs(self.solution).max(), 0), 0
        fields = (field / step if np.ndim(step) else field for field in (move, self.solution))
        gradient, hidden = (field[self._shown].ravel() for field in fields)
        return float((norm(gradient) + rounding * norm(hidden)) / gradient.size**0.5 / (1 if np.ndim(step) else step))


def add_up(adjoints: Iterator[NDArray], out: NDArray) -> None:
    out[...] = next(adjoints, 0)
    for adjoint in adjoints:
        out += adjoint
