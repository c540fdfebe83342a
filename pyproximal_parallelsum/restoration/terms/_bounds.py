"""Bounds and the boundary as a term, for an x-step that cannot clip. They hold on a copy z of x."""

import math

import numpy as np
from numpy.typing import NDArray

from ...arrays._combination import combine_into, moved
from ...engines._engine import Fit
from ...engines._grid import aligned_zeros
from ...engines._spectral import SpectralEngine
from ...kernels._losses import SQUARED
from ...operators._periodic_grid import PeriodicGrid
from .._working import WorkingProblem
from ._inner import InnerSpectral
from ._term import RELAXATION, Window


class BoundsTerm:
    """Unlike a ``Term`` it acts on the whole ``grid``, beyond the image too. ``kappa`` is the step of its dual u."""

    def __init__(self, problem: WorkingProblem, grid: PeriodicGrid, kappa: float) -> None:
        self._bounds, self._grid, self.kappa = problem.bounds, grid, kappa
        work = aligned_zeros(3 * math.prod(grid.shape), problem.dtype).reshape(3, *grid.shape)
        self.u, self._trial, self._old_u = work
        # How often the mirrors repeat each pixel.
        self._counts = grid.fold(np.ones(grid.shape, problem.dtype)) if grid.is_mirrored else None

    def _prox(self, mean: NDArray) -> NDArray:
        return mean.clip(*self._bounds)

    def follow(self, x: NDArray, move: NDArray, spare: NDArray) -> NDArray:
        """Take a dual step after x has made this move, and return z in the user's arrangement."""
        grid, pull = self._grid, RELAXATION * self.kappa
        trial = combine_into(self._trial, (1, x), (2, move), (1 / self.kappa, self.u))
        z = self._prox(grid.fold(trial) if self._counts is None else grid.fold(trial) / self._counts)
        if z.shape != grid.shape:
            spare[...] = trial
            grid.embed(z, spare)
        extended = np.ascontiguousarray(z) if z.shape == grid.shape else spare
        combine_into(self.u, (1 - RELAXATION, self.u), (pull, trial), (-pull, extended))
        return z

    def review(self, window: Window) -> None:
        window.report(primal=moved(self.u, self._old_u) / (self.kappa * window.steps * self.u.size**0.5))


class BoundedPenalty(BoundsTerm):
    """For IC and ICTV, which scalar steps do not solve, z takes the whole penalty too."""

    def __init__(self, problem: WorkingProblem, grid: PeriodicGrid, kappa: float) -> None:
        super().__init__(problem, grid, kappa)
        if self._counts is None:
            self.engine = problem.engine(SpectralEngine)
        else:
            self.engine = problem.engine(SpectralEngine, "weight", fit=Fit(SQUARED))
            self.engine.variable("weight")[0] = problem.channels.arranged(self._counts)
        self._inner = InnerSpectral(problem, self.engine, kappa)
        self._b, self._z = map(problem.channels.in_users_order, (self.engine.b, self.engine.solution))

    def _prox(self, mean: NDArray) -> NDArray:
        self._b[...] = mean
        self._inner.advance()
        return self._z

    def review(self, window: Window) -> None:
        super().review(window)
        self._inner.review(window)
