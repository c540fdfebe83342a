"""The problem on a working set. Coordinate descent finds the support, and Newton's method the values on it."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ...kernels._gram import descend
from ._columns import Gram
from ._penalty import Groups

_DAMPINGS = 1e-13, 1e-10, 1e-7  # shares of the diagonal. The first that gives a factorisation is taken.
_SWEEPS = 20  # before each Newton step, which then costs about as much
_SHORTER = 0.3  # each trial of a line search beside the one before


class Subproblem:
    """x and the ``gradient`` of the squares are changed in place."""

    def __init__(self, gram: Gram, groups: Groups, x: NDArray, gradient: NDArray) -> None:
        self._gram, self._groups, self.x, self._gradient = gram, groups, x, gradient + groups.tilt
        self._starts = np.searchsorted(groups.numbers, np.arange(len(groups.weights) + 1))
        self._largest = int(np.diff(self._starts).max(initial=1))
        #: The derivative of the squared residual by the square of a factor on the weights, at the last Newton step.
        self.sensitivity = 0.0

    def descend(self) -> None:
        gram, groups = self._gram, self._groups
        curvatures = np.maximum(np.add.reduceat(gram.diagonal + groups.ridge, self._starts[:-1]), 1e-150)
        shared = gram.band, gram.firsts, self._starts, curvatures, groups.weights, groups.ridge, groups.lower
        descend(self.x, self._gradient, *shared, groups.upper, np.empty(self._largest), _SWEEPS)

    def newton_step(self) -> float:
        """Return its length if it was taken whole and left the support as it was, and else infinity."""
        groups, x = self._groups, self.x
        if not (free := np.flatnonzero(groups.is_free(x))).size:
            return 0.0
        numbers, sizes = groups.numbers[free], groups.sizes(x)[groups.numbers[free]]
        bends = groups.weights[numbers] / np.where(sizes, sizes, 1)
        slope, unit = bends * x[free], x[free] / np.where(sizes, sizes, 1)
        diagonals = [
            bends[k:] * (numbers[k:] == numbers[: len(free) - k]) * ((k == 0) - unit[k:] * unit[: len(free) - k])
            for k in range(min(self._largest, len(free)))
        ]
        gradient = self._gradient[free] + groups.ridge[free] * x[free] + slope
        scales = np.maximum(self._gram.diagonal[free], 1e-150)
        for damping in _DAMPINGS:
            with suppress(np.linalg.LinAlgError):
                main = diagonals[0] + groups.ridge[free] + damping * scales
                solved = self._gram.solve(free, [main, *diagonals[1:]], np.c_[-gradient, slope])
                self.sensitivity, direction = float(slope @ solved[:, 1]), np.zeros(len(x))
                direction[free] = solved[:, 0]
                return self._search(direction)
        return np.inf

    def _search(self, direction: NDArray) -> float:
        """Along the path on which a group stays at zero once it has passed it, and a value at its bound."""
        groups, x = self._groups, self.x
        sizes = groups.sizes(x)
        rates = -np.bincount(groups.numbers, x * direction, len(sizes))
        at_zero = np.divide(sizes**2, rates, np.full(len(sizes), np.inf), where=(rates > 0) & (groups.weights > 0))
        rooms = np.where(direction > 0, groups.upper, groups.lower) - x
        first = min(at_zero.min(), np.divide(rooms, direction, np.full(len(x), np.inf), where=direction != 0).min())
        t = 1.0
        while t > 1e-12 * min(first, 1):
            new = np.where((t < at_zero)[groups.numbers], x + t * direction, 0).clip(groups.lower, groups.upper)
            move = new - x
            response, both = self._gram @ move, groups.sizes(new) + sizes
            # In this form the change of a norm keeps its digits however short the move.
            of_norms = np.bincount(groups.numbers, (new + x) * move, len(sizes)) / np.where(both, both, 1)
            change = (self._gradient + response / 2 + groups.ridge * (new + x) / 2) @ move + groups.weights @ of_norms
            if change <= 0 or (t <= first and self._largest == 1):
                x[...], self._gradient = new, self._gradient + response
                return float(np.linalg.norm(move)) if t == 1 < first else np.inf
            t = max(_SHORTER * t, first) if t > first else _SHORTER * t
        return float(np.linalg.norm(direction))
