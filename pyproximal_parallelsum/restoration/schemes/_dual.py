"""What the schemes for any operator share. They reach the loss through its dual, with a step for each datum."""

import math

import numpy as np
from numpy.typing import NDArray

from ...arrays._vectors import in_precision, norm
from ...functions._parameters import Coefficient
from ...splitting._steps import nudged
from ._inverse import InverseScheme

_FIRST_SCALE = 0.3  # of the loss's curvature; tuned on CT, blur and masks
# The stripes' dual residual counts so many times the gradient that it would give x. With 3, a measured neutron scan
# stopped at over five times tol, from a warm start.
_STRIPES_DUAL = 10.0


class DualScheme(InverseScheme):
    """The dual step of a datum is ``_dual_scale`` over its row sum."""

    _dual_bias = 1.0

    def _start_dual(self, x: NDArray, u: NDArray) -> None:
        term = self.term
        self._u, self._rows, self._marks = u, in_precision(np.asarray(term.rows), self.dtype), (x, u.copy())
        self._roots = in_precision(np.sqrt(term.columns), self.dtype)
        self._dual_scale = _FIRST_SCALE * self._curvature * float(np.mean(term.rows))

    def _rebalance(self, step: Coefficient, adapts: bool) -> tuple[float, float]:
        """Adapt the dual steps. Return how far x moved, by step sizes that sum to ``step``, and its dual residual."""
        x, (old_x, old_u) = self.engine.solution.copy(), self._marks
        self._marks, move = (x, self._u.copy()), x - old_x
        stripes_move, stripes_dual = self._stripes.review() if self._stripes else (0.0, 0.0)
        if adapts:
            primal, dual = norm((move * self._roots).ravel()), norm(((self._u - old_u) * self._rows**0.5).ravel())
            primal = math.hypot(primal, stripes_move / math.sqrt(self._dual_scale))
            wanted = nudged(self._dual_scale, self._dual_bias * dual, primal)
            self._dual_scale = max(math.sqrt(self._dual_scale * wanted), min(self._least_scale(), self._dual_scale))
        of_stripes = stripes_dual and _STRIPES_DUAL * stripes_dual * float(np.mean(self.term.columns))
        return norm(move.ravel()), max(self._dual_residual(move, step), of_stripes)

    def _least_scale(self) -> float:
        """A dual that lags behind x hardly moves, which would shorten its step further and let x run away.

        So the step must let it catch up within the run, unless the dual is small for the range of x.
        """
        to_catch_up = self._curvature * float(np.mean(self._rows)) / self.iterations
        extent = self._variation * math.sqrt(float(np.mean(self.term.columns)) * self.engine.solution.size)
        return min(to_catch_up, norm((self._u * self._rows**0.5).ravel()) / extent)
