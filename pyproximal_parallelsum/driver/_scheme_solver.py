"""Run a scheme until it is within a stated distance of the minimiser."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray
from pylops.optimization.callback import Callbacks

from ..kernels._interrupts import uninterrupted
from ..typing import Vector
from ._accuracy import AccuracyRule, Verdict
from ._clock import Clock
from ._driver import Driver
from ._log import CheckpointLog
from ._scheme import Scheme


class SchemeSolver(Driver):
    """At each checkpoint it passes the scheme's residuals to the stopping rule."""

    def __init__(self, callbacks: Sequence[Callbacks] | Callbacks | None = None) -> None:
        super().__init__(callbacks)
        self.clock, self._hopeless = Clock(), ""

    def define(self, scheme: Scheme, accuracy: float | None) -> None:
        """Take a scheme at its starting point."""
        self.scheme, self.accuracy, self.converged = scheme, accuracy, scheme.is_exact
        objective = scheme.objective if scheme.ends_when_level else None
        start = scheme.sample_solution()
        self._rule = AccuracyRule(
            accuracy or 0.0, scheme.calibration, start, scheme.size, objective, scheme.determines_x
        )
        self._checkpoint = scheme.calibration.checkpoint_after(scheme.iterations)
        self._verdict = Verdict(0.0 if scheme.is_exact else math.inf, "")

    @property
    def error(self) -> float:
        """The latest estimate of the RMS distance to the minimiser, as a fraction of the range."""
        return self._verdict.error

    def advance(self, most: int) -> None:
        scheme = self.scheme
        with nullcontext() if scheme.is_interruptible else uninterrupted():
            done = scheme.iterations
            scheme.advance(min(most, self._checkpoint - done))
            self.iiter += scheme.iterations - done
            if at_checkpoint := scheme.iterations == self._checkpoint:
                self._review()
        self.clock.error, self.clock.target = self.error, self.accuracy or 0.0
        self._progress.report(self.iiter, self.error, self.accuracy or 0.0, self._verdict.source, at_checkpoint)

    def _review(self) -> None:
        scheme, residuals = self.scheme, self.scheme.checkpoint()
        self._checkpoint = scheme.calibration.checkpoint_after(scheme.iterations)
        self._verdict = self._rule.judge(scheme.iterations, residuals)
        self._hopeless = scheme.why_there_is_no_minimiser() if self.accuracy else ""
        self.converged = self._verdict.is_met and not self._hopeless
        ask = scheme.checked if self.converged else scheme.successor
        if not self._hopeless and (successor := ask(residuals, self.accuracy or 0.0)):
            SchemeSolver.define(self, successor, self.accuracy)

    @property
    def x(self) -> NDArray:
        """The last whole iterate, in the user's shape, units and precision."""
        return self.scheme.x

    def _take_in(self, x: Vector) -> None:
        if x is not None and not np.array_equal(x, self.x):
            raise ValueError("x must be the value that setup, step or run last returned, unchanged")

    def _hand_out(self) -> Vector:
        return self.x  # no edit of it is taken in, so it need not be held

    def _after_callback(self) -> Vector:
        return None  # the minimiser does not depend on x, so what a callback does to its copy is of no account

    def _variables(self) -> tuple[Vector, Sequence[Vector]]:
        return self.x.ravel(), self.scheme.duals()

    def _objective(self) -> dict[str, float]:
        return self.scheme.objective()

    def _inspect(self, final: bool) -> None:
        if self.scheme.has_blown_up(final):
            raise FloatingPointError

    def _likely_cause(self) -> str:
        return self.scheme.likely_cause()

    def _must_end(self) -> bool:
        return self.clock.is_up or bool(self._hopeless)

    def shortfall(self) -> str:
        if self._hopeless:
            return self._hopeless
        if self.converged or self.iiter >= self.niter or not self.clock.is_up:
            return super().shortfall()
        error = f"is {self.error:.2g} of the range" if self.error < 1 else "is not known yet"
        return f"time_limit={self.clock.limit:g} was reached after {self.iiter} iterations: the estimated error {error}"

    def _goal(self) -> str:
        goals = [super()._goal(), f"an accuracy of {self.accuracy:g}" if self.accuracy else ""]
        return " or ".join(filter(None, goals))

    def _open_log(self) -> CheckpointLog:
        self._progress = CheckpointLog(self.options.show)
        return self._progress

    def _title(self) -> str:
        return super()._title().replace("Scheme", "Minimisation to a stated accuracy")

    def _describe(self) -> list[str]:
        return [f"Solver: {self.scheme.name}", *self.scheme.describe(), ""]


def run_scheme(
    scheme: Scheme,
    tol: float,
    niter: int | None,
    show: bool = False,
    callback: Callable[[NDArray], object] | None = None,
    warns: bool = True,
    clock: Clock | None = None,
) -> tuple[NDArray, SchemeSolver]:
    """Return x and the finished solver. With a ``tol`` of 0 it does ``niter`` iterations.

    Only a run that is given the call's ``clock`` is cut short by its limit, and so none within a prox.
    """
    solver, niter = SchemeSolver(), scheme.most_iterations if niter is None else niter
    solver.clock = clock or solver.clock
    if warns:
        return solver.minimise(scheme, tol or None, niter=niter, show=show, callback=callback), solver
    solver.prepare(scheme, tol or None, niter=niter)
    return solver.run(), solver
