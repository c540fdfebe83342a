"""Deconvolution by a primal-dual iteration whose metric the Fourier transform inverts.

x lives on a grid where the convolution C is diagonal. It has up to three duals: the loss's, within the frame; the
penalty's; and one for the bounds and the boundary. With their steps ρ, θ and κ, the metric is ρ C.H C + θ D.H D + κ. If
the grid is periodic so are the differences D. Those include the penalty's own, which is what convergence needs.
"""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from ...arrays._combination import combine_into, distance, moved
from ...driver._accuracy import Calibration, Residuals
from ...engines._engine import Fit
from ...engines._fused import FusedEngine
from ...engines._grid import aligned_zeros
from ...engines._spectral import SpectralEngine
from ...functions._parameters import Coefficient
from ...kernels._losses import SQUARED
from ...kernels._primal_dual import Coefficients
from ...splitting._steps import nudged
from ._blur import RELAXATION, ExactBlur, blur_step, periodic_grid_of
from ._fused_steps import FusedSteps
from ._inner import InnerSpectral
from ._inverse import InverseScheme

_LAGGING = 0.03  # set on 32 problems with every loss
_KAPPAS = 3e-3, 10.0  # the limits of κ, in units of the data's share of the metric
# θ is the weight over this share of the range, until so many iterations have shown that it is too far off. It
# gives way at once to a smaller one, which sources far brighter than their blurred images call for.
_TYPICAL_SLOPE, _THETA_FOLLOWS, _THETA_FALLS = 0.1, 250, 0.7
# A factor on that. Under shake, streaks and discs it saved a tenth; under wide Gaussians it cost more.
_SHARP_THETA = 2
# Without a penalty θ is this share of the data's. It stops where it would flatten the longest wave, (2π)² ≈ 40.
_BARE_THETA, _LONGEST_WAVE = 1e-3, 40
_READ_GRADIENT = Coefficients(on_x=1, on_b=0, tau=-1, theta1=0, theta2=0, gamma=0, relax=0, dual_relax=0)


