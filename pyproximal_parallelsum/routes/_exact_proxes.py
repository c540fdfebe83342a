"""Exact stand-ins for pyproximal's proxes that iterate to a tolerance of their own."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyproximal
from numpy.typing import NDArray
from pyproximal import ProxOperator

from ..arrays._checks import check_number
from ..functions._adapters import stock_kind
from ..functions._low_rank import shrunk
from ..operators.recognition._kinds import uncompiled
from ..proximal._variation import TotalVariation

_MOST_ENTRIES = 1 << 20  # of a matrix that is factorised: that takes under a second
_FINER = 0.01  # of a run's accuracy, for a prox that is called in every iteration
_ITERATIVE = "TV L1Ball NuclearBall AffineSet Nonlinear Intersection GenericIntersectionProx Sum RED".split()  # noqa: SIM905


class Projection(ProxOperator):
    """The indicator of the set that a function projects on to."""

    def __init__(self, project: Callable[[NDArray], NDArray]) -> None:
        super().__init__(None, False)
        self._project = project

    def __call__(self, x: NDArray) -> bool:
        return bool(np.array_equal(self._project(x.copy()), x))

    def prox(self, x: NDArray, tau: float) -> NDArray:
        return self._project(x)


def _level_for(radius: float, sizes: NDArray) -> float:
    """What to take off each size, so that those that stay add up to the radius (Held, Wolfe and Crowder, 1974)."""
    return max(float(((np.sort(sizes)[::-1].cumsum(dtype=float) - radius) / np.arange(1, sizes.size + 1)).max()), 0.0)


def _into_l1_ball(radius: float, x: NDArray) -> NDArray:
    level = _level_for(radius, sizes := abs(x))
    return np.sign(x) * np.maximum(sizes - level, 0) if level else x


def _into_nuclear_ball(dims: tuple[int, ...], radius: float, x: NDArray) -> NDArray:
    return shrunk(x.reshape(dims), partial(_level_for, radius)).ravel()


def _on_to_affine_set(source: ProxOperator) -> Projection | None:
    """``None`` if the operator is large, or if the equations contradict each other."""
    rows, columns = source.Op.shape
    if rows * columns > _MOST_ENTRIES or not source.Op.clinear:
        return None
    matrix = np.conj([source.Op.rmatvec(row) for row in np.eye(rows, dtype=np.result_type(source.Op.dtype, float))])
    inverse, b = np.linalg.pinv(matrix), np.broadcast_to(np.ravel(source.b), rows)
    is_consistent = np.linalg.norm(matrix @ (inverse @ b) - b) <= 1e-6 * np.linalg.norm(b)
    return Projection(lambda x: x - inverse @ (matrix @ x - b)) if is_consistent else None


def exact_prox(source: Any, name: str, tol: float) -> Any:
    """The function itself if it needs no stand-in or has none. Wrappers are copied, with stand-ins for their parts."""
    source = uncompiled(source)
    kind = stock_kind(source)
    if kind in ("L1Ball", "NuclearBall"):
        project = _into_l1_ball if kind == "L1Ball" else partial(_into_nuclear_ball, source.dims)
        return Projection(partial(project, check_number(source.radius, f"{name}.radius", zero=True)))
    if kind == "AffineSet":
        return _on_to_affine_set(source) or source
    if kind == "TV" and not source.kwargs and source.dims != (0,):
        return TotalVariation(source.dims, source.sigma, tol=_FINER * tol)
    if not kind or not any(map(is_inexact, _parts(source))):
        return source
    wrapper = copy.copy(source)
    if hasattr(source, "ops"):
        wrapper.ops = [exact_prox(part, f"{name}.ops[{k}]", tol) for k, part in enumerate(source.ops)]
    for attribute in vars(source).keys() & {"f", "g"}:
        setattr(wrapper, attribute, exact_prox(getattr(source, attribute), f"{name}.{attribute}", tol))
    return wrapper


def _parts(source: object) -> list[Any]:
    parts = [*getattr(source, "ops", ()), getattr(source, "f", None), getattr(source, "g", None)]
    return [part for part in parts if hasattr(part, "prox")]


def is_inexact(source: object) -> bool:
    """A linear solve that starts from its last result is exact in the limit."""
    source = uncompiled(source)
    is_solve = isinstance(source, pyproximal.L2 | pyproximal.Quadratic) and source.Op is not None
    is_cold = is_solve and not (source.warm or source.Op.explicit)  # type: ignore[attr-defined]
    inherited = {kind.__name__ for kind in type(source).__mro__ if kind.__module__.startswith("pyproximal.")}
    return is_cold or not inherited.isdisjoint(_ITERATIVE) or any(map(is_inexact, _parts(source)))


def follows_a_schedule(source: object) -> bool:
    return callable(getattr(source, "sigma", None)) or any(map(follows_a_schedule, _parts(source)))
