"""A fan- and parallel-beam CT projector."""

import math
import numbers
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike, NDArray
from pylops import LinearOperator

from ..arrays._checks import check_array, check_choice, check_count, check_dims, check_number, on_host, working_dtype
from ..arrays._threads import get_num_threads
from ..engines._rays import RayEngine
from ..engines._views import Scanner, SliceScanner, ViewEngine, Views
from ..typing import Numbers, Vector
from ._plausibility import warn_if_degrees


class Projector(LinearOperator):
    r"""Exact line integrals of a piecewise-constant image, with an exact adjoint.

    Lengths are in pixels, and the image is centred on the axis of rotation. With x to the right and y up, the detector
    at angle :math:`\theta` runs along :math:`(\cos\theta, \sin\theta)`, and rays travel along
    :math:`(-\sin\theta, \cos\theta)`. The data have shape ``(len(angles), detectors)``, or for a stack of slices
    ``(len(angles), slices, detectors)``.

    Parameters
    ----------
    dims : (int, int) or (int, int, int)
        Shape of the image, or ``(slices, rows, columns)``. Each slice is projected on its own, and all at once.
    angles : array_like
        The views, in radians.
    detectors : int, optional
        Rays in each view. By default, about one for each pixel of the image's diagonal.
    geometry : {"parallel", "fan"}, default "parallel"
        A fan beam has a point source and a flat detector.
    spacing : float, optional
        The distance between detector cells. By default they just cover the image from every angle; for measured data
        with pixels the size of a cell, pass 1.
    center : float or array_like, optional
        The detector index, from 0, on to which the axis projects; by default the middle. See :func:`find_center`.
        A stack may have one for each slice.
    source_distance, detector_distance : float, optional
        For a fan beam, from the axis to the source (by default twice the image's longer side) and to the detector (0).
    dtype : dtype, optional
        The operator's nominal type. Results keep the precision of the input.
    name, forceflat
        As for :class:`FirstDifference`.

    Notes
    -----
    No matrix is stored: the lengths are computed in every product.

    Examples
    --------
    >>> import numpy as np, pyproximal_parallelsum as pps
    >>> pps.Projector((2, 2), [0, np.pi / 2], 2, spacing=1) @ np.array([[1.0, 2.0], [3.0, 4.0]])
    array([[4., 6.],
           [7., 3.]])
    """

    _rays: NDArray | None = None  # a pickle of release 91754af has ``_matrices``, the matrix and its transpose, instead

    has_no_negatives = True  # in its matrix, for solvers

    def __init__(
        self,
        dims: Sequence[int],
        angles: ArrayLike,
        detectors: int | None = None,
        *,
        geometry: Literal["parallel", "fan"] = "parallel",
        spacing: float | None = None,
        center: Numbers | None = None,
        source_distance: float | None = None,
        detector_distance: float | None = None,
        dtype: DTypeLike = "float64",
        name: str | None = None,
        forceflat: bool | None = None,
    ) -> None:
        if len(dims := check_dims(dims)) not in (2, 3):
            raise ValueError(f"dims must be the shape of an image or of a stack of them, not {dims}")
        self.angles, radius = check_array(angles, "angles").astype(float).ravel(), math.hypot(*dims[-2:]) / 2
        warn_if_degrees(self.angles)
        count = math.ceil(2 * radius) if detectors is None else check_count(detectors, "detectors", least=1)
        if check_choice(geometry, "geometry", ("parallel", "fan")) == "fan":
            source = (
                2.0 * max(dims[-2:]) if source_distance is None else check_number(source_distance, "source_distance")
            )
            if source <= radius:
                raise ValueError(f"source_distance={source:g} is inside the image, whose corners are at {radius:g}")
            depth = source + check_number(detector_distance or 0.0, "detector_distance", zero=True)
            magnification, width = depth / source, 2 * radius * depth / math.sqrt(source**2 - radius**2)
        elif source_distance is not None or detector_distance is not None:
            raise ValueError("source_distance and detector_distance need geometry='fan'")
        else:
            source, magnification, width = math.inf, 1.0, 2 * radius
        self.spacing = width / count if spacing is None else check_number(spacing, "spacing")
        self.center = (count - 1) / 2 if center is None else _check_centers(center, dims, count)
        offsets = ((np.arange(count) - each) * self.spacing / magnification for each in np.ravel(self.center))
        tables = [_ray_table(dims[-2:], self.angles, each, source) for each in offsets]
        self._rays = np.stack(tables, axis=1) if np.ndim(self.center) else tables[0]
        dimsd = len(self.angles), *dims[:-2], count
        super().__init__(dtype=np.dtype(dtype), dims=dims, dimsd=dimsd, forceflat=forceflat, name=name)

    def ray_table(self) -> NDArray | None:
        """The rays of each view, and of each slice if those differ, in the kernels' form. For solvers."""
        return self._rays

    def as_scanner(self) -> Scanner | None:
        """For solvers that take a few views at a time."""
        return None if self._rays is None else SliceScanner(self._rays, self.angles, self._stack_shape)

    @property
    def _stack_shape(self) -> tuple[int, int, int]:
        return math.prod(self.dims[:-2]), self.dims[-2], self.dims[-1]

    def _matvec(self, x: Vector) -> Vector:
        return on_host(partial(self._product, adjoint=False), x)

    def _rmatvec(self, x: Vector) -> Vector:
        return on_host(partial(self._product, adjoint=True), x)

    def _product(self, x: NDArray, adjoint: bool) -> NDArray:
        if np.iscomplexobj(x):
            return self._product(x.real, adjoint) + 1j * self._product(x.imag, adjoint)
        if self._rays is None:
            return (self._matrices[adjoint] @ x.ravel()).astype(x.dtype)
        key = x.dtype, get_num_threads()
        # Each caller takes the work space for itself. That of a stack is too large to keep, and costs little beside it.
        idle = self._idle.pop(key, None)
        engine, views = idle or self._prepared(x.dtype)
        if adjoint:
            y = engine.adjoint(views, x.reshape(self.dimsd[0], -1, self.dimsd[-1]))
        else:
            y = views.project(np.require(x, requirements=("C", "W")).reshape(self._stack_shape))
        if len(self.dims) == 2:
            self._idle[key] = engine, views
        return y.ravel()

    def _prepared(self, dtype: np.dtype) -> tuple[ViewEngine, Views]:
        assert self._rays is not None
        return (engine := ViewEngine(self._stack_shape, dtype)), engine.views(self._rays)

    @cached_property
    def _idle(self) -> dict[tuple[np.dtype, int], tuple[ViewEngine, Views]]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_idle"}

    def tosparse(self) -> scipy.sparse.csr_matrix:
        """Return the system matrix."""
        if self._rays is None:
            return scipy.sparse.csr_matrix(self._matrices[0], copy=True)
        engine, pixels, slices = (
            RayEngine(self._stack_shape, np.dtype(float)),
            math.prod(self.dims[-2:]),
            math.prod(self.dims[:-2]),
        )
        tables = self._rays if self._rays.ndim == 4 else self._rays[:, None]
        views = ([list(map(engine.entries, rays)) for rays in view] for view in tables)
        rows = [(at + k * pixels, part) for view in views for k in range(slices) for at, part in view[k % len(view)]]
        (places, lengths), ends = map(np.concatenate, zip(*rows, strict=True)), np.cumsum([len(row[0]) for row in rows])
        precision = np.finfo(working_dtype(self.dtype)).dtype
        return scipy.sparse.csr_matrix((lengths.astype(precision), places, np.r_[0, ends]), self.shape)


