"""The solvers, and what a new one is built from. The solvers themselves are exported by the top-level package."""

from ..operators._combination import combine
from ._interface import solver_function
from ._splitting import State
from ._steps import Condition, Steps
from ._three_function import ThreeFunctionSolver

__all__ = ["Condition", "State", "Steps", "ThreeFunctionSolver", "combine", "solver_function"]
