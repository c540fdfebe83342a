"""The stopping rules ``tol``, ``rtol`` and ``xtol``."""

import math
from collections.abc import Callable, Sequence

from numpy.typing import NDArray

from ..arrays._combination import distance
from ..arrays._vectors import norm
from ..typing import Vector

_FEASIBLE = 1e-3  # rtol is often a coarse fraction, which would be no test of a constraint
# x moves steadily if its move changes no faster than this power of the count. At a turning point no power will do.
_STEADY = 4.0


class Stopping:
    """Decide after each iteration whether a tolerance is met."""

    def __init__(self, tolerances: dict[str, float], x: Vector, others: Sequence[Vector]) -> None:
        self.tolerances = tolerances
        self._x, self._others, self._first_x, self._first, self._count = x, others, x, others, 0
        self._move = math.inf
        self._peaks = [0.0] * len(others)  # a dual that ends at zero has no size of its own to be compared with

    def is_met(
        self, x: Vector, others: Sequence[Vector], cost: Sequence[float] | NDArray, infeasibility: Callable[[], float]
    ) -> bool:
        """``others`` are the recursion's variables besides x. The cost omits constraints, so they are asked apart."""
        x_before, others_before = self._x, self._others
        self._x, self._others, self._count = x, others, self._count + 1
        if self._count.bit_count() == 1:
            self._peaks = [max(peak, norm(other)) for peak, other in zip(self._peaks, others, strict=True)]
        tol, rtol, xtol = (self.tolerances.get(name, 0.0) for name in ("tol", "rtol", "xtol"))
        if rtol and cost[-1] < rtol * cost[0] < math.inf and infeasibility() <= min(rtol, _FEASIBLE):
            return True

        move_before, self._move = self._move, distance(x, x_before) if tol or xtol else 0.0
        is_steady = self._count * abs(self._move - move_before) < _STEADY * self._move

        def rests(tolerance: float) -> bool:
            variables = zip(others, others_before, self._first, self._peaks, strict=True)
            return not any(self._is_awaited(*values, tolerance, self._move == 0, is_steady) for values in variables)

        if tol and abs(cost[-1] - cost[-2]) <= tol * abs(cost[-2]) < math.inf:
            is_starting = self._is_awaited(x, x_before, self._first_x, 0.0, tol, pinned=False, is_steady=False)
            if not is_starting and rests(tol) and infeasibility() <= tol:
                return True
        if not xtol or self._move > xtol * norm(x_before):
            return False
        return rests(xtol) and infeasibility() <= xtol**0.5

    def _is_awaited(
        self, now: Vector, before: Vector, first: Vector, peak: float, tolerance: float, pinned: bool, is_steady: bool
    ) -> bool:
        """Whether x may only be waiting for this variable: it still moves, and about as fast as it has on average.

        Beside an x that moves steadily, only its move away from its start counts, and not its wandering.
        """
        change = distance(now, before)
        if change <= tolerance * max(norm(before), peak):
            return False
        travelled = distance(now, first)
        return pinned or self._count * (travelled - distance(before, first) if is_steady else change) > 0.75 * travelled
