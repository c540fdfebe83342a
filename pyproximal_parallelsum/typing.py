"""The types of the public arguments."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike, NDArray

__all__ = [
    "Axes",
    "Boundary",
    "Bounds",
    "Differentiable",
    "LossName",
    "Model",
    "Operator",
    "Proximable",
    "Smooth",
    "Step",
    "Term",
    "Weight",
]

#: An array of NumPy, CuPy, JAX or pylops-mpi, which share no base class and few methods. ``None`` is a zero vector.
Vector: TypeAlias = Any


class Proximable(Protocol):
    """A function with a prox, such as a ``pyproximal.ProxOperator``."""

    def prox(self, x: Vector, tau: float, /) -> Vector: ...


class Differentiable(Protocol):
    """A function with a gradient."""

    def grad(self, x: Vector, /) -> Vector: ...


class Operator(Protocol):
    """A linear operator with its adjoint, such as one of PyLops or SciPy."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def matvec(self, x: Vector, /) -> Vector: ...

    def rmatvec(self, y: Vector, /) -> Vector: ...


class SparseMatrix(Protocol):
    def tocsr(self) -> object: ...


class ParallelSumLike(Protocol):
    @property
    def proxl(self) -> Proximable | None: ...


class Named(Protocol):
    """A solver's function, which stands for its name."""

    __name__: str


OperatorLike: TypeAlias = Operator | SparseMatrix | ArrayLike
#: One function for a term, or several.
Proxes: TypeAlias = Proximable | Sequence[Proximable | None] | None
Operators: TypeAlias = OperatorLike | Sequence[OperatorLike | None] | None
#: A smooth function, or a monotone map as a callable or an operator.
Smooth: TypeAlias = Differentiable | Callable[[Vector], Vector] | OperatorLike
#: A summand of the objective: a function, a function behind an operator, or a ``ParallelSum``.
Term: TypeAlias = Proximable | tuple[Proximable, OperatorLike | None] | ParallelSumLike
Numbers: TypeAlias = float | Sequence[float] | NDArray
#: A step size, a schedule, a ``pylops.Diagonal``, or one for each term. ``None`` is chosen automatically.
Step: TypeAlias = Numbers | Operator | Sequence[float | Operator] | None
#: One number for "tv", and a pair for the other models.
Weight: TypeAlias = Numbers
Bounds: TypeAlias = Sequence[float | None] | NDArray | None
Dims: TypeAlias = int | Sequence[int]
Axes: TypeAlias = int | Sequence[int] | None
Model: TypeAlias = Literal["ic", "ictv", "mic", "tgv", "tv"]
Boundary: TypeAlias = Literal["reflect", "periodic", "zero", "unknown"]
EngineName: TypeAlias = Literal["auto", "fused", "generic"]
LossName: TypeAlias = Literal["l2", "l1", "huber", "poisson"]
SolverName: TypeAlias = Literal[
    "auto", "fused", "spectral", "FusedPrimalDual", "SpectralADMM",
    "FB_BH", "RelaxedFB", "FBF_BH", "FBHF", "SimplifiedPDFB", "CondatVu", "PDFP", "PD3O", "DFBS",
]  # fmt: skip
