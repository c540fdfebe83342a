"""A large array in overlapping blocks, which are solved apart and joined in a lazy Dask array."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ...arrays._checks import check_count, check_number, in_memory, working_dtype
from ...arrays._sampling import scattered_places
from ...arrays._threads import at_most_threads
from ...driver._accuracy import ACCURACY
from ...driver._diagnostics import ConvergenceWarning
from ...driver._scheme import Scheme
from ...driver._scheme_solver import run_scheme
from ...restoration._channels import Channels
from ...restoration._penalty import TIME_SCALES, check_model
from ...restoration._problem import ProblemOptions
from ...typing import Dims, Vector
from ._labelled import labelled_like, unlabelled, unlabelled_options
from ._layout import checked_depths, chosen_sides, per_axis, regular_chunks
from ._lazy import Chunks, boxes, dask_array, in_blocks, warn_the_client
from ._overwriting import Probes, guarded
from ._pieces import Field, Piece, piece_of, split_options
from ._storage import mapped_file, stored_chunks
from ._survey import Survey, Wanted

#: From a block and an accuracy: its scheme, and the index of the block in that scheme's x.
NewScheme = Callable[[Piece, float], tuple[Scheme, tuple[slice, ...]]]

_DEFAULTS: ProblemOptions = {"model": "mic", "channel_axis": None, "batch_axis": None, "time_axis": 0}
_DEFAULTS |= {"time_scales": TIME_SCALES}
_SOLVERS_SHARE = 0.7  # of the promise. The rest is for the cuts.
_READ_AT_ONCE = 1 << 21  # values, each of which may take 64 bytes while its piece is looked at
_PROBES = 1 << 13  # enough that some lie in the overlap, even of two large blocks


class Layout(NamedTuple):
    """For each axis: the usual side of a block, the sides of all, and how far they ``reach`` into their neighbours."""

    sides: tuple[int, ...]
    chunks: Chunks
    reach: tuple[int, ...]


class Blocks:
    """The checked arguments of the public function ``caller``. The array is not read yet."""

    def __init__(
        self,
        caller: str,
        array: Vector,
        chunks: Dims | None,
        overlap: Dims | None,
        noise: float | None,
        tol: float | None,
        niter: int | None,
        options: ProblemOptions,
        **more_fields: Vector,
    ) -> None:
        dask_array(caller)
        if unknown := options.keys() - ProblemOptions.__annotations__.keys():
            raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
        options = _DEFAULTS | options
        check_model(options["model"])
        self.tol = ACCURACY if tol is None else check_number(tol, "tol", zero=True)
        self.noise = None if noise is None else check_number(noise, "noise", zero=True)
        self._niter, self._array = None if niter is None else check_count(niter, "niter"), array
        source = unlabelled(array) if hasattr(array, "shape") and hasattr(array, "dtype") else in_memory(array, "array")
        if np.isnan(source.shape).any() or 0 in source.shape:
            raise ValueError(f"array has shape {source.shape}, but its lengths must be known and positive")
        axes = options["channel_axis"], options["batch_axis"]
        self.channels = channels = Channels(source.shape, *axes, source.dtype.kind == "c", "array")
        channels.warn_if_colour("array")
        self._sides, self._depths = per_axis(chunks, "chunks", channels), per_axis(overlap, "overlap", channels)
        given = unlabelled_options(cast(ProblemOptions, options | more_fields), array)
        self.options, self._fields = split_options(given, channels)
        self._image = Field(source, channels.shape)
        self._stored = stored_chunks(source)
        self.visit = _Visit(self._image, self._fields, _chunks_to_read(self._stored, channels))

    def layout(self, needed: list[int], most_values: float) -> Layout:
        """For the overlap that each axis of the grid needs, and the most values that a block should hold."""
        depths = checked_depths(self._depths, needed, self.channels)
        sides = chosen_sides(self._sides, depths, self._stored, self.channels, most_values)
        chunks = regular_chunks(sides, depths, self.channels.shape)
        reach = tuple(depth * (len(lengths) > 1) for depth, lengths in zip(depths, chunks, strict=True))
        return Layout(tuple(sides), chunks, reach)

    def solved(self, new_scheme: NewScheme, survey: Survey, layout: Layout) -> Vector:
        import dask

        da, source, (sides, chunks, reach) = dask_array(), self._image.array, layout
        starts = [np.maximum(np.cumsum((0, *each[:-1])) - depth, 0) for each, depth in zip(chunks, reach, strict=True)]
        fill = float(np.clip(np.mean(survey.bulk), *survey.tiles.bounds))
        given = {"array": self._image} | self._fields
        image, *fields = [in_blocks(field, chunks, reach) for field in given.values()]
        watched = {
            name: isinstance(field.array, da.Array)
            for name, field in given.items()
            if not isinstance(field.array, np.ndarray) or mapped_file(field.array)
        }
        check = dask.delayed(partial(cast(Probes, self.visit.probes).check, is_computed=watched))
        solve = partial(_solve, new_scheme, list(self._fields), starts, fill, _SOLVERS_SHARE * self.tol, self._niter)
        meta = np.empty((0,) * len(chunks), working_dtype(source.dtype))
        result = da.map_blocks(solve, image, *fields, check=check, chunks=image.chunks, dtype=meta.dtype, meta=meta)
        result = da.overlap.trim_overlap(result, reach, "none")
        result = result.rechunk(source.chunks if isinstance(source, da.Array) and self._sides is None else sides)
        return labelled_like(self._array, guarded(result, any(reach)))


def _chunks_to_read(stored: tuple[int, ...] | None, channels: Channels) -> Chunks:
    wanted = [-1 if axis == channels.axis else n for axis, n in enumerate(stored or ("auto",) * len(channels.shape))]
    return dask_array().core.normalize_chunks(tuple(wanted), channels.shape, _READ_AT_ONCE, np.uint8)  # type: ignore[no-any-return]


class _Visit:
    """Apply a function to the image's pieces. The first visit also notes a few of the values, in ``probes``."""

    def __init__(self, image: Field, fields: dict[str, Field], chunks: Chunks) -> None:
        self._names, self._boxes, self._size = list(fields), boxes(chunks), math.prod(image.shape)
        blocks = (in_blocks(each, chunks).to_delayed() for each in (image, *fields.values()))
        self._blocks = np.broadcast_arrays(*blocks)
        self.probes: Probes | None = None

    def __call__(self, work: Callable[[Piece], Any], is_wanted: Wanted) -> list[Any]:
        import dask

        tasks = []
        for index, box in self._boxes.items():
            origin, shape = tuple(start for start, _ in box), tuple(stop - start for start, stop in box)
            if is_wanted(origin, shape):
                task = partial(_work_on, work, self._names, origin, math.ceil(_PROBES * math.prod(shape) / self._size))
                tasks.append(dask.delayed(task)(*(each[index] for each in self._blocks)))
        results, probes = zip(*dask.compute(*tasks), strict=True)
        self.probes = self.probes or Probes.joined(list(probes))
        return list(results)