def _check_centers(center: Numbers, dims: tuple[int, ...], count: int) -> float | NDArray:
    if not np.ndim(center):
        return _check_center(center, count)  # type: ignore[arg-type]
    if np.shape(center) != dims[:-2]:
        raise ValueError(
            f"center has shape {np.shape(center)}, but it needs one value, or one for each slice of {dims}"
        )
    return np.array([_check_center(each, count) for each in np.ravel(center).tolist()])


def _check_center(center: float, count: int) -> float:
    if isinstance(center, numbers.Real) and not 0 <= center <= count - 1:
        raise ValueError(f"center={center:g} is outside the detector, whose indices run from 0 to {count - 1}")
    return check_number(center, "center", zero=True)


def _ray_table(dims: tuple[int, ...], angles: NDArray, offsets: NDArray, source: float) -> NDArray:
    """Rays through ``offsets`` on a detector through the axis, in the form that the kernel takes."""
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    tilt = offsets / source
    direction = np.array([-(cos + tilt * sin), tilt * cos - sin]) / np.hypot(1, tilt)
    direction[abs(direction) < 1e-14] = 0  # so that a quarter turn is exact
    point = np.array([dims[0] / 2 - offsets * sin, dims[1] / 2 + offsets * cos])
    point = np.broadcast_to(point, direction.shape)
    axis = abs(direction[1]) > abs(direction[0])
    (along, across), (ahead, aside) = np.where(axis, point[::-1], point), np.where(axis, direction[::-1], direction)
    slope = aside / ahead
    return np.stack([across - along * slope + np.minimum(slope, 0), slope, 1 / abs(ahead), axis], axis=-1)
