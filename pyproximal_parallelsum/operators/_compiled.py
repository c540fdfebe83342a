"""A user's operator with its known parts replaced, for any solver."""

import warnings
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
from .recognition._translation import Translation, tolerance_of, unchecked

_Product = Callable[[NDArray], NDArray]
_SINGLE_TOLERANCE = 1e-5


class CompiledOperator(LinearOperator):
    """What :func:`compiled` makes of a linear operator. ``original`` is its own copy of that."""

    def __init__(self, original: LinearOperator) -> None:
        self.original = original
        shared = {name: getattr(original, name) for name in ("dtype", "dims", "dimsd", "clinear", "forceflat", "name")}
        super().__init__(**shared, explicit=original.explicit)
        if original.explicit:
            self.A = original.A

    @cached_property
    def _translation(self) -> Translation | None:
        return unchecked(self.original)

    @cached_property
    def _products(self) -> dict[tuple[bool, np.dtype], _Product | None]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_translation", "_products")}

    def _product(self, is_adjoint: bool, dtype: np.dtype) -> _Product | None:
        """Each type of input is tried once on both, since PyLops' operators differ in the type that they return."""
        if (key := (is_adjoint, dtype)) not in self._products:
            translation = self._translation if dtype.char in "fdFD" and dtype.isnative else None
            self._products[key] = translation and self._if_equal(translation[is_adjoint], is_adjoint, dtype)
        return self._products[key]

    def _if_equal(self, ours: Expression, is_adjoint: bool, dtype: np.dtype) -> _Product | None:
        x = seeded_like(np.empty(ours.shape[1] * (1 + (dtype.kind == "c")), np.finfo(dtype).dtype), 0).view(dtype)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
                expected = np.ravel((self.original.rmatvec if is_adjoint else self.original.matvec)(x.copy()))
                found = (product := partial(_in_type, ours, expected.dtype))(x)
        except Exception:  # the original will raise it again, for the user's own vector
            return None
        is_single = np.float32 in (x.real.dtype, expected.real.dtype)
        tolerance = max(tolerance_of(self.original), _SINGLE_TOLERANCE * is_single)
        return product if distance(found, expected) <= tolerance * norm(expected) else None

    def _apply(self, x: Vector, is_adjoint: bool) -> Vector:
        if type(x) is np.ndarray and (product := self._product(is_adjoint, x.dtype)):
            return product(x.ravel())
        return (self.original.rmatvec if is_adjoint else self.original.matvec)(x).ravel()

    def _matvec(self, x: Vector) -> Vector:
        return self._apply(x, False)

    def _rmatvec(self, x: Vector) -> Vector:
        return self._apply(x, True)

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


def _in_type(expression: Expression, dtype: Any, x: NDArray) -> NDArray:
    return as_own_array(expression(in_precision(x, np.finfo(dtype).dtype)), dtype, x)


def as_own_array(result: NDArray, dtype: Any, x: NDArray) -> NDArray:
    """A result of the type that the original returns, which shares no memory with the input x."""
    result = (result if dtype.kind == "c" else result.real).astype(dtype, copy=False)
    return result.copy() if np.may_share_memory(result, x) else result
