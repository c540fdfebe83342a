"""The recognition of operators and functions, for any solver."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pylops
from numpy.typing import NDArray
from pylops import LinearOperator
from pyproximal import ProxOperator

from ..arrays._vectors import is_distributed
from ..functions._adapters import as_proximable, stock_kind
from ..functions._exact_solves import resolvent_of
from ..functions._function import Function
from ..operators._compiled import CompiledOperator, as_own_array
from ..operators._linear import as_operator
from ..routes._exact_proxes import exact_prox
from ..typing import Vector

_Thing = TypeVar("_Thing")
_Prox = Callable[[NDArray, float], NDArray]
_KNOWN = {"Box", "L1", "L21", "L2", "Nuclear", "EuclideanBall", "_Simplex", "_Simplex_numba"}
_PROJECTIONS = {"L1Ball", "NuclearBall"}


def compiled(thing: LinearOperator | ProxOperator) -> Any:
    """Return a faster copy of a linear operator or a function, for any solver of PyLops or pyproximal.

    Parameters
    ----------
    thing : pylops.LinearOperator or pyproximal.ProxOperator
        It is copied, so later changes to it are not followed. A matrix is taken as a ``pylops.MatrixMult``.

    Returns
    -------
    pylops.LinearOperator or pyproximal.ProxOperator
        It has the shapes, types and values of ``thing``, to rounding, and can be pickled. What is not known is called
        as it is, and its ``repr`` names those parts. See :doc:`/sparse`.

    Notes
    -----
    Some of pyproximal's proxes iterate. Where the exact one is known it takes their place: for ``L1Ball``,
    ``NuclearBall`` and ``Simplex``, and for ``L2`` behind samples of an orthogonal transform or a periodic blur.

    Examples
    --------
    >>> import numpy as np, pylops, pyproximal_parallelsum as pps
    >>> Op = pps.compiled(pylops.Flip(4) @ pylops.FirstDerivative(4, kind="forward"))
    >>> Op
    <4x4 compiled operator with dtype=float64; called as they are: Flip>
    >>> Op @ np.arange(4.0) ** 2
    array([0., 5., 3., 1.])
    """
    if isinstance(thing, CompiledOperator | CompiledProx):
        return _snapshot(thing)
    if is_distributed(thing):
        raise TypeError("thing is distributed: compile the operator of each rank, before pylops-mpi wraps it")
    if isinstance(thing, ProxOperator):
        return CompiledProx(_snapshot(thing))
    if not (hasattr(thing, "matvec") or getattr(thing, "ndim", 0) == 2) or isinstance(thing, type):
        raise TypeError(f"thing must be a LinearOperator or a ProxOperator, not {thing!r:.200}")
    return CompiledOperator(pylops.aslinearoperator(_snapshot(as_operator(thing, "thing"))))


def _snapshot(thing: _Thing) -> _Thing:
    try:
        return copy.deepcopy(thing)
    except (TypeError, NotImplementedError, RecursionError):  # it holds a pool of workers, or a plan of FFTW
        return copy.copy(thing)


class CompiledProx(ProxOperator):
    """What :func:`compiled` makes of a function. Its parameters are read from, and written to, its own copy of that."""

    def __init__(self, original: ProxOperator) -> None:
        for name, value in [*vars(original).items()]:
            setattr(original, name, _with_compiled_parts(value))
        self.__dict__.update(original=original, _proxes={})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "original" not in vars(self):
            raise AttributeError(name)
        return getattr(self.original, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.original, name, value)
        self._proxes.clear()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_proxes": {}}

    def _own_prox(self, like: NDArray) -> _Prox | None:
        source, kind = self.original, stock_kind(self.original)
        if kind in _PROJECTIONS:
            return exact_prox(source, "thing", 0.0).prox  # type: ignore[no-any-return]
        if kind not in _KNOWN or callable(getattr(source, "sigma", None)):
            return None
        function = as_proximable(source, "thing", like)
        return function.prox if source.Op is None else _solve_exactly(function)

    def _prox_for(self, x: Vector, tau: Vector) -> _Prox | None:
        """The type of the result is that of the original's, whose parameters may be in another precision."""
        if type(x) is not np.ndarray or x.ndim != 1 or x.dtype.char not in "fdFD" or np.ndim(tau) or not tau > 0:
            return None
        if (key := (x.size, x.dtype, type(tau))) not in self._proxes:
            if stock_kind(source := self.original) == "L2" and source.Op is not None:  # its own prox is a long solve
                dtype = np.result_type(x, source.Op.dtype, *([] if source.b is None else [source.b]))
            else:
                dtype = copy.copy(source).prox(x.copy(), tau).dtype
            prox = self._own_prox(np.zeros(x.size, np.result_type(x, dtype)))
            self._proxes[key] = prox and (lambda x, tau: _in_type(prox, dtype, x, tau))
        return self._proxes[key]  # type: ignore[no-any-return]

    def __call__(self, x: Vector, *arguments: Any, **keywords: Any) -> Any:
        return self.original(x, *arguments, **keywords)

    def grad(self, x: Vector) -> Vector:
        return self.original.grad(x)

    def prox(self, x: Vector, tau: Vector, **keywords: Any) -> Vector:
        prox = None if keywords else self._prox_for(x, tau)
        return prox(x, tau) if prox else self.original.prox(x, tau, **keywords)

    def proxdual(self, x: Vector, tau: Vector, **keywords: Any) -> Vector:
        if type(self.original).proxdual is ProxOperator.proxdual and stock_kind(self.original) and np.all(tau > 0):
            return x - tau * self.prox(x / tau, 1 / tau, **keywords)
        return self.original.proxdual(x, tau, **keywords)

    @property
    def uncompiled(self) -> list[str]:
        """The names of the parts that are called as they are."""
        source, kind = self.original, stock_kind(self.original)
        parts = [part for value in vars(source).values() for part in (value if isinstance(value, list) else [value])]
        inner = [name for part in parts for name in getattr(part, "uncompiled", ())]
        if kind == "L2" and source.Op is not None:
            exact = self._own_prox(np.zeros(source.Op.shape[1], np.result_type(source.Op.dtype, np.float32)))
            return inner + ["the linear solve of L2"] * (not exact)
        is_wrapper = kind and any(isinstance(part, CompiledProx) for part in parts)
        is_known = kind in _KNOWN | _PROJECTIONS and not callable(getattr(source, "sigma", None))
        return inner + [type(source).__name__] * (not (is_known or is_wrapper))

    def __repr__(self) -> str:
        rest = f"; called as they are: {', '.join(dict.fromkeys(self.uncompiled))}" if self.uncompiled else ""
        return f"<compiled {type(self.original).__name__}{rest}>"


def _with_compiled_parts(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_with_compiled_parts, value)]
    if isinstance(value, LinearOperator) and not isinstance(value, CompiledOperator) and not value.explicit:
        return value if isinstance(value, pylops.Restriction) else CompiledOperator(value)
    return CompiledProx(value) if isinstance(value, ProxOperator) and not isinstance(value, CompiledProx) else value


def _solve_exactly(function: Function) -> _Prox | None:
    form = function.as_fidelity()
    assert form and form.Op
    Op, resolvent = form.Op, resolvent_of(form.Op)

    def prox(x: NDArray, tau: float) -> NDArray:
        assert resolvent
        x, step = x if form.tilt is None else x - tau * form.tilt, tau * form.weight
        return x - step * resolvent(Op.rmatvec(Op.matvec(x) - form.data), step)

    return prox if resolvent else None


def _in_type(prox: _Prox, dtype: np.dtype, x: NDArray, tau: float) -> NDArray:
    return as_own_array(prox(x.astype(np.result_type(x, dtype), copy=False), float(tau)), dtype, x)
