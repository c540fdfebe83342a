"""Any problem as a scheme: a splitting solver with automatic steps, and the checks of its result."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ...arrays._combination import combine
from ...arrays._vectors import in_precision
from ...driver._accuracy import Residuals
from ...driver._scheme import Scheme
from ...optimization._scheme import SplittingScheme
from ...splitting._certificates import Certificates
from .._restated import operator_taken_out
from .._route import Request
from ._optimality import OptimalityCheck
from ._reporting import FBF_BH, PD3O, Reporting, SimplifiedPDFB

# A small problem that has not ended by then is worth the seconds that a scheme of its own takes to compile.
_BEFORE_COMPILING = 3000

Faster = Callable[[NDArray], Scheme | None]


def general_scheme(request: Request, faster: Faster | None, notes: Sequence[str]) -> "GeneralScheme":
    """``faster`` may give a better scheme that starts at some x, if it is compiled. ``notes`` go to the log."""
    (proxf, named, proxh), problem = request.stated, request.problem
    tilt = None
    if found := operator_taken_out(problem.f, "proxf"):
        proxf, named, tilt = None, [*named, found[0]], found[1]
    terms, backtracks = [term for term, _ in named], problem.lipschitz(safe=False) is None
    has_sums = any(t.proxl is not None or t.L is not None or t.r is not None for t in terms)
    solver: Reporting = FBF_BH() if backtracks else SimplifiedPDFB() if has_sums else PD3O()
    solver.names = [names for _, names in named]
    stated = [terms] if backtracks or has_sums else [[t.proxg for t in terms], [t.K for t in terms]]
    # Single precision would stall before the stopping rule could see the end.
    x0, z = in_precision(request.x0, np.dtype(float)), combine(problem.z, tilt)
    solver.prepare(proxf, *stated, x0, proxh=proxh, z=z, lipschitz=problem.stated_lipschitz)
    return GeneralScheme(solver, faster, notes)


class GeneralScheme(SplittingScheme):
    is_interruptible = True  # nobody sees this scheme after Ctrl-C

    def __init__(self, solver: Reporting, faster: Faster | None, notes: Sequence[str]) -> None:
        super().__init__(solver)
        self._check, self._certificates = OptimalityCheck(solver), Certificates(solver.problem)
        self._faster, self._notes = faster, notes

    def describe(self) -> list[str]:
        return [*self._notes, *super().describe()]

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
        self.is_exact = self._check.is_finished
        self._set_marks()
        return self

    def why_there_is_no_minimiser(self) -> str:
        return self._certificates.search(self.iterations, self.sample_solution())
