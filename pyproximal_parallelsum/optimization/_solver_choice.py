"""Pick the denoising solver that will finish first."""

from typing import Any

from numpy.typing import NDArray

from ..operators._checks import check_choice
from ._denoiser import Denoiser
from ._denoising import Denoising
from ._fused_denoiser import FusedPrimalDualSolver
from ._generic_denoiser import SPLITTING_SOLVERS, GenericDenoiser
from ._spectral_admm import SpectralADMMSolver

_FAST: dict[str, Any] = {"fused": FusedPrimalDualSolver, "spectral": SpectralADMMSolver}
_MOST_ITERATIONS = {"spectral": 10_000, "fused": 200_000}
_ALIASES = {"FusedPrimalDual": "fused", "SpectralADMM": "spectral"}


def check_solver(solver: Any) -> str:
    """Return "auto" or a solver's name. A solver's function stands for its name."""
    name = getattr(solver, "__name__", solver)
    name = _ALIASES.get(name, name) if isinstance(name, str) else name
    return check_choice(name, "solver", ["auto", *_FAST, *SPLITTING_SOLVERS])


def faster_solver(problem: Denoising, accuracy: float) -> str:
    """A spectral iteration costs tens of fused ones. It pays where smoothing must travel far, or digits are many."""
    penalty = problem.penalty
    if penalty.model in ("ic", "tgv"):
        return "spectral" if penalty.model == "ic" else "fused"
    far = min(penalty.weights) > 15 * problem.slope
    return "spectral" if far or 0 < accuracy < 1e-6 else "fused"


def run_denoiser(
    problem: Denoising, name: str, tol: float, niter: int | None, show: bool = False, earlier: Denoiser | None = None
) -> tuple[NDArray, str, Denoiser]:
    """Return the solution, the solver's name and the solver. It starts from where ``earlier`` ended, if it can."""
    name = faster_solver(problem, tol) if name == "auto" else name
    solver = _FAST[name]() if name in _FAST else GenericDenoiser(name)
    solver._behind_function()._earlier = earlier
    niter = _MOST_ITERATIONS.get(name, 20_000) if niter is None else niter
    return solver._solve(problem, None, accuracy=tol or None, niter=niter, show=show), name, solver
