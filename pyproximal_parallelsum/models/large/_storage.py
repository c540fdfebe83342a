"""Read boxes of an array that lives in storage: a memory-mapped file, Zarr, HDF5 or the like."""

import math
import mmap
import os
from itertools import pairwise, product, starmap

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from ...arrays._checks import in_memory
from ...typing import Vector
from ._pieces import Field

Box = tuple[tuple[int, int], ...]  # a start and a stop for each axis
_LARGE_CHUNK = 1 << 22  # bytes. Zarr would decode ten at once on as many threads, whose heaps then keep that memory.
_MAPPED_AT_ONCE = 1 << 24  # bytes. Mapped pages count as a worker's memory until the map is closed.


class MappedFile:
    """A view of a memory-mapped file. It is pickled as the file's name, where NumPy would pickle all its values."""

    def __init__(self, view: NDArray, whole: np.memmap) -> None:
        self._view: NDArray | None = view
        self.path, self.offset = str(whole.filename), whole.offset + view.ctypes.data - whole.ctypes.data
        self.shape, self.dtype, self.strides = view.shape, view.dtype, view.strides

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_view": None}

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray:
        if self._view is not None:
            return self._view[index]
        try:
            file = np.memmap(self.path, np.uint8, "r")
        except OSError as error:
            raise OSError(f"a worker cannot open {self.path}: put the file where all workers see it") from error
        view = np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)[index]
        block, axis, (low, high) = np.empty(view.shape, self.dtype), np.abs(self.strides).argmax(), byte_bounds(view)
        parts = (np.array_split(each, 1 + (high - low) // _MAPPED_AT_ONCE, axis) for each in (block, view))
        for ours, theirs in zip(*parts, strict=True):
            ours[...] = theirs
            if hasattr(mmap, "MADV_DONTNEED") and isinstance(file.base, mmap.mmap):
                file.base.madvise(mmap.MADV_DONTNEED)
        return block


def mapped_file(array: Vector, private_too: bool = False) -> MappedFile | None:
    """For a view of a memory map. A private map may hold changes that another process would not find in the file."""
    whole = array
    while isinstance(whole, np.ndarray) and isinstance(whole.base, np.ndarray):
        whole = whole.base
    is_mapped = isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)
    is_usable = is_mapped and (private_too or whole.mode != "c") and os.path.isfile(whole.filename or "")
    return MappedFile(array, whole) if is_usable else None


def stored_chunks(array: Vector) -> tuple[int, ...] | None:
    """The sides of the chunks in which an array is kept, if it has any. Of uneven ones, the longest."""
    try:
        chunks = getattr(array, "chunks", None)
    except NotImplementedError:  # Zarr's rectilinear chunks
        chunks = getattr(array, "read_chunk_sizes", None)
    return tuple(int(np.max(along)) for along in chunks) if chunks else None


class Stored:
    """A field in storage."""

    def __init__(self, field: Field) -> None:
        file = mapped_file(field.array) and mapped_file(field.array.reshape(field.shape))
        self._array, self._shape = file or field.array, field.shape

    def read(self, box: Box) -> NDArray:
        spans = (span for span, n in zip(box, self._shape, strict=True) if n > 1)
        own = tuple(next(spans) if n > 1 else (0, 1) for n in self._array.shape)
        return self._read(own).reshape([stop - start for start, stop in box])

    def _read(self, box: Box) -> NDArray:
        stored = stored_chunks(self._array)
        if not (stored and math.prod(stored) * self._array.dtype.itemsize >= _LARGE_CHUNK):
            return in_memory(self._array[tuple(starmap(slice, box))], "array")  # type: ignore[no-any-return]
        block = np.ma.empty([stop - start for start, stop in box], self._array.dtype)
        edges = ([a, *range(a - a % side + side, b, side), b] for (a, b), side in zip(box, stored, strict=True))
        for part in product(*map(pairwise, edges)):
            place = tuple(slice(a - start, b - start) for (a, b), (start, _) in zip(part, box, strict=True))
            block[place] = self._array[tuple(starmap(slice, part))]
        return in_memory(block, "array")  # type: ignore[no-any-return]
