"""Explicit matrices, which other translations are made of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._expression import AlongAxis, Expression, RoundedCopies


@dataclass(frozen=True, eq=False)
class Matrix(Expression):
    """A dense or sparse one along the middle axis of an array, whose others have the lengths before and after."""

    entries: Any
    before: int = 1
    after: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.entries.shape
        return self.before * rows * self.after, self.before * columns * self.after

    @cached_property
    def _rounded(self) -> RoundedCopies:
        return RoundedCopies(self.entries)

    def __call__(self, x: NDArray) -> NDArray:
        entries, x = self._rounded.like(x), x.reshape(self.before, -1, self.after)
        if self.after == 1:
            return (entries @ x.ravel() if self.before == 1 else x[..., 0] @ entries.T).ravel()
        return (np.array([entries @ part for part in x]) if scipy.sparse.issparse(entries) else entries @ x).ravel()

    def adjoint(self) -> "Matrix":
        return replace(self, entries=self.entries.T.conj() if self.entries.dtype.kind == "c" else self.entries.T)

    def repeated(self, before: int, after: int) -> "Matrix":
        return replace(self, before=before * self.before, after=self.after * after)

    def _sparse(self) -> AlongAxis:
        return AlongAxis(self.entries, self.after)


@dataclass(frozen=True, eq=False)
class AsComplex(Expression):
    """The identity of an operator that writes to a complex array, whatever it is given."""

    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def __call__(self, x: NDArray) -> NDArray:
        return x.astype(np.result_type(x, np.complex64), copy=False)

    def adjoint(self) -> "AsComplex":
        return self

    def repeated(self, before: int, after: int) -> "AsComplex":
        return AsComplex(before * self.size * after)

    def _sparse(self) -> AlongAxis:
        return AlongAxis(np.eye(1))
