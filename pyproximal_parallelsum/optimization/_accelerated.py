"""Accelerated proximal gradient steps, restarted whenever the momentum points uphill (O'Donoghue and Candès, 2015)."""

from collections.abc import Iterator
from typing import Any

from ..operators._combination import combine
from ..operators._vectors import Vector, dot, norm
from ._problem import Constants
from ._splitting import SplittingSolver, State
from ._steps import Condition, Steps


class AcceleratedGradientSolver(SplittingSolver):
    """Minimise ``f + h``. It stops on the length of the gradient step, which unlike the change of x cannot cancel."""

    def define(self, proxf: Any, x0: Any, precision: float) -> None:
        self._pose(proxf, [], x0, {"tau": None})
        self._precision = precision

    def propose(self, c: Constants, scale: float) -> dict[str, Any]:
        return {"tau": 1 / (c.lipschitz or 1.0)}

    def conditions(self, s: Steps, c: Constants) -> Iterator[Condition]:
        yield Condition("tau lipschitz <= 1", s.tau * c.lipschitz, 1, strict=False)

    def start(self, x: Vector, y0: Any) -> State:
        return State(x, ahead=x, age=0)

    def iterate(self, state: State, s: Steps) -> State:
        x = self.problem.f.prox([state.ahead, (-s.tau, self.problem.gradient(state.ahead))], s.tau)
        step, move = combine(x, (-1, state.ahead)), combine(x, (-1, state.x))
        self.converged = bool(self._precision) and norm(step) <= self._precision * norm(x)
        age = state.age + 1 if dot(step, move) >= 0 else 0
        return State(x, ahead=combine(x, (age / (age + 3), move)), age=age)

    def _goal(self) -> str:
        return f"tol={self._precision:g}" if self._precision else ""
