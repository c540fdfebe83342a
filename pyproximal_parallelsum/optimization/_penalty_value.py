"""The value of a penalty that is itself a minimum over the split y."""

import copy
from dataclasses import replace

import numpy as np

from ._denoising import Denoising
from ._fused_denoiser import FusedPrimalDualSolver
from ._spectral_admm import SpectralADMMSolver

_MOST_ITERATIONS = 1 << 14


def penalty_value(problem: Denoising, tol: float) -> float:
    """The penalty of ``problem`` at its image: from above, and within about the fraction ``tol``.

    Denoising with tiny weights leaves x where it is, and so minimises over y alone.
    """
    penalty, x = problem.penalty, problem.rescaled()
    if problem.is_trivial or penalty.model == "tv":
        return 0.0 if problem.is_trivial else problem.unit**2 * penalty.value(x, None)
    frozen, factor = copy.copy(problem), 1e-5 * problem.slope / min(penalty.weights)
    frozen.penalty = replace(penalty, weights=(factor * penalty.weights[0], factor * penalty.weights[1]))
    solver = SpectralADMMSolver() if penalty.model == "ic" else FusedPrimalDualSolver()
    solver._behind_function()._prepare(frozen, None, accuracy=None)
    values = [penalty.value(x, np.zeros_like(solver._split()))]
    while solver.iiter < _MOST_ITERATIONS and not (len(values) > 4 and np.ptp(values[-3:]) <= 2 * tol * values[-1]):
        count = max(16, 2 * solver.iiter)
        while solver.iiter < count:
            solver._advance(count - solver.iiter)
        values.append(penalty.value(x, solver._split()))
    return problem.unit**2 * min(values)
