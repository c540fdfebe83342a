"""The ways this package compiles a function."""

from collections.abc import Callable
from typing import Any

from numba import njit

Kernel = Callable[..., Any]

# Kernels allocate nothing, so reference counting is off: its atomic updates would sit in the inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile an entry point on first use, and cache it on disk if some cache folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return njit(**_OPTIONS, **options)(function)


def reduction(function: Kernel) -> Kernel:
    """Compile an entry point whose sums may be reordered, which is what lets them vectorise."""
    return kernel(function, fastmath={"reassoc", "contract"})


def specialised(function: Kernel, *constants: int) -> Kernel:
    """Compile a closure over ``constants``, under a name of its own so that cached variants cannot collide."""
    function.__name__ = function.__qualname__ = "_".join([function.__name__, *map(str, constants)])
    return kernel(function)


def inline(function: Kernel) -> Kernel:
    """Compile a helper into its callers, where their constants prune its branches and unroll its loops."""
    return njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
