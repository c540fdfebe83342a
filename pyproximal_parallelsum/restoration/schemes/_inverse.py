"""What the schemes for an operator share: their start, their precision and their measure of error."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...arrays._combination import pin_heap
from ...arrays._sampling import scattered
from ...arrays._vectors import in_precision, norm
from ...driver._accuracy import Calibration, Residuals
from ...driver._diagnostics import wrong_adjoints
from ...engines._engine import Fit
from ...engines._fused import FusedEngine
from ...engines._spectral import SpectralEngine
from ...functions._parameters import Coefficient
from ...splitting._steps import divide
from .._bulk import SAMPLE_SIZE, bulk_range
from .._forward import Forward
from .._level import level_correction
from .._precision import working_precision
from .._prior import Prior
from .._problem import ImageProblem
from ._scheme import AnyEngine, ImageScheme
from ._stripe_steps import StripeSteps

# Single precision is left if x proves to lie so many of its ranges from zero, or rounding may have stalled it so long.
_SINGLE_FLATNESS, _SINGLE_PATIENCE = 100.0, 3000
_DUALS_KEPT = 1 << 19  # about as many as the stopping rule keeps of each checkpoint, to see if they have settled


def bulk_extent(values: NDArray) -> float:
    low, high = bulk_range(scattered(values, SAMPLE_SIZE), float(values.min()), float(values.max()))
    return high - low


class InverseScheme(ImageScheme):
    """``shown`` indexes the part of x that the user gets, and whose error therefore counts."""

    # Here and in the subclasses, set so that 18 problems of CT, blur, masks and MRI stop within the promise.
    calibration = Calibration(4, 0.12, fastest_rate=0.25, safety=1.2, dual_safety=0.7)
    least_range = 0.0  # of which the accuracy is a fraction, if x is a part of a larger image
    is_interruptible = True  # nobody sees this scheme after Ctrl-C, and the user's operator may run for long
    engine: FusedEngine | SpectralEngine

    def __init__(self, problem: ImageProblem, accuracy: float, x0: NDArray | None, shown: tuple[slice, ...]) -> None:
        super().__init__(problem)
        term, penalty, loss = problem.source, problem.penalty.normalised(), problem.loss
        prior, stripes = problem.prior, problem.stripes
        assert isinstance(term, Forward)
        self.term, self.penalty, self.bounds, self.geometry = term, penalty, problem.bounds, penalty.geometry
        self._shown, self._shown_by_user = term.channels.arranged_index(shown), shown
        self._curvature = loss.curvature(bulk_extent(abs(loss.best)) or 1.0)
        level = term.channels.split(np.full(term.channels.shape, term.level))
        rough, squared_norm = self._rough()
        if prior is not None:  # it has the level, and perhaps the range, that the data lack
            level, rough = prior.mean, max(prior.mean, rough, key=bulk_extent)
            x0 = term.channels.join(prior.mean) if x0 is None else x0
        self._size = float(max(abs(rough).max(), abs(level).max())) or 1.0
        self._variation = extent if (extent := bulk_extent(rough)) > 1e-10 * self._size else self._size
        # Without a penalty the minimiser may not be unique, and zero leads to the shortest.
        x = term.channels.split(x0) if x0 is not None else 0 * level if penalty.is_zero else level + rough
        gradient = self._curvature * self._variation * squared_norm
        negligible = max(1e-3 * min(penalty.weights), 1e-13 * gradient * self._size / self._variation)
        self.calibration = replace(self.calibration, negligible_dual=negligible)
        span = max(self._size, abs(x.clip(*self.bounds)).max()) / self._variation
        magnitudes = self._size, gradient, float(abs(loss.best).max()), *penalty.weights
        self.dtype = working_precision(accuracy, self.geometry.ndim, span, True, magnitudes)
        self.loss = loss.mapped(lambda array: in_precision(array, self.dtype))
        self._prior = prior and Prior(*(in_precision(field, self.dtype) for field in prior))
        is_complex = np.iscomplexobj(loss.best) or np.iscomplexobj(term.gains) or term.channels.is_complex
        self._stripes = StripeSteps(stripes, self.dtype, is_complex) if stripes else None
        self._start(x.clip(*self.bounds).astype(self.dtype))
        self._pin = pin_heap(x.nbytes)

    def _rough(self) -> tuple[NDArray, float]:
        """A first image less its level, and a bound on the operator's squared norm.

        It is one preconditioned step from the constant: the data themselves for a mask, and zero filling for MRI.
        """
        term, loss = self.term, self.problem.loss_without_stripes
        rough = term.adjoint(loss.is_seen * (loss.best - term.level * term.gains) / term.rows) / term.columns
        return rough, float(np.max(term.rows) * np.max(term.columns))

    @abstractmethod
    def _start(self, x: NDArray) -> None:
        """Create ``engine`` and load x into it."""

    def _new_engine(
        self, kind: Callable[..., AnyEngine], x: NDArray, *optional: str, fit: Fit | None = None
    ) -> AnyEngine:
        factors: NDArray | None = self.penalty.map
        engine = kind(self.geometry, self.dtype, (*optional, *(() if factors is None else ("map",))), fit)
        engine.x[...] = engine.solution[...] = x
        if factors is not None:
            engine.variable("map")[...] = factors
        return engine

    def _new_fused_engine(self, x: NDArray, bounds: tuple[float, float], *optional: str) -> FusedEngine:
        engine = self._new_engine(partial(FusedEngine, is_stepped=True), x, *optional)
        engine.configure((0.0, 0.0) if self.penalty.is_zero else self.penalty.weights, bounds)
        return engine

    @property
    def solution(self) -> NDArray:
        return self.engine.solution

    def sample_solution(self, field: NDArray | None = None) -> NDArray:
        return (self.solution if field is None else field)[self._shown].flatten()

    def _dual_residual(self, move: NDArray, step: Coefficient) -> float:
        """Its RMS, from a move of x and the sum of the step sizes that made it."""
        # Rounding can hide a weak penalty's gradient. Without a penalty, a move within rounding means a minimiser.
        rounding = np.spacing(self.dtype.type(1))
        if self.penalty.is_zero:
            move, rounding = np.maximum(abs(move) - 1e3 * rounding * abs(self.solution).max(), 0), 0
        fields = (field / step if np.ndim(step) else field for field in (move, self.solution))
        gradient, hidden = (field[self._shown].ravel() for field in fields)
        return float((norm(gradient) + rounding * norm(hidden)) / gradient.size**0.5 / (1 if np.ndim(step) else step))

    def _residuals(self, duals: NDArray, primal: float, dual: float) -> Residuals:
        x = self.sample_solution()
        extents = map(bulk_extent, np.split(x, 1 + self.term.channels.is_complex))
        extent = max(*extents, 1e-3 * self._variation, 1e-9 * abs(float(self.term.level.real)))
        dual = dual and divide(dual, min(self.penalty.weights))
        duals = np.ascontiguousarray(duals[:: duals.size // _DUALS_KEPT | 1])
        return Residuals(x, duals, max(extent, self.least_range), primal, dual)

    @property
    def solved(self) -> ImageProblem:
        if not (self._stripes and self.problem.stripes):
            return self.problem
        return replace(self.problem, stripes=replace(self.problem.stripes, offsets=self._stripes.offsets))

    def determines_x(self) -> bool:
        return self.term.determines_x

    def successor(self, residuals: Residuals, accuracy: float) -> "InverseScheme | None":
        """The same in double precision, if the result turns out too flat for single, or slow to come."""
        is_stalled = self._size > _SINGLE_FLATNESS * residuals.scale or self.iterations > _SINGLE_PATIENCE
        return self._restarted(self.x) if self.dtype == np.float32 and is_stalled else None

    def checked(self, residuals: Residuals, accuracy: float) -> "InverseScheme | None":
        """The same from a better level, if this one is wrong."""
        x = self.solution.astype(float)
        shift = level_correction(self.solved, x, self._curvature)
        if shift is None or norm(shift.ravel()) <= accuracy / 2 * residuals.scale * x.size**0.5:
            return None
        return self._restarted(self.term.channels.join(x + shift))

    def _restarted(self, x: NDArray) -> "InverseScheme":
        """In double precision."""
        successor = type(self)(self.solved, 0.0, x, self._shown_by_user)
        successor.least_range = self.least_range
        return successor

    @property
    def x(self) -> NDArray:
        x = self.term.channels.join(self.solution, self.term.dtype)
        return x if np.iscomplexobj(x) else x.clip(*self.bounds, out=x)

    def has_blown_up(self, final: bool) -> bool:
        return not abs(self.solution).max() < 1e20 * self._size + abs(np.clip(0, *self.bounds))

    def likely_cause(self) -> str:
        return wrong_adjoints([self.term.Op]) or "Op is not linear, or returns NaN"