class FourierScheme(InverseScheme):
    """The loss, and the split of x that subclasses hold to the bounds and the boundary."""

    name, most_iterations = "fourier", 20_000
    # Relaxed iterates swing at first, which an even gap does not see.
    calibration = Calibration(6, 0.12, safety=1.2, dual_safety=0.4)

    @property
    def _frame_shape(self) -> tuple[int, ...]:
        assert self.term.Op.Op is not None
        return tuple(self.term.Op.Op.dimsd)

    def _rough(self) -> tuple[NDArray, float]:
        """The data themselves, with their edges continued."""
        term, loss, grid = self.term, self.problem.loss_without_stripes, periodic_grid_of(self.term)
        usable = loss.is_seen & (abs(term.gains) > 0.1 * abs(term.gains).max())
        if grid is None or not np.mean(usable) > 0.5:
            return super()._rough()
        sharp = np.divide(loss.best, term.gains, np.full(usable.shape, term.level), where=usable) - term.level
        sharp = sharp.reshape(self._frame_shape)
        margins = [((n - m) // 2, (n - m + 1) // 2) for n, m in zip(term.channels.shape, sharp.shape, strict=True)]
        return term.channels.split(np.pad(sharp, margins, "edge")), float(abs(grid.psf).sum(grid.axes).max()) ** 2

    def _start(self, x: NDArray) -> None:
        grid, loss = periodic_grid_of(self.term), self.loss.mapped(lambda data: data.reshape(self._frame_shape))
        assert grid is not None
        self._blur = blur = blur_step(
            grid, self.term.channels.join(x, self.dtype), loss, self._curvature, self._stripes
        )
        self._grid = grid = blur.grid
        work = aligned_zeros(5 * blur.x.size, self.dtype).reshape(5, *grid.shape)
        self._multiplier, self._gradient, self._trial, self._old_multiplier, self._old_x = work
        self._old_x[...], self._solution = blur.x, x
        # How often the mirrors repeat each pixel.
        self._counts = grid.fold(np.ones(grid.shape, self.dtype)) if grid.is_mirrored else None
        natural = min(self.penalty.weights) / (_TYPICAL_SLOPE * self._variation) or _BARE_THETA * blur.share
        flattening = self._curvature * blur.share / blur.rho * max(self.geometry.grid) ** 2 / _LONGEST_WAVE
        self._natural = min(natural, flattening)
        self._start_penalty(x)
        self._apply_steps()

    @property
    def solution(self) -> NDArray:
        return self._solution

    @abstractmethod
    def _start_penalty(self, x: NDArray) -> None:
        """Create ``engine``, and set ``_kappa`` and the penalty's share of the metric, ``_smoothing``."""

    def _beside_the_data(self, kappa: float) -> float:
        """A weaker κ would not hold the boundary against the data, and a stronger one would hold x back."""
        return float(np.clip(kappa, *np.multiply(_KAPPAS, self._blur.share)))

    def _apply_steps(self) -> None:
        self._blur.set_metric(self._smoothing + self._kappa)

    _kappa: float
    _smoothing: Coefficient

    @abstractmethod
    def _nearest(self, mean: NDArray) -> NDArray:
        """The prox of whatever acts on the split of x, in the user's arrangement."""

    def _with_prior(self, mean: NDArray) -> NDArray:
        """Where the squared distances from this and from the prior are least together."""
        if self._prior is None:
            return mean
        prior, weight = map(self.term.channels.in_users_order, self._prior)
        return mean + weight / (weight + self._kappa * (1 if self._counts is None else self._counts)) * (prior - mean)

    def _follow(self, move: NDArray) -> None:
        """Step the split of x, and then relax x's own move."""
        grid, x, kappa, multiplier = self._grid, self._blur.x, self._kappa, self._multiplier
        if kappa:
            trial, extended = combine_into(self._trial, (1, x), (2, move), (1 / kappa, multiplier)), self._gradient
            z = self._nearest(grid.fold(trial) if self._counts is None else grid.fold(trial) / self._counts)
            if z.shape == grid.shape:
                extended = np.ascontiguousarray(z)
            else:
                extended[...] = trial
                grid.embed(z, extended)
            pull = RELAXATION * kappa
            combine_into(multiplier, (1 - RELAXATION, multiplier), (pull, trial), (-pull, extended))
            self._solution = self.term.channels.arranged(z)
        combine_into(x, (1, x), (RELAXATION, move))
        self._move = move

    def _rebalance(self, relaxed_count: float, adapts: bool) -> tuple[NDArray, float, float]:
        """Adapt ρ. Return the move of x, the primal residual of its split, and its dual residual."""
        blur, kappa = self._blur, self._kappa
        # An exact step solves for the finest waves at once, and relaxation then only makes x swing about its result.
        point = [(1.0, blur.x), *([(1 - RELAXATION, self._move)] if isinstance(blur, ExactBlur) else [])]
        move = combine_into(self._trial, *point, (-1, self._old_x))
        combine_into(self._old_x, *point)
        scaled, factor = blur.dual_residual(move)
        residual = self._dual_residual(self.term.channels.arranged(scaled[self._grid.scene]), relaxed_count / factor)
        primal = kappa and moved(self._multiplier, self._old_multiplier) / (kappa * relaxed_count * move.size**0.5)
        if adapts:
            blur.adapt(move, self.iterations, self._variation)
        return move, primal, residual


class FourierFused(FourierScheme):
    """The fused engine takes the penalty's dual step, and then reads out D.H p."""

    engine: FusedEngine

    def _start_penalty(self, x: NDArray) -> None:
        self.engine = engine = self._new_fused_engine(x, (-math.inf, math.inf))
        engine.solution[...] = 0
        channels = self.term.channels
        gains = dict(zip(channels.grid_axes, self.geometry.gains, strict=True))
        self._laplacian = self._blur.laplacian(gains)
        self._b, self._of_penalty = channels.in_users_order(engine.b), channels.in_users_order(engine.solution)
        self._theta = self._natural * (_SHARP_THETA if self._blur.passes_most_waves else 1)
        self._is_constrained = self._grid.is_constrained or bool(self._prior or np.isfinite(self.bounds).any())
        self._steps = FusedSteps(engine, np.ndarray.flatten, 0.1 / self._theta)

    def _apply_steps(self) -> None:
        self._smoothing = self._theta * self._laplacian
        self._kappa = self._is_constrained * self._beside_the_data(math.sqrt(self._theta * self._blur.share))
        self._tau = tau = 1 / (self._theta * self._steps.norm_D**2)
        self._rows = np.r_[self._steps.rows(np.array([tau]), 1.0, 1.0, 0.0, RELAXATION), [_READ_GRADIENT]]
        super()._apply_steps()

    def _nearest(self, mean: NDArray) -> NDArray:
        return self._with_prior(mean).clip(*self.bounds)

    def _iterate(self, most: int) -> int:
        scene, gradient = self._grid.scene, self._gradient
        if self._kappa:
            gradient[...] = self._multiplier
            gradient[scene] += self._of_penalty
        else:
            gradient[scene] = self._of_penalty
        move = self._blur.move(gradient)
        np.add(self._blur.x[scene], move[scene], out=self._b)
        self._follow(move)
        self._solution = self._solution if self._kappa else self.engine.b
        self.engine.advance(self._rows)
        return 1

    def _review(self, count: int, adapts: bool) -> Residuals:
        move, primal, dual = self._rebalance(RELAXATION * count, adapts)
        report = self._steps.review(self._tau, RELAXATION * count, adapts)
        primal, dual = max(primal, report.primal), max(dual, report.dual)
        if adapts:
            strides = (move.strides[axis] // move.itemsize for axis in self.term.channels.grid_axes)
            flat, pairs = move.ravel(), zip(strides, self.geometry.gains, strict=True)
            slopes = math.hypot(*(gain * distance(flat[step:], flat[:-step]) for step, gain in pairs))
            wanted = nudged(self._theta, report.dual_move, slopes)
            # Where x is flat p wanders, and would raise θ for ever. So θ rises only while p's residual matters.
            lags = primal * min(self.penalty.weights) > _LAGGING * dual * self._variation
            if (
                self.iterations > _THETA_FOLLOWS and (lags or wanted < self._theta)
            ) or wanted < _THETA_FALLS * self._theta:
                self._theta = math.sqrt(self._theta * wanted)
            self._apply_steps()
        return self._residuals(report.duals, primal, dual)


class FourierSpectral(FourierScheme):
    """For IC and ICTV, the split of x takes the whole penalty, by the spectral ADMM from where it last stopped."""

    engine: SpectralEngine

    def _start_penalty(self, x: NDArray) -> None:
        channels, self._smoothing, self._kappa = self.term.channels, 0.0, self._beside_the_data(self._natural)
        if self._counts is None and self._prior is None:
            self.engine = self._new_engine(SpectralEngine, x)
        else:
            self.engine = self._new_engine(SpectralEngine, x, "weight", fit=Fit(SQUARED))
            self.engine.variable("weight")[0] = 1 if self._counts is None else channels.arranged(self._counts)
            self.engine.variable("weight")[0] += self._prior.weight / self._kappa if self._prior else 0
        self._inner = InnerSpectral(self.engine, self.penalty, self.bounds, self._kappa, 0.1 * self._variation)
        self._b, self._z = channels.in_users_order(self.engine.b), channels.in_users_order(self.engine.solution)

    def _nearest(self, mean: NDArray) -> NDArray:
        self._b[...] = self._with_prior(mean)
        self._inner.advance()
        return self._z

    def _iterate(self, most: int) -> int:
        self._follow(self._blur.move(self._multiplier))
        return 1

    def _review(self, count: int, adapts: bool) -> Residuals:
        _, primal, dual = self._rebalance(RELAXATION * count, adapts)
        duals, inner_primal = self._inner.review()
        self._apply_steps()
        return self._residuals(duals, max(primal, inner_primal), dual)
