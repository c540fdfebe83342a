"""Any problem as a scheme: a splitting solver with automatic steps, and the checks of its result."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ...arrays._combination import combine
from ...arrays._vectors import in_precision
from ...driver._accuracy import Residuals
from ...driver._scheme import Scheme
from ...functions._adapters import Adapted
from ...functions._function import Function
from ...functions._quadratic import L2
from ...optimization._scheme import SplittingScheme
from ...splitting._certificates import Certificates
from ...splitting._term import ParallelSum, part_names
from ...typing import Vector
from .._restated import Restated, operator_taken_out
from .._route import Request
from ._optimality import OptimalityCheck
from ._reporting import FBF_BH, PD3O, Reporting, SimplifiedPDFB

# A small problem that has not ended by then is worth the seconds that a scheme of its own takes to compile.
_BEFORE_COMPILING = 3000

Faster = Callable[[NDArray], Scheme | None]


def _is_data(function: Function) -> bool:
    form = function.as_fidelity()
    return type(function) is Function or bool(form and (form.loss != "l1" or form.data is not None))


def _best_form(request: Request) -> tuple[Restated, Vector]:
    """The problem with a penalty or a constraint on x itself as f, whose prox gives the result, and a linear term."""
    (proxf, named, proxh), problem, tilt = request.stated, request.problem, None
    f = problem.f
    if found := operator_taken_out(f, "proxf"):
        proxf, named, tilt, f = None, [*named, found[0]], found[1], Function()
    own = (k for k, t in enumerate(problem.terms) if t.plain and t.r is None and t.K.Op is None and t.L.Op is None)
    k = next((k for k in own if not _is_data(problem.terms[k].g)), None)
    if k is None or not _is_data(f):
        return Restated(proxf, named, proxh), tilt
    others = named[:k] + named[k + 1 :]
    if isinstance(f, L2) and f.q is None and proxh is None and problem.stated_lipschitz is None:
        proxh = proxf  # where its curvature still guides the steps
    elif proxf is not None:
        others.append((ParallelSum(proxf, None), part_names("{}", proxg="proxf")))
    return Restated(Adapted(problem.terms[k].g), others, proxh), tilt


def general_scheme(request: Request, faster: Faster | None, notes: Sequence[str]) -> "GeneralScheme":
    """``faster`` may give a better scheme that starts at some x, if it is compiled. ``notes`` go to the log."""
    problem, (proxf, named, proxh), tilt = request.problem, *_best_form(request)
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
            return self._moved(residuals.x)
        if self._faster is None or self.iterations < _BEFORE_COMPILING:
            return None
        faster, self._faster = self._faster, None
        return faster(residuals.x)

    def checked(self, residuals: Residuals, accuracy: float, is_thorough: bool = True) -> Scheme | None:
        return self._moved(residuals.x) if self._check.refutes(residuals, accuracy, is_thorough) else None

    def _moved(self, before: NDArray) -> Scheme:
        self._certificates.follow_from(before)
        self.is_exact = self._check.is_finished
        self._set_marks()
        return self

    def why_there_is_no_minimiser(self) -> str:
        return self._certificates.search(self.iterations, self.sample_solution())
