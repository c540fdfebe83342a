"""Any large array as Dask's blocks, with or without their overlap. Dask is imported only when it is needed."""

import sys
import uuid
from itertools import accumulate, product, starmap
from types import ModuleType

import numpy as np

from ...arrays._warnings import warn
from ...typing import Vector
from ._pieces import Field
from ._storage import Box, Stored, mapped_file

Chunks = tuple[tuple[int, ...], ...]


def dask_array(caller: str = "a lazy array") -> ModuleType:
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(f"{caller} needs Dask: install this package's extra 'dask'") from error
    return dask.array


def boxes(chunks: Chunks, depths: tuple[int, ...] | None = None) -> dict[tuple[int, ...], Box]:
    """Where each block lies, if it reaches so far into its neighbours."""
    spans = [
        [
            (max(end - n - depth, 0), min(end + depth, sum(sizes)))
            for n, end in zip(sizes, accumulate(sizes), strict=True)
        ]
        for sizes, depth in zip(chunks, depths or (0,) * len(chunks), strict=True)
    ]
    return dict(zip(np.ndindex(*map(len, chunks)), product(*spans), strict=True))


def in_blocks(field: Field, chunks: Chunks, depths: tuple[int, ...] | None = None) -> Vector:
    """Each block reaches so far into its neighbours. Along an axis of length 1 there is one block for all."""
    da, (array, shape), name = dask_array(), field, f"read-{uuid.uuid4().hex}"
    chunks = tuple(lengths if n > 1 else (1,) for lengths, n in zip(chunks, shape, strict=True))
    depths = tuple(depth * (n > 1) for depth, n in zip(depths or (0,) * len(shape), shape, strict=True))
    if isinstance(array, da.Array):
        blocks = array.reshape(shape).rechunk(chunks)
    elif isinstance(array, np.ndarray) and mapped_file(array) is None:  # from_array would copy and hash all of it
        array = array.reshape(shape)
        views = {(name, *index): array[tuple(starmap(slice, box))] for index, box in boxes(chunks).items()}
        blocks = da.Array(views, name, chunks, array.dtype)
    else:
        # Dask would keep whole layers of chunks until their neighbours are done. From storage they can be read again.
        places, source = boxes(chunks, depths), f"source-{name}"
        reads = {(name, *index): (Stored.read, source, box) for index, box in places.items()}
        sizes = tuple(
            tuple(stop - start for start, stop in {index[axis]: box[axis] for index, box in places.items()}.values())
            for axis in range(len(shape))
        )
        return da.Array(reads | {source: Stored(field)}, name, sizes, array.dtype)
    return da.overlap.overlap(blocks, depths, "none", allow_rechunk=False) if any(depths) else blocks


def warn_the_client(message: str, category: type[Warning]) -> None:
    """A cluster's worker would keep a plain warning in its log."""
    (sys.modules["distributed"].warn if "distributed" in sys.modules else warn)(message, category)
