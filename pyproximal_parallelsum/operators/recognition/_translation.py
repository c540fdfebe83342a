"""From an operator to its expression. Only exact library types are trusted, and the result is checked."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from pylops import LinearOperator

from ...arrays._combination import distance
from ...arrays._pool import run_all
from ...arrays._threads import split
from ...arrays._vectors import is_complex, norm
from .._differences import BackwardDifference, FirstDifference, SecondDifference, SymmetrizedGradient, sample_matrix
from ._banded import Banded
from ._encoding import with_encodings
from ._expression import Block, Blocks, Diagonal, Expression, Opaque, Selection, Unknown, joined, product
from ._filters import Filter
from ._fourier import Fourier, Norm
from ._kinds import is_patched, is_well_behaved, kind_of, uncompiled
from ._spread import spread
from ._wavelets import wavelet_transform
from ._windows import blending, typed_like, windowed

_NORMS: dict[str, Norm] = {"ORTHO": "ortho", "NONE": "backward", "ONE_OVER_N": "forward"}
_TRANSFORMS = [f"_FFT{axes}_{engine}" for axes in ("", "2D", "ND") for engine in ("numpy", "scipy")]
_WINDOWED = ["Patch2D", "Patch3D", "Sliding1D", "Sliding2D", "Sliding3D"]
_STENCILS = FirstDifference, SecondDifference, BackwardDifference, SymmetrizedGradient
# What a user may change in an operator between two iterations, and the attributes that lead to its parts.
_PARAMETERS, _PARTS = (
    ("diag", "h", "hstar", "iava", "sampling", "edge", "table", "dtable", "taps"),
    ("Op", "Op1", "Op2", "ops", "args"),
)
# Of the check. An operator of single precision rounds its results to that.
_TOLERANCES = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 1e-5}
_PERIOD = 8191  # of the random vector: a prime, which lines up with no axis


class Translation(NamedTuple):
    forward: Expression
    adjoint: Expression

    @property
    def unknown(self) -> list[str]:
        """The names of the parts that are called as they are."""
        return self.forward.unknown


def is_stencil(Op: object) -> bool:
    """Whether it is one of our differences, with its own products."""
    return type(Op) in _STENCILS and not is_patched(Op)


def unchecked(Op: LinearOperator) -> Translation | None:
    """``None`` if no part is known."""
    forward = _expression(Op)
    if all(isinstance(leaf, Opaque) or getattr(leaf, "number", None) is not None for leaf in forward.leaves()):
        return None
    forward = with_encodings(forward)
    return Translation(forward, forward.adjoint())


def is_faster(Op: LinearOperator, translation: Translation) -> bool:
    """PyLops is as fast at weights and samples, except that it pads and forms Kronecker products slowly."""
    is_slow = any(kind_of(part) in ("Kronecker", "Pad") for part in _tree(Op))
    return is_slow or any(leaf.is_faster for leaf in translation.forward.leaves())


def translate(Op: LinearOperator, takes_complex: bool) -> Translation | None:
    """``None`` also if the translation and the operator differ on random vectors."""
    translation = unchecked(Op)
    return translation if translation and (is_stencil(Op) or _agrees(Op, translation, takes_complex)) else None


def tolerance_of(Op: LinearOperator) -> float:
    """That of a comparison with its products."""
    dtypes = (np.result_type(getattr(part, "dtype", None), np.float16) for part in _tree(Op) if hasattr(part, "matvec"))
    return max(_TOLERANCES.get(np.finfo(dtype).dtype, 0.0) for dtype in dtypes)


def parameters(Op: object) -> list[tuple[object, str]]:
    """The attributes that a translation has read, with their owners."""
    return [(part, name) for part in _tree(Op) if kind_of(part) for name in _PARAMETERS + _PARTS if name in vars(part)]


def check_indices(Op: object, name: str) -> None:
    """SciPy does not check those of a matrix that is made from its three arrays, and no kernel does."""
    for matrix in (part.A if kind_of(part) == "MatrixMult" else part for part in _tree(Op)):
        if scipy.sparse.issparse(matrix) and matrix.format in ("csr", "csc"):
            used, length = matrix.indices[: matrix.nnz], matrix.shape[-1 if matrix.format == "csr" else 0]
            if (np.diff(matrix.indptr) < 0).any() or (used.size and not 0 <= used.min() <= used.max() < length):
                raise ValueError(f"{name} has a sparse matrix whose indices do not fit its shape, {matrix.shape}")


def _tree(Op: object) -> list[Any]:
    parts = [Op]
    for part in parts:
        for value in (vars(part)[name] for name in _PARTS if name in vars(part)) if kind_of(part) else ():
            parts += value if isinstance(value, list | tuple) else [value]
    return parts


def _operands(Op: Any) -> list[Expression]:
    """Those of a sum or a product, which PyLops nests two by two."""
    operands, parts = [], [Op]
    while parts:
        if kind_of(part := parts.pop()) == kind_of(Op):
            parts += reversed(part.args)
        elif kind_of(part) == "LinearOperator" and kind_of(vars(part).get("Op")) == kind_of(Op):
            parts.append(part.Op)
        else:
            operands.append(_expression(part))
    return operands


def _agrees(Op: LinearOperator, translation: Translation, takes_complex: bool) -> bool:
    tolerance = tolerance_of(Op)
    values = np.random.default_rng(0).uniform(-1, 1, 2 * _PERIOD)
    probe, verdicts = np.resize(values.view(complex) if takes_complex else values[::2], max(Op.shape)), list[bool]()

    def compare(first: int, last: int) -> None:
        for original, ours in [*zip((Op.matvec, Op.rmatvec), translation, strict=True)][first:last]:
            x = probe[: ours.shape[1]]
            found, expected = ours(x), np.ravel(original(x.copy() if translation.unknown else x))
            is_near = distance(found, expected) <= tolerance * norm(expected)
            verdicts.append(is_near and is_complex(found) == is_complex(expected))

    try:
        # PyLops' two products take as long as thirty fused iterations. A user's own code gets no second thread.
        run_all(compare, split(2, 1 if translation.unknown else 2))
    except Exception:  # the operator's own products will raise it again, with the usual advice
        return False
    return all(verdicts)


def _expression(Op: Any) -> Expression:
    Op = uncompiled(Op)
    rule = _stencil if is_stencil(Op) else _RULES.get(kind_of(Op))
    has_own_workers = getattr(Op, "nproc", 1) != 1 or getattr(Op, "inoutengine", None) is not None
    if rule and not has_own_workers:
        with suppress(Unknown, AttributeError, IndexError, TypeError, ValueError):  # as from another version of PyLops
            return rule(Op)
    return Opaque(Op, not is_well_behaved(Op))


def _numpy(array: object) -> NDArray:
    if type(array) is not np.ndarray:
        raise Unknown
    return array


def _floats(array: object) -> NDArray:
    return _numpy(array).astype(np.result_type(_numpy(array), float))


def _shape(dims: Any) -> tuple[int, ...]:
    return tuple(map(int, dims))


def _stencil(Op: Any) -> Expression:
    size, order = int(np.prod(Op.grid)), 2 if type(Op) is SecondDifference else 1
    kind = {FirstDifference: "forward", SecondDifference: "second"}.get(type(Op), "backward")
    along = [
        Banded.along(Op.grid, axis, 1, lambda n: sample_matrix(kind, n)).scaled(h**-order)
        for axis, h in zip(Op.axes, Op.spacing, strict=True)
    ]
    if type(Op) is not SymmetrizedGradient:
        return joined(along, down=True, across=type(Op) is BackwardDifference)
    entries = [(a * len(along) + b, i, j) for a, b in np.ndindex(len(along), len(along)) for i, j in ((a, b), (b, a))]
    return Blocks(Op.shape, [Block(size * entry, size * i, along[j].scaled(0.5)) for entry, i, j in entries])


def _derivative(Op: Any) -> Expression:
    """PyLops itself gives the matrix for a short axis, with its edges."""
    options = {name: getattr(Op, name) for name in ("kind", "edge", "order") if hasattr(Op, name)}
    options["sampling"] = float(np.real(Op.sampling))  # a complex Laplacian gives it its own dtype

    def matrix(n: int) -> NDArray:
        return type(Op)((n, n), axis=0, **options).matvec(np.eye(n).ravel()).reshape(n, n)  # type: ignore[no-any-return]

    return Banded.along(Op.dims, Op.axis, 2, matrix)


def _filter(Op: Any) -> Expression:
    """PyLops has padded the filter so that its centre is in the middle."""
    psf = _floats(Op.h)
    is_one_for_all = kind_of(Op) != "_Convolve1Dshort" or psf.size == psf.shape[Op.axis]
    if not is_one_for_all or psf.ndim != len(Op.dims) or not psf.size % 2:
        raise Unknown
    return Filter(_shape(Op.dims), psf)


def _transform(Op: Any) -> Expression:
    axes, lengths = (
        np.ravel(Op.axes if hasattr(Op, "axes") else Op.axis),
        Op.nffts if hasattr(Op, "axes") else [Op.nfft],
    )
    before, after = (_shape(axes[np.ravel(flags).astype(bool)]) for flags in (Op.ifftshift_before, Op.fftshift_after))
    shapes = map(_shape, (Op.dims, Op.dimsd, axes, lengths))
    return Fourier(*shapes, _NORMS[Op.norm.name], before, after, not Op.clinear, bool(Op.real)).pruned()  # type: ignore[call-arg, arg-type]


def _restriction(Op: Any) -> Expression:
    indices = _numpy(Op.iava).astype(int)
    counts = np.bincount(indices, minlength=1)  # which refuses a negative index
    if len(counts) > Op.dims[Op.axis] or len(indices) != Op.dimsd[Op.axis]:
        raise Unknown
    index: tuple[slice | NDArray, ...] = (*[slice(None)] * int(Op.axis), indices)
    return Selection(_shape(Op.dims), _shape(Op.dimsd), index, bool(counts.max() > 1))


def _window(dims: Any, dimsd: Any, starts: Any) -> Selection:
    index = tuple(slice(int(start), int(start + n)) for start, n in zip(starts, dimsd, strict=True))
    return Selection(_shape(dims), _shape(dimsd), index)


def _pad(Op: Any) -> Expression:
    if Op.dims == Op.dimsd:
        return Diagonal(_shape(Op.dims), np.array(1.0))
    return _window(Op.dimsd, Op.dims, np.reshape(Op.pad, (-1, 2))[:, 0]).adjoint()


def _identity(Op: Any) -> Expression:
    if Op.mode == "same":
        return Diagonal(_shape(Op.dims), np.array(1.0))
    starts = [0] * len(Op.dims)
    return _window(Op.dims, Op.dimsd, starts) if Op.mode == "model" else _window(Op.dimsd, Op.dims, starts).adjoint()


def _kronecker(Op: Any) -> Expression:
    first, second = _expression(Op.Op1), _expression(Op.Op2)
    if (number := getattr(first, "number", None)) is not None:
        return _times(second.repeated(first.shape[0], 1), number)
    if (number := getattr(second, "number", None)) is not None:
        return _times(first.repeated(1, second.shape[0]), number)
    return product(first.repeated(1, second.shape[0]), second.repeated(first.shape[1], 1))


def _times(expression: Expression, number: Any) -> Expression:
    return (
        expression if number == 1 else expression.scaled(complex(number) if np.iscomplexobj(number) else float(number))
    )


def _product(left: Expression, right: Expression) -> Expression:
    for factor, other in ((left, right), (right, left)):
        if (number := getattr(factor, "number", None)) is not None:
            return _times(other, number)
    return product(left, right)


def _transposed(Op: Any) -> Expression:
    if Op.dtype.kind == "c":
        raise Unknown
    return _expression(Op.args[0]).adjoint()


_RULES: dict[str, Callable[[Any], Expression]] = {
    **dict.fromkeys(["FirstDerivative", "SecondDerivative"], _derivative),
    **dict.fromkeys(["_Convolve1Dshort", "Convolve2D", "ConvolveND"], _filter),
    **dict.fromkeys(_TRANSFORMS, _transform),
    **dict.fromkeys(["LinearOperator", "Gradient", "Laplacian", "Convolve1D", "Block"], lambda Op: _expression(Op.Op)),
    **dict.fromkeys(["DWT", "DWT2D", "DWTND"], lambda Op: product(wavelet_transform(Op), _pad(Op.pad))),
    **dict.fromkeys(_WINDOWED, lambda Op: windowed(Op, _expression(Op.Op))),
    "BlendingContinuous": blending,
    "Spread": lambda Op: typed_like(Op, spread(Op)),
    "Diagonal": lambda Op: Diagonal(_shape(Op.dims), _floats(Op.diag)),
    "Restriction": _restriction,
    "Pad": _pad,
    "Identity": _identity,
    "Kronecker": _kronecker,
    "VStack": lambda Op: joined([*map(_expression, Op.ops)], down=True, across=False),
    "HStack": lambda Op: joined([*map(_expression, Op.ops)], down=False, across=True),
    "BlockDiag": lambda Op: joined([*map(_expression, Op.ops)], down=True, across=True),
    "_SumLinearOperator": lambda Op: joined(_operands(Op), down=False, across=False),
    "_ScaledLinearOperator": lambda Op: _times(_expression(Op.args[0]), Op.args[1]),
    "_ProductLinearOperator": lambda Op: reduce(_product, _operands(Op)),
    "_AdjointLinearOperator": lambda Op: _expression(Op.args[0]).adjoint(),
    "_TransposedLinearOperator": _transposed,
}
