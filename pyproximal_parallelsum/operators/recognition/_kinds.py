"""Whose code an object is."""

import inspect
from typing import Any

PACKAGE = __name__.partition(".")[0]
_PRODUCTS = {"matvec", "rmatvec", "_matvec", "_rmatvec"}


def library_of(value: object) -> str:
    """The top-level package that defines a function, or an object's class."""
    return str(getattr(value if inspect.isroutine(value) else type(value), "__module__", "")).partition(".")[0]


def is_patched(Op: object) -> bool:
    """Whether a product was replaced on the object itself. Some of PyLops' choose among their own methods that way."""
    own = [method for name, method in getattr(Op, "__dict__", {}).items() if name in _PRODUCTS]
    return not all(getattr(method, "__self__", None) is Op and library_of(method) == "pylops" for method in own)


def kind_of(Op: object) -> str:
    """The class name of an unmodified PyLops operator. A subclass may do anything, so it has none."""
    return type(Op).__name__ if library_of(Op) == "pylops" and not is_patched(Op) else ""


def uncompiled(thing: Any) -> Any:
    """What ``compiled`` was given, since our solvers recognise that themselves. Anything else stays as it is."""
    return vars(thing).get("original", thing) if library_of(thing) == PACKAGE else thing


def is_well_behaved(Op: object) -> bool:
    """Whether an operator is library code throughout, which neither changes its input nor reuses its output array."""
    parts, seen = [Op], set()
    while parts:  # and no recursion, since a long sum or product is nested as deep as it is long
        if isinstance(part := parts.pop(), list | tuple):
            parts += part
        elif (callable(part) or hasattr(part, "matvec")) and not isinstance(part, type) and id(part) not in seen:
            if library_of(part) not in (PACKAGE, "pylops", "pylops_mpi"):
                return False
            seen.add(id(part))
            parts += vars(part).values() if hasattr(part, "matvec") else ()
    return True


def offered(Op: object, name: str) -> Any:
    """What an attribute, or a method named ``as_...``, says of an operator's matrix, or ``None``.

    A class speaks only of its own products, so an operator whose products were replaced inherits nothing.
    """
    Op = uncompiled(Op)
    classes = type(Op).__mro__
    if (owner := next((k for k, cls in enumerate(classes) if name in vars(cls)), None)) is None:
        return getattr(Op, "__dict__", {}).get(name)
    if is_patched(Op) or any(_PRODUCTS & vars(cls).keys() for cls in classes[:owner]):
        return None
    value = getattr(Op, name)
    return value() if name.startswith("as_") else value
