"""The three solvers that ``solve`` may take for any problem, with what it needs to see of them."""

from collections.abc import Mapping, Sequence

from numpy.typing import NDArray

from ...arrays._combination import combine
from ...optimization.parallel_sum._base import Block, block_state
from ...optimization.parallel_sum._fbf import FBF_BHSolver
from ...optimization.parallel_sum._simplified_pdfb import SimplifiedPDFBSolver
from ...optimization.three_function._pd3o import PD3OSolver
from ...splitting._solver import SplittingSolver
from ...splitting._term import NamedTerm
from ...typing import Proximable, Step, Vector
from ._lagrangian import Lagrangian


class Reporting(SplittingSolver):
    names: Sequence[dict[str, str]] = ()  # what the user calls the parts of each term

    def _pose(
        self, proxf: Proximable | None, terms: Sequence[NamedTerm], x0: Vector, steps: Mapping[str, Step]
    ) -> None:
        super()._pose(proxf, [(term, names) for (term, _), names in zip(terms, self.names, strict=True)], x0, steps)

    def lagrangian(self) -> Lagrangian:
        steps, count = [step for _, step in self.couplings()], 1 + len(self.problem.terms)
        steps = steps if isinstance(self, SimplifiedPDFBSolver) and self._balance else steps[:1] * count
        blocks = getattr(self.state, "blocks", None) or [Block(p, None, None) for p in self.state.duals]
        splits, duals = [b.y for b in blocks], [(b.p, b.q) for b in blocks]
        return Lagrangian(
            self.problem, self.state.solution, splits, duals, [steps[0] * self.problem.metric.x, *steps[1:]]
        )

    def go_on_from(self, x: NDArray, splits: list[Vector], duals: list[list[NDArray]]) -> None:
        blocks = [
            Block(p, q[0] if q else None, y, combine(t.L.matvec(x), (-1, t.r), (-1, y)), t.K.rmatvec(p))
            for t, y, (p, *q) in zip(self.problem.terms, splits, duals, strict=True)
        ]
        is_plain = isinstance(self, PD3OSolver)
        self.state = self.start(x, [b.p for b in blocks]) if is_plain else block_state(x, x, blocks)
        self._forget_window()

    def infeasibility(self) -> float:
        return self._infeasibility()


class PD3O(Reporting, PD3OSolver):
    pass


class SimplifiedPDFB(Reporting, SimplifiedPDFBSolver):
    pass


class FBF_BH(Reporting, FBF_BHSolver):
    pass
