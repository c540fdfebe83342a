"""The stopping rules ``tol``, ``rtol`` and ``xtol``."""

from collections.abc import Sequence

from ..operators._combination import distance
from ..operators._vectors import Vector, norm


class Stopping:
    """Decide after each iteration whether a tolerance is met."""

    def __init__(self, tolerances: dict[str, float], x: Vector, others: Sequence[Vector]) -> None:
        self.tolerances = tolerances
        self._x, self._others, self._first, self._count = x, others, others, 0

    def is_met(self, x: Vector, others: Sequence[Vector], cost: Sequence[float]) -> bool:
        """``others`` are the recursion's variables besides x."""
        x_before, others_before = self._x, self._others
        self._x, self._others, self._count = x, others, self._count + 1
        tol, rtol, xtol = (self.tolerances.get(name, 0.0) for name in ("tol", "rtol", "xtol"))
        if rtol and cost[-1] < rtol * cost[0]:
            return True
        flat = tol and abs(cost[-1] - cost[-2]) <= tol * abs(cost[-2])
        if not flat and not xtol:
            return False
        change = distance(x, x_before)
        if not flat and change > xtol * norm(x_before):
            return False
        variables = zip(others, others_before, self._first, strict=True)
        return not any(self._is_awaited(*values, tol if flat else xtol, pinned=change == 0) for values in variables)

    def _is_awaited(self, now: Vector, before: Vector, first: Vector, tolerance: float, pinned: bool) -> bool:
        """Whether x may only be waiting for this variable: it still moves, and about as fast as it has on average."""
        change = distance(now, before)
        if change <= tolerance * norm(before):
            return False
        return pinned or self._count * change > 0.75 * distance(now, first)
