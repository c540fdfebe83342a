"""The package's warnings and errors."""

import sys
import warnings
from types import FrameType


class StepSizeWarning(UserWarning):
    """A given step breaks the solver's convergence theorem. The solver runs all the same."""


class ConvergenceWarning(UserWarning):
    """The result may not be the minimiser: a tolerance was not met, or an operator's adjoint is wrong."""


class DivergenceError(FloatingPointError, RuntimeError):
    """The iterates blew up. The message names the likely cause."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in this package the trouble was found."""
    package = __name__.partition(".")[0]
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (package, "pylops"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
