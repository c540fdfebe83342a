"""Any problem as a scheme: one of the splitting solvers with automatic steps, which reports its residuals."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays._vectors import norm
from ..driver._accuracy import Calibration, Residuals
from ..driver._scheme import Scheme
from ..splitting._certificates import Feasibility, unboundedness
from ..splitting._steps import divide
from ..splitting._term import NamedTerm
from ..splitting._travel import Marks
from ..typing import Proximable
from ._optimality import OptimalityCheck
from ._reporting import FBF_BH, PD3O, Reporting, SimplifiedPDFB

# A small image model that has not ended by then is worth the seconds that its own scheme takes to compile.
_BEFORE_COMPILING = 3000
# Whether there is a minimiser at all is asked from this iteration on, with so many steps for each iteration. A step
# costs about as much as one, and the search ends early at a feasible point.
_FIRST_DOUBT, _SHARE_FOR_DOUBTS = 30, 0.1
_FLAT = 1e-3  # of the largest value: the least that counts as the range of x
# Duals that end at zero have no size of their own. They count as at least these shares of the largest that they have
# been, and of the gradient that would move x by its own size.
_VANISHING, _ROUNDING = 1e-3, 1e-9


class GeneralScheme(Scheme):
    """``backtracks`` is for a smooth term whose Lipschitz constant is unknown. ``notes`` go to the log.

    ``faster`` may give a better scheme that starts at some x, at the price of a compilation.
    """

    # On 170 unlike problems against CVXPY, half this safety factor just kept the promise.
    calibration, most_iterations = Calibration(8, 0.15, safety=3.0), 100_000
    is_interruptible = True  # nobody sees this scheme after Ctrl-C

    def __init__(
        self,
        proxf: Proximable | None,
        named: Sequence[NamedTerm],
        x0: NDArray,
        backtracks: bool,
        faster: Callable[[NDArray], Scheme | None] | None,
        notes: Sequence[str],
        **keywords: Any,
    ) -> None:
        terms = [term for term, _ in named]
        has_sums = any(t.proxl is not None or t.L is not None or t.r is not None for t in terms)
        self._solver: Reporting = FBF_BH() if backtracks else SimplifiedPDFB() if has_sums else PD3O()
        self._solver.names = [names for _, names in named]
        stated = [terms] if backtracks or has_sums else [[t.proxg for t in terms], [t.K for t in terms]]
        self._solver.prepare(proxf, *stated, x0, **keywords)
        self.name, self.size = type(self._solver).__name__, x0.size
        self._check, self._marks = OptimalityCheck(self._solver), self._new_marks()
        self._feasibility, self._looked_into = Feasibility(self._solver.problem), (0, x0)
        self._reviewed, self._largest_duals, self._faster, self._notes = 0, 0.0, faster, notes

    def _new_marks(self) -> list[Marks]:
        return [coupling.marks for coupling, _ in self._solver.couplings()]

    def advance(self, most: int) -> None:
        self._solver.advance(most)
        self.iterations = self._solver.iiter

    def checkpoint(self) -> Residuals:
        """A step times a residual is a move, so the moves give the residuals."""
        count, self._reviewed = self.iterations - self._reviewed, self.iterations
        couplings, x = self._solver.couplings(), self.sample_solution()
        travels = [coupling.since(marks, step) for (coupling, step), marks in zip(couplings, self._marks, strict=True)]
        self._marks, (of_x, step) = [coupling.marks for coupling, _ in couplings], couplings[0]
        sizes = [sum(g * norm(y) for g, y in zip(c.gains, c.duals, strict=True)) for c, _ in couplings]
        self._largest_duals = max(self._largest_duals, sizes[0])
        floor = max(_VANISHING * self._largest_duals, _ROUNDING * norm(of_x.primal) / step)
        pairs = zip(travels, sizes, strict=True)
        dual = max(travel.primal / max(size, floor) for travel, size in pairs) if self._largest_duals else 0.0
        units = divide(norm(x), norm(of_x.primal)) if of_x.primal.any() else 1.0  # steps for each element rescale x
        primal = units * step * sum(travels[0].duals) / math.sqrt(x.size)
        extent = max(float(np.ptp(x.real)), float(np.ptp(x.imag)), _FLAT * float(abs(x).max()))
        duals = np.concatenate([[floor], *map(np.multiply, of_x.gains, of_x.duals)])
        return Residuals(x, duals, extent or np.finfo(float).tiny, primal / count, dual / count)

    @property
    def x(self) -> NDArray:
        return self._solver.x

    def sample_solution(self) -> NDArray:
        return self._solver.state.solution

    def duals(self) -> Sequence[NDArray]:
        return self._solver.state.duals

    def objective(self) -> dict[str, float]:
        return self._solver.objective()

    def describe(self) -> list[str]:
        return [*self._notes, *self._solver.describe()]

    def successor(self, residuals: Residuals, accuracy: float) -> Scheme | None:
        if accuracy and self._check.finishes_early(residuals, accuracy):
            return self._moved()
        if self._faster is None or self.iterations < _BEFORE_COMPILING:
            return None
        faster, self._faster = self._faster, None
        return faster(residuals.x)

    def checked(self, residuals: Residuals, accuracy: float) -> Scheme | None:
        return self._moved() if self._check.improves(residuals, accuracy) else None

    def _moved(self) -> Scheme:
        self.is_exact, self._marks = self._check.is_finished, self._new_marks()
        return self

    def why_there_is_no_minimiser(self) -> str:
        """It is looked into when the iterations have doubled, or x has, at a small share of their cost."""
        (then, earlier), x = self._looked_into, self.sample_solution()
        if self.iterations < _FIRST_DOUBT or (self.iterations < 2 * then and norm(x) <= 2 * norm(earlier)):
            return ""
        self._looked_into = self.iterations, x
        steps = round(_SHARE_FOR_DOUBTS * (self.iterations - then))
        return self._feasibility.contradiction(steps) or unboundedness(self._solver.problem, earlier, x)

    def has_blown_up(self, final: bool) -> bool:
        return not norm(self.sample_solution()) < 1e150

    def likely_cause(self) -> str:
        return self._solver.likely_cause()
