"""Operator norms: known values where there are some, otherwise a seeded Lanczos estimate."""

import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np
from pylops import LinearOperator
from scipy.linalg import eigvalsh_tridiagonal

from ..arrays._combination import combine
from ..arrays._vectors import dot, norm, seeded_like
from ..typing import Vector
from ._differences import largest_eigenvalue
from .recognition._kinds import PACKAGE, is_patched, kind_of, library_of, offered, uncompiled

# The quick ones only judge given steps. With a dot test and a product's, they cost no operator over ten pairs.
_SAFE_STEPS, QUICK_STEPS, QUICK_PRODUCT_STEPS, _POWER_STEPS = 40, 5, 3, 5
_SMALL_MATRIX = 40_000  # entries, whose singular values cost less than a safe estimate
_MARGIN = 1.01  # Lanczos approaches from below; on difference operators 40 steps leave under 0.1%

Map = Callable[[Vector], Vector]


def known_norm(Op: LinearOperator, stated: bool = True) -> float | None:
    """The norm of one of our operators, of a stock one with a formula, or with ``stated`` of any that states it."""
    Op = uncompiled(Op)
    value = offered(Op, "norm")
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and (stated or library_of(Op) == PACKAGE):
        return float(value) if 0 <= float(value) < math.inf else None
    if library_of(Op) not in ("pylops", "pylops_mpi") or is_patched(Op):
        return None
    kind = type(Op).__name__.removeprefix("MPI")
    if kind == "Identity":
        return 1.0
    if kind == "Diagonal":
        return float(abs(Op.diag).max())
    if kind in ("FirstDerivative", "Gradient"):
        return _derivative_norm(Op, Op.dims if kind == "Gradient" else [Op.dims[getattr(Op, "axis", 0)]])
    if kind in ("_ScaledLinearOperator", "_AdjointLinearOperator") and hasattr(Op, "args"):
        inner, *factor = Op.args
        value = known_norm(inner, stated)
        return None if value is None else value * float(abs(math.prod(factor)))
    return None


def _derivative_norm(Op: LinearOperator, lengths: Sequence[int]) -> float | None:
    stride = 1 if Op.kind in ("forward", "backward") else 2  # centred, it is a forward one of every other sample
    if stride == 2 and (Op.edge or getattr(Op, "order", 3) != 3):
        return None
    pairs = zip(lengths, np.broadcast_to(Op.sampling, len(lengths)), strict=True)
    return math.sqrt(sum(largest_eigenvalue(-(-n // stride)) / (stride * h) ** 2 for n, h in pairs))


class NormEstimate:
    """A norm that is worked out on demand: from above to choose steps by, from below to judge given ones by."""

    def __init__(self, matvec: Map, rmatvec: Map, like: Vector, quick: int = QUICK_STEPS) -> None:
        self._operator, self._steps, self._value, self._quick = (matvec, rmatvec, like), 0, 0.0, quick

    def __call__(self, safe: bool) -> float:
        steps = _SAFE_STEPS if safe else self._quick
        if steps > self._steps:
            self._steps, self._value = steps, lanczos(*self._operator, steps)
        return self._value * (_MARGIN if safe else 1.0)


def lanczos(matvec: Map, rmatvec: Map, like: Vector, steps: int) -> float:
    """Estimate a norm by Lanczos bidiagonalisation, from a start that is the same in every run."""
    v = seeded_like(like, seed=0)
    v, u, beta = combine((1 / norm(v), v)), None, 0.0
    entries: list[float] = []
    for _ in range(steps):
        u = combine(matvec(v), (-beta, u))
        entries.append(alpha := norm(u))
        if not alpha > 1e-6 * max(entries):
            break
        u = combine((1 / alpha, u))
        v = combine(rmatvec(u), (-alpha, v))
        entries.append(beta := norm(v))
        if not beta > 1e-6 * max(entries):
            break
        v = combine((1 / beta, v))
    if not np.isfinite(entries).all():
        return math.nan
    # The singular values of the bidiagonal matrix are the eigenvalues of this tridiagonal one.
    return float(eigvalsh_tridiagonal(np.zeros(len(entries) + 1), np.array(entries))[-1])


def norm_from_below(matvec: Map, rmatvec: Map, like: Vector) -> float:
    """The largest gain met in a few power iterations. Unlike Lanczos' value it holds for a wrong adjoint too."""
    v, gain = seeded_like(like, seed=0), 0.0
    for _ in range(_POWER_STEPS):
        if not 0 < (size := norm(v)) < math.inf:
            break
        u = matvec(combine((1 / size, v)))
        gain = max(gain, norm(u))
        v = rmatvec(combine((1 / (gain or 1), u)))
    return gain


def adjoint_mismatch(matvec: Map, rmatvec: Map, like: Vector) -> float:
    """The relative error of ``<A x, y> = <x, A.H y>``, at y = A x so that neither side is small by chance."""
    x = seeded_like(like, seed=1)
    y = matvec(x)
    left, right = dot(y, y), dot(x, rmatvec(y))
    return abs(left - right) / (max(left, abs(right)) or 1.0)


def small_matrix_norm(Op: LinearOperator) -> float | None:
    if kind_of(Op) != "MatrixMult" or type(Op.A) is not np.ndarray or Op.A.size > _SMALL_MATRIX:
        return None
    return float(np.linalg.norm(Op.A, 2)) if np.isfinite(Op.A).all() else None
