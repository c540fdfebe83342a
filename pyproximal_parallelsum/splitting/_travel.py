"""How far a recursion's variables move, which is all that the balance of its steps has to go by."""

import math
from typing import NamedTuple

from ..arrays._combination import distance
from ..arrays._vectors import epsilon, norm
from ..typing import Vector
from ._steps import divide

Marks = list[Vector]  # the vectors of a coupling, as they once were


class Travel(NamedTuple):
    """A primal variable's distance over its step, and each dual's times its gain. At balance the two sums are equal."""

    primal: float
    duals: list[float]

    @property
    def ratio(self) -> float:
        """The factor on the primal step that would balance them."""
        return divide(self.primal, sum(self.duals))

    @property
    def length(self) -> float:
        """In the metric of the steps, up to a factor."""
        return math.hypot(self.primal, math.hypot(*self.duals) * len(self.duals) ** 0.5)


class Coupling(NamedTuple):
    """A primal variable, the duals that act on it, and the norm of the operator through which each does."""

    primal: Vector
    duals: list[Vector]
    gains: list[float]

    @property
    def marks(self) -> Marks:
        return [self.primal, *self.duals]

    def since(self, marks: Marks, step: float) -> Travel:
        moves = (gain * distance(new, old) for gain, new, old in zip(self.gains, self.duals, marks[1:], strict=True))
        return Travel(distance(self.primal, marks[0]) / step, list(moves))

    def is_rounding(self, travel: Travel, step: float) -> bool:
        """Whether the variables have converged, so that their moves mean nothing."""
        size = norm(self.primal) / step + sum(gain * norm(y) for gain, y in zip(self.gains, self.duals, strict=True))
        return not travel.primal + sum(travel.duals) > 100 * epsilon(self.primal) * size