def _work_on(
    work: Callable[[Piece], Any],
    names: list[str],
    origin: tuple[int, ...],
    probes: int,
    image: NDArray,
    *fields: NDArray,
) -> tuple[Any, Probes]:
    piece = piece_of(image, dict(zip(names, fields, strict=True)), origin)
    places = np.unravel_index(scattered_places(probes, image.size), image.shape)
    return work(piece), Probes.of(piece, np.transpose(places) + origin)


def _solve(
    new_scheme: NewScheme,
    names: list[str],
    starts: list[NDArray],
    fill: float,
    tol: float,
    niter: int | None,
    block: NDArray,
    *fields: NDArray,
    check: Callable[[Piece], None],
    block_id: tuple[int, ...] = (),
) -> NDArray:
    origin = tuple(int(along[k]) for along, k in zip(starts, block_id, strict=True))
    piece = piece_of(block, dict(zip(names, fields, strict=True)), origin)
    check(piece)
    if piece.is_empty:
        return np.full(block.shape, fill, working_dtype(block.dtype))
    with at_most_threads(1):  # Dask's workers already fill the cores
        scheme, shown = new_scheme(piece, tol)
        x, run = run_scheme(scheme, tol, niter, warns=False)
    if shortfall := run.shortfall():
        warn_the_client(shortfall, ConvergenceWarning)
    return x[shown]
