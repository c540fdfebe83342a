"""Denoising by one of the splitting solvers, named by the user, under the same stopping rule as the fast ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyproximal
from numpy.typing import NDArray

from ._condat_vu import CondatVuSolver
from ._denoiser import Denoiser
from ._dfbs import DFBSSolver
from ._fb_bh import FB_BHSolver, RelaxedFBSolver
from ._fbf import FBF_BHSolver, FBHFSolver
from ._parallel_sum import ParallelSumSolver
from ._pd3o import PD3OSolver
from ._pdfp import PDFPSolver
from ._simplified_pdfb import SimplifiedPDFBSolver

_CLASSES: list[Any] = [FB_BHSolver, RelaxedFBSolver, FBF_BHSolver, FBHFSolver, SimplifiedPDFBSolver]
_CLASSES += [CondatVuSolver, PDFPSolver, PD3OSolver, DFBSSolver]
SPLITTING_SOLVERS = {cls.__name__.removesuffix("Solver"): cls for cls in _CLASSES}
_FIELDS = 60  # a generous count of the generic engine's variables and temporaries


class _SolverAsEngine:
    """A splitting solver behind the attributes of an engine."""

    def __init__(self, solver: Any, b: NDArray) -> None:
        self.solver, self.b, self._shape = solver, b, b.shape

    @property
    def solution(self) -> NDArray:
        return self.solver.state.solution.reshape(self._shape)

    def read(self, name: str) -> NDArray:
        state = self.solver.state
        return (state.duals[0] if name == "p" else getattr(state.blocks[0], name)).reshape(-1, *self._shape)


class GenericDenoiser(Denoiser):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def _start(self, dtype: np.dtype, earlier: Any) -> None:
        problem, solver = self.problem, SPLITTING_SOLVERS[self._name]()
        # With fixed steps the error falls more slowly, and on IC in stages, than the estimate assumes.
        self._safety = {"tv": 3.0, "ic": 20.0}.get(self.penalty.model, 5.0)
        problem.image.check_memory(_FIELDS, 8)
        b, term, box = problem.rescaled(), self.penalty.term(), pyproximal.Box(*problem.bounds)
        setup: Callable[..., Any] = solver.setup
        if isinstance(solver, ParallelSumSolver):
            setup(box, term, b, proxh=pyproximal.L2(b=b))
        elif self.penalty.model == "tv":
            setup(box, term.proxg, term.L, b, **({} if self._name == "DFBS" else {"proxh": pyproximal.L2(b=b)}))
        else:
            raise ValueError(f"solver {self._name!r} has no parallel sums, so it applies to model 'tv' only")
        self.engine = _SolverAsEngine(solver, b)

    def _iterate(self, most: int) -> int:
        solver = self.engine.solver
        solver._advance(most)
        return solver.iiter - self.iiter

    def _retune(self) -> NDArray:
        return self._sample(self.engine.read("p"))

    def _describe(self) -> list[str]:
        return [f"Solver: {self._name}", *super()._describe()]
