"""A user's operator with its known parts replaced, for any solver."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pylops import LinearOperator

from ..arrays._combination import distance
from ..arrays._vectors import in_precision, norm, seeded_like
from ..typing import Vector
from .recognition._expression import Expression
from .recognition._kinds import PACKAGE, library_of
from .recognition._translation import Translation, is_faster, tolerance_of, unchecked

_Product = Callable[[NDArray], NDArray]
_SINGLE_TOLERANCE = 1e-5
_CACHES = "_translation", "_is_worth_using", "_products"


def _unless_overridden(name: str) -> Callable[..., Any]:
    """PyLops' general method on the compiled products, unless the original has its own, as an FFT has for division."""
    general = getattr(LinearOperator, name)

    def method(self: "CompiledOperator", *arguments: Any, **keywords: Any) -> Any:
        if getattr(type(self.original), name) is general:
            return general(self, *arguments, **keywords)
        return getattr(self.original, name)(*arguments, **keywords)

    return method


class CompiledOperator(LinearOperator):
    """What :func:`compiled` makes of a linear operator. Its attributes are those of ``original``, its own copy of that.

    Stored pickles name this class by its module, so it must not move.
    """

    def __init__(self, original: LinearOperator) -> None:
        names = "dtype", "shape", "clinear", "explicit", "forceflat", "name"
        super().__init__(**{name: getattr(original, name) for name in names})
        # The setters of dims would refuse the plain number that apply_columns leaves there.
        self.__dict__.update(_dims=original.dims, _dimsd=original.dimsd, original=original)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "original" not in vars(self):
            raise AttributeError(name)
        value = getattr(self.original, name)
        if type(value) is np.ndarray and self._is_worth_using:  # the translation would not follow an edit in place
            (value := value.view()).flags.writeable = False
        return value

    def __setattr__(self, name: str, value: object) -> None:
        own = self.__dict__
        if name in own or name.startswith("_") or name not in getattr(own.get("original"), "__dict__", ()):
            return object.__setattr__(self, name, value)
        setattr(self.original, name, value)
        for cache in _CACHES:
            own.pop(cache, None)

    __truediv__, todense, tosparse, eigs = map(_unless_overridden, ("__truediv__", "todense", "tosparse", "eigs"))

    @cached_property
    def _translation(self) -> Translation | None:
        return unchecked(self.original)

    @cached_property
    def _is_worth_using(self) -> bool:
        """Our own operators are compiled already."""
        translation = None if library_of(self.original) == PACKAGE else self._translation
        return translation is not None and is_faster(self.original, translation)

    @cached_property
    def _products(self) -> dict[tuple[bool, np.dtype], _Product | None]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).copy().items() if name not in _CACHES}

    def _product(self, is_adjoint: bool, dtype: np.dtype) -> _Product | None:
        """Each type of input is tried once on both, since PyLops' operators differ in the type that they return."""
        if (key := (is_adjoint, dtype)) not in (products := self._products):
            translation = self._translation if dtype.char in "fdFD" and dtype.isnative else None
            products[key] = translation and self._if_equal(translation[is_adjoint], is_adjoint, dtype)
        return products[key]

    def _if_equal(self, ours: Expression, is_adjoint: bool, dtype: np.dtype) -> _Product | None:
        x = probe(ours.shape[1], dtype)
        try:
            expected = (self.original.rmatvec if is_adjoint else self.original.matvec)(x.copy())
            found = (product := partial(_in_type, ours, expected.dtype))(x)
        except Exception:  # the original will raise it again, for the user's own vector
            return None
        return product if are_alike(found, expected, x, tolerance_of(self.original)) else None

    def _apply(self, x: Vector, is_adjoint: bool) -> Vector:
        if self._is_worth_using and type(x) is np.ndarray and (product := self._product(is_adjoint, x.dtype)):
            return product(x.ravel())
        return (self.original.rmatvec if is_adjoint else self.original.matvec)(x).ravel()

    def _matvec(self, x: Vector) -> Vector:
        return self._apply(x, False)

    def _rmatvec(self, x: Vector) -> Vector:
        return self._apply(x, True)

    def _matmat(self, X: Vector, pool: Any = None) -> Vector:
        return super()._matmat(X, pool) if self._is_worth_using else self.original.matmat(X, pool)

    def _rmatmat(self, X: Vector, pool: Any = None) -> Vector:
        return super()._rmatmat(X, pool) if self._is_worth_using else self.original.rmatmat(X, pool)

    @property
    def uncompiled(self) -> list[str]:
        """The names of the parts that are called as they are. Ours need no translation."""
        dtype = np.result_type(self.dtype, np.float32)
        if not (self._translation and self._product(False, dtype) and self._product(True, dtype)):
            return [type(self.original).__name__] * (library_of(self.original) != PACKAGE)
        return self._translation.unknown

    def __repr__(self) -> str:
        rest = f"; called as they are: {', '.join(self.uncompiled)}" if self.uncompiled else ""
        return f"<{self.shape[0]}x{self.shape[1]} compiled operator with dtype={self.dtype}{rest}>"


def probe(size: int, dtype: np.dtype) -> NDArray:
    """The random vector on which a compiled thing is compared with its original."""
    return seeded_like(np.empty(size * (1 + (dtype.kind == "c")), np.finfo(dtype).dtype), 0).view(dtype)  # type: ignore[no-any-return]


def are_alike(found: NDArray, expected: Vector, x: NDArray, tolerance: float) -> bool:
    """For two results at x. The tolerance is relative, and is raised to suit single precision."""
    if type(expected) is not np.ndarray or expected.shape != found.shape:
        return False
    is_single = np.float32 in (x.real.dtype, expected.real.dtype)
    return distance(found, expected) <= max(tolerance, _SINGLE_TOLERANCE * is_single) * norm(expected)


def _in_type(expression: Expression, dtype: Any, x: NDArray) -> NDArray:
    return as_own_array(expression(in_precision(x, np.finfo(dtype).dtype)), dtype, x)


def as_own_array(result: NDArray, dtype: Any, x: NDArray) -> NDArray:
    """A result of the type that the original returns, which shares no memory with the input x."""
    result = (result if dtype.kind == "c" else result.real).astype(dtype, copy=False)
    return result.copy() if np.may_share_memory(result, x) else result
