"""The step of x in a deconvolution, in a metric ρ C.H C + θ D.H D + κ that a transform inverts."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ...arrays._combination import moved
from ...arrays._vectors import norm
from ...engines._cosine import CosineEngine
from ...engines._fourier import FourierEngine, fourier_engine
from ...engines._grid import aligned_zeros
from ...functions._parameters import Coefficient
from ...operators._convolution import Convolution
from ...operators._imaging import GaussianBlur
from ...operators._periodic_grid import PeriodicGrid
from ...operators.recognition._filters import Filter
from ...splitting._steps import nudged
from .._forward import Forward
from .._loss import Loss
from ._data_dual import DataDual
from ._stripe_steps import StripeSteps

RELAXATION = 1.8
_LEAST_GAIN = 1e-3  # of a constant, as a share of the largest that the PSF could have
_PASSED = 1e-4  # of the largest power. The median of a Gaussian of deviation 1 is above it, and of one of 1.5 below.
# Tuned on Gaussian, streak and disc blurs of photographs, with every model and boundary. ρ starts at a share of the
# loss's curvature, and then follows a multiple of the mean dual over the range, and the ratio of their moves, equally.
_FIRST_RHO, _RHO_PER_DUAL = 0.15, 7.0


def periodic_grid_of(term: Forward) -> PeriodicGrid | None:
    """``None`` unless the operator is a real convolution that passes constants, on a real image."""
    Op, known = term.Op.Op, term.Op.translation and term.Op.translation.forward
    if Op is None or term.channels.is_complex:
        return None
    grid = Op.as_periodic_grid() if type(Op) in (Convolution, GaussianBlur) else None
    if isinstance(known, Filter) and known.dims == term.channels.shape == tuple(Op.dimsd) and term.Op.is_real:
        grid = known.grid
    return grid if grid and (abs(grid.psf.sum(grid.axes)) > _LEAST_GAIN * abs(grid.psf).sum(grid.axes)).all() else None


class BlurStep(ABC):
    """``x`` lies on the ``grid``, and the caller adds each relaxed move to it."""

    rho: float

    def __init__(self, grid: PeriodicGrid, engine: FourierEngine | CosineEngine, x: NDArray) -> None:
        self.grid, self._engine, self.x, self._peak = grid, engine, x, float(engine.power.max())

    @property
    def share(self) -> float:
        """The data's largest in the metric."""
        return self.rho * self._peak

    @property
    def passes_most_waves(self) -> bool:
        return bool(np.mean(self._engine.power > _PASSED * self._peak) > 0.5)

    def laplacian(self, gains: dict[int, float]) -> NDArray:
        """The spectrum of D.H D or of a bound on it, for differences with these gains along some axes."""
        shape = self.grid.shape
        terms = ((2 * gain * np.sin(self._engine.angles(axis) / 2)) ** 2 for axis, gain in gains.items())
        parts = (np.expand_dims(t, [a for a in range(len(shape)) if a != k]) for k, t in zip(gains, terms, strict=True))
        return self._engine.arranged(sum(part.astype(self.x.dtype) for part in parts))  # type: ignore[arg-type]

    def set_metric(self, rest: Coefficient) -> None:
        """``rest`` is θ D.H D + κ."""
        self._rest, self._response = rest, -1 / (self.rho * self._engine.power + rest)

    @abstractmethod
    def move(self, gradient: NDArray) -> NDArray:
        """That of x against the loss and this gradient of the other terms, before relaxation."""

    @abstractmethod
    def _metric(self) -> NDArray: ...

    def dual_residual(self, move: NDArray) -> tuple[NDArray, float]:
        """The one that a move shows, as a field and a factor."""
        metric = self._metric()
        largest = float(metric.max())
        return self._engine.descend(move, metric / largest), largest

    def adapt(self, move: NDArray, iterations: int, variation: float) -> None:  # noqa: B027
        """Adapt ρ to the iterations since the last call, in which x made this move."""


class ExactBlur(BlurStep):
    """For the plain loss and a blur that the transform diagonalises. The loss's gradient is kept as a spectrum."""

    rho = 1.0

    def __init__(self, grid: PeriodicGrid, engine: FourierEngine | CosineEngine, x: NDArray, data: NDArray) -> None:
        super().__init__(grid, engine, x)
        self._gradient = engine.gradient(x, data)

    def move(self, gradient: NDArray) -> NDArray:
        return self._engine.descend(gradient, self._response, self._gradient, RELAXATION)

    def _metric(self) -> NDArray:
        """A prox that is exact leaves no residual of its own."""
        return np.broadcast_to(self._rest, self._response.shape).astype(self.x.dtype, copy=False)


class DualBlur(BlurStep):
    """For any loss and boundary, through the loss's dual with the step ρ."""

    _engine: FourierEngine

    def __init__(
        self,
        grid: PeriodicGrid,
        engine: FourierEngine,
        x: NDArray,
        loss: Loss,
        curvature: float,
        stripes: StripeSteps | None,
    ) -> None:
        super().__init__(grid, engine, x)
        u = aligned_zeros(x.size, x.dtype).reshape(x.shape)
        prediction = engine.respond(u, x, np.ones_like(engine.power))[0][grid.frame].copy()
        self._data, self.rho = DataDual(loss, u, prediction, stripes, grid.frame), _FIRST_RHO * curvature
        self._old_u, self._stripes = np.zeros_like(prediction), stripes
        self._most_rho = loss.largest_curvature

    def set_metric(self, rest: Coefficient) -> None:
        super().set_metric(rest)
        self._data.set_step(self.rho)

    def move(self, gradient: NDArray) -> NDArray:
        blurred, move = self._engine.respond(self._data.u, gradient, self._response)
        self._data.follow(blurred, RELAXATION)
        return move

    def _metric(self) -> NDArray:
        return -1 / self._response

    def adapt(self, move: NDArray, iterations: int, variation: float) -> None:
        u = self._data.u[self.grid.frame].copy()
        blurred = self._engine.descend(move, np.sqrt(self._engine.power))  # beyond the frame too
        stripes_move = self._stripes.review()[0] if self._stripes else 0.0
        primal = math.hypot(norm(blurred.ravel()), stripes_move / math.sqrt(self.rho))
        by_moves = nudged(self.rho, moved(u, self._old_u), primal)
        mean = math.sqrt(by_moves * _RHO_PER_DUAL * float(np.abs(u, out=u).mean()) / variation)
        wanted = nudged(self.rho, mean, 1.0)
        self.rho = min(math.sqrt(self.rho * wanted), self._most_rho)


def blur_step(grid: PeriodicGrid, x: NDArray, loss: Loss, curvature: float, stripes: StripeSteps | None) -> BlurStep:
    """From an x in the user's arrangement."""
    axes = tuple(sorted(axis % x.ndim for axis in grid.axes))
    is_plain = loss.is_plain and stripes is None
    if is_plain and grid.is_even:
        return ExactBlur(grid.unpadded(), CosineEngine(x.shape, axes, grid.psf, x.dtype), x, loss.best)
    transfer = scipy.fft.rfftn(grid.kernel().astype(x.dtype), axes=axes[::-1])
    engine = fourier_engine(grid.shape, axes, transfer, x.dtype)
    if is_plain and loss.best.shape == grid.shape and not grid.is_constrained:
        return ExactBlur(grid, engine, x, loss.best)
    return DualBlur(grid, engine, grid.padded(x), loss, curvature, stripes)
