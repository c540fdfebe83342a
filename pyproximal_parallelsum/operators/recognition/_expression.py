"""Linear maps of flat NumPy vectors, and the ways to build one from others.

A map keeps the precision of its argument, and never changes it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from pylops import LinearOperator

from ...arrays._vectors import in_precision, precision_of
from ._kinds import kind_of

Sparse: TypeAlias = Any  # one of SciPy's arrays, stored by columns
MOST_ENTRIES = 1 << 24  # of a sparse matrix that is made: 200 MB


class Unknown(Exception):
    """An operator has no translation."""


class RoundedCopies:
    """An operator's values in each precision that it has been applied in."""

    def __init__(self, values: Any) -> None:
        self._values, self._copies = values, dict[np.dtype, Any]()

    def like(self, x: NDArray) -> Any:
        if (precision := precision_of(x)) not in self._copies:
            self._copies[precision] = in_precision(self._values, precision)
        return self._copies[precision]


class AlongAxis(NamedTuple):
    """A sparse matrix along the middle axis of an array, whose last axis has the length ``after``."""

    matrix: Sparse
    after: int = 1


class Expression(ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __call__(self, x: NDArray) -> NDArray: ...

    @abstractmethod
    def adjoint(self) -> "Expression": ...

    def scaled(self, factor: complex) -> "Expression":
        scaling = Diagonal((min(self.shape),), np.array(factor))
        return product(scaling, self) if self.shape[0] <= self.shape[1] else product(self, scaling)

    def repeated(self, before: int, after: int) -> "Expression":
        """The Kronecker product with an identity on each side."""
        raise Unknown

    def _sparse(self) -> AlongAxis:
        raise Unknown

    @cached_property
    def _entries(self) -> AlongAxis:
        matrix, after = self._sparse()
        return AlongAxis(scipy.sparse.csc_array(matrix), after)

    def times(self, columns: Sparse) -> Sparse:
        """Its product with a sparse matrix, in which entries may repeat.

        It raises ``Unknown`` if its own entries are not known, or the result would be too large.
        """
        matrix, after = self._entries
        lines, places = np.divmod(columns.indices, after)
        blocks, indices = np.divmod(lines, matrix.shape[1])
        counts = matrix.indptr[indices + 1] - matrix.indptr[indices]
        if counts.sum() > MOST_ENTRIES:
            raise Unknown
        picked = matrix[:, indices]
        rows = after * picked.indices.astype(int) + np.repeat(blocks * (matrix.shape[0] * after) + places, counts)
        values = picked.data if (columns.data == 1).all() else picked.data * np.repeat(columns.data, counts)
        return scipy.sparse.csc_array((values, rows, picked.indptr[columns.indptr]), (self.shape[0], columns.shape[1]))

    def leaves(self) -> Iterator["Expression"]:
        yield self

    @property
    def is_faster(self) -> bool:
        """Whether this leaf is reason enough to call a translation in the place of PyLops' own products."""
        return not isinstance(self, Opaque | Diagonal | Selection)

    @cached_property
    def unknown(self) -> list[str]:
        return [*{type(leaf.Op).__name__: None for leaf in self.leaves() if isinstance(leaf, Opaque)}]


class Accumulating(Expression):
    """A real map that can write or add its result to a part of a longer vector."""

    @abstractmethod
    def write(self, out: NDArray, x: NDArray, add: bool) -> None: ...

    def __call__(self, x: NDArray) -> NDArray:
        self.write(out := np.empty(self.shape[0], x.dtype), x, False)
        return out


@dataclass(frozen=True, eq=False)
class Opaque(Expression):
    """An operator that is called as it is. If it holds a user's code, it sees and returns only copies."""

    Op: LinearOperator
    is_shielded: bool
    is_adjoint: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(int, self.Op.shape)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    def __call__(self, x: NDArray) -> NDArray:
        method = self.Op.rmatvec if self.is_adjoint else self.Op.matvec
        result = np.array(method(x.copy())) if self.is_shielded else np.asarray(method(x))  # it may be JAX's
        return in_precision(result.ravel(), precision_of(x))

    def adjoint(self) -> "Opaque":
        return replace(self, is_adjoint=not self.is_adjoint)

    def _sparse(self) -> AlongAxis:
        if kind_of(self.Op) != "MatrixMult" or not scipy.sparse.issparse(self.Op.A):
            raise Unknown
        matrix = self.Op.A.conj().T if self.is_adjoint else self.Op.A
        return AlongAxis(matrix, self.shape[1] // matrix.shape[1])


@dataclass(frozen=True, eq=False)
class Diagonal(Expression):
    """``values`` broadcast to ``dims``."""

    dims: tuple[int, ...]
    values: NDArray

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dims), math.prod(self.dims)

    @property
    def number(self) -> complex | None:
        """Its value, if it is a multiple of the identity."""
        return self.values.item() if self.values.size == 1 else None

    @cached_property
    def _rounded(self) -> RoundedCopies:
        return RoundedCopies(self.values)

    def __call__(self, x: NDArray) -> NDArray:
        return (self._rounded.like(x) * x.reshape(self.dims)).ravel()

    def adjoint(self) -> "Diagonal":
        return replace(self, values=self.values.conj()) if np.iscomplexobj(self.values) else self

    def scaled(self, factor: complex) -> "Diagonal":
        return replace(self, values=np.asarray(factor * self.values))

    def repeated(self, before: int, after: int) -> "Diagonal":
        return Diagonal((before, *self.dims, after), self.values[..., None])

    def _sparse(self) -> AlongAxis:
        return AlongAxis(scipy.sparse.diags_array(np.broadcast_to(self.values, self.dims).ravel()))


@dataclass(frozen=True, eq=False)
class Selection(Accumulating):
    """Some entries of an array of shape ``dims``: a window, or a list of indices along one axis."""

    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    index: tuple[slice | NDArray, ...]
    has_repeats: bool = False
    is_adjoint: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = math.prod(self.dimsd), math.prod(self.dims)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    def __call__(self, x: NDArray) -> NDArray:
        if not self.is_adjoint:
            x, last = x.reshape(self.dims), self.index[-1]
            return (x[self.index] if isinstance(last, slice) else x.take(last, len(self.index) - 1)).ravel()
        return super().__call__(x)

    def write(self, out: NDArray, x: NDArray, add: bool) -> None:
        if not add:
            out[...] = 0 if self.is_adjoint else self(x)
        elif not self.is_adjoint:
            out += self(x)
        if self.is_adjoint and self.has_repeats:
            np.add.at(out.reshape(self.dims), self.index, x.reshape(self.dimsd))  # type: ignore[arg-type]
        elif self.is_adjoint and add:
            out.reshape(self.dims)[self.index] += x.reshape(self.dimsd)
        elif self.is_adjoint:
            out.reshape(self.dims)[self.index] = x.reshape(self.dimsd)

    def adjoint(self) -> "Selection":
        return replace(self, is_adjoint=not self.is_adjoint)

    def repeated(self, before: int, after: int) -> "Selection":
        dims, dimsd = ((before, *shape, after) for shape in (self.dims, self.dimsd))
        return replace(self, dims=dims, dimsd=dimsd, index=(slice(None), *self.index))

    def _sparse(self) -> AlongAxis:
        picked = np.arange(math.prod(self.dims)).reshape(self.dims)[self.index].ravel()
        entries = np.ones(len(picked)), picked, np.arange(len(picked) + 1)
        adjoint = scipy.sparse.csc_array(entries, (math.prod(self.dims), len(picked)))
        return AlongAxis(adjoint if self.is_adjoint else adjoint.T)


@dataclass(frozen=True, eq=False)
class Product(Expression):
    factors: Sequence[Expression]

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors[0].shape[0], self.factors[-1].shape[1]

    def __call__(self, x: NDArray) -> NDArray:
        return reduce(lambda vector, factor: factor(vector), reversed(self.factors), x)

    def adjoint(self) -> "Product":
        return Product([factor.adjoint() for factor in reversed(self.factors)])

    def repeated(self, before: int, after: int) -> "Product":
        return Product([factor.repeated(before, after) for factor in self.factors])

    def times(self, columns: Sparse) -> Sparse:
        return reduce(lambda matrix, factor: factor.times(matrix), reversed(self.factors), columns)

    def leaves(self) -> Iterator[Expression]:
        return (leaf for factor in self.factors for leaf in factor.leaves())


def product(*factors: Expression) -> Expression:
    flat = [f for factor in factors for f in (factor.factors if isinstance(factor, Product) else [factor])]
    needed = [factor for factor in flat if not (isinstance(factor, Diagonal) and factor.number == 1)] or flat[:1]
    return needed[0] if len(needed) == 1 else Product(needed)


class Block(NamedTuple):
    """A map, and where its output and its input start."""

    row: int
    column: int
    part: Expression


class Blocks(Expression):
    """A block matrix, which covers stacks and sums. Blocks that overlap add up."""

    def __init__(self, shape: tuple[int, int], blocks: Sequence[Block]) -> None:
        self._shape = shape
        self.blocks: list[Block] = [
            Block(row + inner.row, column + inner.column, inner.part)
            for row, column, part in blocks
            for inner in blocks_of(part)
        ]
        spans = [(row, row + part.shape[0]) for row, _, part in self.blocks]
        # Where the blocks' rows tile the output, the first in each place need not add to zeros.
        starts, stops = zip(*sorted(set(spans)), strict=True)
        self._is_tiled = (*starts, shape[0]) == (0, *stops)
        firsts = {span: k for k, span in reversed([*enumerate(spans)])}
        self._adds = [not self._is_tiled or firsts[span] < k for k, span in enumerate(spans)]

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def __call__(self, x: NDArray) -> NDArray:
        out = np.empty(0, precision_of(x))
        for (row, column, part), add in zip(self.blocks, self._adds, strict=True):
            piece = x[column : column + part.shape[1]]
            value = piece if isinstance(part, Accumulating) else part(piece)
            dtype = np.result_type(out, value)  # only a block's result shows whether it is complex
            if not out.size:
                out = (np.empty if self._is_tiled else np.zeros)(self.shape[0], dtype)
            elif out.dtype != dtype:
                with np.errstate(invalid="ignore"):  # in rows that are still to be written
                    out = out.astype(dtype)
            target = out[row : row + part.shape[0]]
            if isinstance(part, Accumulating):
                part.write(target, value.astype(dtype, copy=False), add)
            elif add:
                target += value
            else:
                target[...] = value
        return out

    def adjoint(self) -> "Blocks":
        return Blocks(self.shape[::-1], [Block(column, row, part.adjoint()) for row, column, part in self.blocks])

    def scaled(self, factor: complex) -> "Blocks":
        return Blocks(self.shape, [Block(row, column, part.scaled(factor)) for row, column, part in self.blocks])

    def repeated(self, before: int, after: int) -> "Blocks":
        rows, columns = (after * length for length in self.shape)
        widened = [Block(after * row, after * column, part.repeated(1, after)) for row, column, part in self.blocks]
        one = Blocks((rows, columns), widened)
        return Blocks((before * rows, before * columns), [Block(k * rows, k * columns, one) for k in range(before)])

    def times(self, columns: Sparse) -> Sparse:
        total, by_rows = scipy.sparse.csc_array((self.shape[0], columns.shape[1])), columns.tocsr()
        for row, column, part in self.blocks:
            piece = part.times(by_rows[column : column + part.shape[1]].tocsc())
            total = total + scipy.sparse.csc_array((piece.data, piece.indices + row, piece.indptr), total.shape)
        return total

    def leaves(self) -> Iterator[Expression]:
        return (leaf for block in self.blocks for leaf in block.part.leaves())


def blocks_of(expression: Expression) -> list[Block]:
    return expression.blocks if isinstance(expression, Blocks) else [Block(0, 0, expression)]


def joined(parts: Sequence[Expression], down: bool, across: bool) -> Blocks:
    """A stack of parts that each start below the last, beside it, or both. With neither it is their sum."""
    rows, columns = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0).T.tolist()
    shape = rows[-1 if down else 1], columns[-1 if across else 1]
    return Blocks(shape, [Block(down * rows[k], across * columns[k], part) for k, part in enumerate(parts)])
