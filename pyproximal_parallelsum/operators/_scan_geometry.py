"""Check the lengths and the detector that a ``Projector`` is given, and fill in their defaults."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays._checks import check_count, check_number


def check_distances(
    geometry: str, dims: tuple[int, ...], source: float | None, detector: float | None
) -> tuple[float, float]:
    if geometry == "parallel":
        if source is not None or detector is not None:
            raise ValueError("source_distance and detector_distance need geometry='fan' or 'cone'")
        return math.inf, 0.0
    source = 2.0 * max(dims[-2:]) if source is None else check_number(source, "source_distance")
    if source <= (radius := math.hypot(*dims[-2:]) / 2):
        raise ValueError(
            f"source_distance={source:g} is inside the image, whose corners are at {radius:g}. Lengths are in pixels: "
            "divide millimetres by the size of a pixel"
        )
    return source, check_number(detector or 0.0, "detector_distance", zero=True)


def check_detector(
    detectors: Any,
    spacing: Any,
    center: Any,
    dims: tuple[int, ...],
    is_cone: bool,
    source: float,
    magnification: float,
    is_curved: bool,
) -> tuple[tuple[int, ...], Any, Any]:
    """The shape of a view, the spacing and the centre. A cone's last two are pairs."""
    radius, rows, row_spacing, row = math.hypot(*dims[-2:]) / 2, None, spacing, None
    if is_cone:
        (rows, detectors), (row, center) = _pair(detectors, "detectors", None), _pair(center, "center", None)
        row_spacing, spacing = _pair(spacing, "spacing", spacing)
    elif np.ndim(detectors):
        raise TypeError(f"detectors={detectors} must be one number: only geometry='cone' has rows and columns")
    columns = math.ceil(2 * radius) if detectors is None else check_count(detectors, "detectors", least=1)
    if source == math.inf:
        width = 2 * radius
    else:
        angle = math.asin(radius / source)
        width = 2 * source * magnification * (angle if is_curved else math.tan(angle))
    spacing = width / columns if spacing is None else check_number(spacing, "spacing")
    center = (columns - 1) / 2 if center is None else _check_centers(center, dims, columns)
    if is_curved and np.max(np.maximum(center, columns - 1 - center)) * spacing >= np.pi / 2 * source * magnification:
        raise ValueError(f"spacing={spacing:g} bends the detector behind the source: it is a length, in pixels")
    if not is_cone:
        return (*dims[:-2], columns), spacing, center
    height = dims[0] * source * magnification / (source - radius)
    rows = None if rows is None else check_count(rows, "detectors", least=1)
    row_spacing = (height / rows if rows else spacing) if row_spacing is None else check_number(row_spacing, "spacing")
    rows = rows or math.ceil(height / row_spacing)
    if row is not None and not (isinstance(row, numbers.Real) and math.isfinite(row)):
        raise ValueError(f"center must be finite numbers, but its row is {row!r}")
    return (rows, columns), (row_spacing, spacing), ((rows - 1) / 2 if row is None else float(row), center)


def _pair(value: Any, name: str, row: Any) -> tuple[Any, Any]:
    """``row`` goes with a single value."""
    if np.shape(value) not in ((), (2,)):
        raise ValueError(f"{name} must be one number or (row, column) for a cone, but it has shape {np.shape(value)}")
    return (value[0], value[1]) if np.ndim(value) else (row, value)


def _check_centers(center: Any, dims: tuple[int, ...], count: int) -> float | NDArray:
    if not np.ndim(center):
        return _check_center(center, count)
    if np.shape(center) != dims[:-2]:
        raise ValueError(
            f"center has shape {np.shape(center)}, but it needs one value, or one for each slice of {dims}"
        )
    return np.array([_check_center(each, count) for each in np.ravel(center).tolist()])


def _check_center(center: float, count: int) -> float:
    if isinstance(center, numbers.Real) and not 0 <= center <= count - 1:
        raise ValueError(f"center={center:g} is outside the detector, whose indices run from 0 to {count - 1}")
    return check_number(center, "center", zero=True)
