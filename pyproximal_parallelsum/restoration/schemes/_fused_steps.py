"""Step sizes for the fused engine that follow the problem.

Within the convergence condition, the fastest steps are proportional to how far each variable still has to go, and how
far it went between the last two checkpoints is the best guess for that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays._combination import distance
from ...engines._fused import FusedEngine
from ...splitting._steps import nudged

_SPLIT_SHARE = 0.03  # the dual residual of a stalled y is about the weight, and of a converged one under 1e-3 of it
# τ falls no lower than this times its natural size over the iteration count: the best of 0 to 6 on impulses, counts,
# gaps, blur and MRI.
LEAST_STEP = 3.0
_LOADS = 0.1, 0.7, 0.95  # θ₂γ‖M‖²: the least, the first and the largest


class PenaltyReport(NamedTuple):
    """On the penalty's variables between two checkpoints."""

    duals: NDArray  # a sample of p
    dual_move: float  # how far that moved
    primal: float  # the RMS primal residual, which moved it
    dual: float  # that of y, the RMS of K.H p - M.H q, as it counts beside that of x


class FusedSteps:
    """θ₁, θ₂ and γ for any τ, with Huang et al.'s nested conditions just met."""

    def __init__(self, engine: FusedEngine, sample: Callable[[NDArray], NDArray], gamma: float) -> None:
        self._engine, self._sample, geometry = engine, sample, engine.geometry
        self._has_split, self.norm_D = geometry.model != "tv", 2 * math.hypot(*geometry.gains)
        self._norm_K = self.norm_D if geometry.splits_image else 1.0
        gains = geometry.second_gains
        norms = {"ic": 4 * math.hypot(*np.square(gains)), "mic": 2 * max(gains)}
        self._norm_M = norms.get(geometry.model, 2 * math.hypot(*gains))
        self._gamma, self._load = gamma / self._norm_K**2, _LOADS[1]
        self._finite = 1e-20 * gamma, 1e20 * gamma
        self._last = self._samples()

    def _samples(self) -> dict[str, NDArray]:
        return {name: self._sample(self._engine.variable(name)) for name in ("pqy" if self._has_split else "p")}

    def review(self, tau: float, relaxed_count: float, adapts: bool) -> PenaltyReport:
        """Report on the iterations since the last call, which had the step ``tau``, and adapt γ and θ₂ to them."""
        old, new = self._last, self._samples()
        self._last, moves = new, {name: distance(new[name], old[name]) for name in new}
        primal = moves["p"] / (self._theta1(tau) * relaxed_count * new["p"].size ** 0.5)
        split = moves["y"] / (self._gamma * relaxed_count * new["y"].size ** 0.5) if self._has_split else 0.0
        if adapts and self._has_split:
            of_p, of_q = self._norm_K * moves["p"], self._norm_M * moves["q"]
            self._gamma = float(np.clip(nudged(self._gamma, moves["y"], of_p + of_q), *self._finite))
            self._load = min(max(of_q / (of_p + of_q), _LOADS[0]), _LOADS[2]) if of_p + of_q else self._load
        return PenaltyReport(new["p"], moves["p"], float(primal), _SPLIT_SHARE * split)

    def balanced(self, tau: float, move: float, report: PenaltyReport) -> float:
        """τ half way, on a log scale, to the ratio of how far x and p have moved."""
        tau = math.sqrt(tau * nudged(tau, move, self.norm_D * report.dual_move))
        return float(np.clip(tau, *self._finite))

    def _theta1(self, tau: NDArray | float) -> NDArray | float:
        return 1 / (self.norm_D**2 * tau + self._has_split * self._norm_K**2 * self._gamma / (1 - self._load))

    def rows(
        self, tau: NDArray, on_x: NDArray | float, on_b: NDArray | float, step: NDArray | float, relax: float
    ) -> NDArray:
        """The kernel's coefficients for each ``tau``. The other arguments are as in ``kernel.Coefficients``."""
        theta2, rows = self._load / (self._gamma * self._norm_M**2), np.empty((len(tau), 9))
        for column, values in enumerate((on_x, on_b, step, self._theta1(tau), theta2, self._gamma, relax, relax, 1)):
            rows[:, column] = values
        return rows
