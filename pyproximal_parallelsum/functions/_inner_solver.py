"""pyproximal's functions whose prox is a linear solve, which starts from the result of the last one."""

import copy
from weakref import WeakKeyDictionary

import numpy as np
from pyproximal import ProxOperator

from ..arrays._combination import Summands
from ..typing import Vector
from ._function import Foreign

# pyproximal keeps these in the user's object, which we never change: the last result, and the count of solves.
_LEFT_OFF: WeakKeyDictionary[ProxOperator, dict[str, Vector]] = WeakKeyDictionary()


class InnerSolver(Foreign):
    """It calls a private copy of the user's object, so a new run does not depend on earlier ones."""

    def __init__(self, source: ProxOperator, name: str, like: Vector) -> None:
        super().__init__(copy.copy(source), name, like)
        self._original, self.inner_solvers = source, (self,)

    def resume(self, x: Vector = None) -> None:
        """Go on where the last run with the user's object left off. Given an x, only if that was its last result."""
        state = _LEFT_OFF.get(self._original, {})
        last: Vector = state.get("x0")
        is_next = x is None or (type(x) is np.ndarray and np.array_equal(x, last))
        if is_next and (last is None or np.shape(last) == np.shape(self._like)):
            vars(self.source).update(state)

    def prox(self, x: Summands, tau: float) -> Vector:
        result = super().prox(x, tau)
        kept = ["x0"] * bool(self.source.warm) + ["count"] * hasattr(self.source, "count")
        _LEFT_OFF[self._original] = {name: getattr(self.source, name) for name in kept}
        return result
