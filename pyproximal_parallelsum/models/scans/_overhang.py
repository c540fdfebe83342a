"""Notice a scan that the grid cannot explain. What lies outside it is piled up within, mostly as a bright rim."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...arrays._warnings import warn
from ...engines._beam import Beam
from ...restoration._problem import ImageProblem
from ._air import FEW_CELLS, mean_sinogram, wrong_air
from ._fan_axis import Fan, checked_sign

# Set on discs, phantoms and photographs from 20 and 180 views, and on three measured scans. A ray meets matter beyond
# this share of the largest line integrals, and a rim is so much brighter than what lies within it.
_MATTER, _RIM = 0.1, 1.3
_PILED = 1.2  # times the matter of the slices within. Of a rod, such an outer slice is off by about a third.
_WIDENING = 1.5  # of the detector, for an object whose end it does not show
_VIEWS = 16  # are enough to show how tall an object is


def warn_if_scan_does_not_fit(problem: ImageProblem, x: NDArray) -> None:
    source, loss, Op = problem.operator, problem.loss_without_stripes, problem.operator.Op.Op
    if Op is None or not source.has_views or np.iscomplexobj(x):
        return
    shape, side = (len(Op.angles), -1, Op.dimsd[-1]), min(Op.dims[-2:])
    if min(side, shape[-1]) < FEW_CELLS:
        return
    seen = (loss.data if loss.weight is None else loss.data * loss.is_seen).reshape(shape)
    data, beam = mean_sinogram(seen), Op.beams()[0] if getattr(Op, "geometry", None) else None
    if message := wrong_air(data, beam.center[1] if beam else None, counts_only=True) or wrong_air(data):
        warn(message)
        return
    if beam and beam.source < math.inf:
        fan = Fan(beam.spacing[1] / (beam.source * beam.magnification), beam.is_curved)
        if checked_sign(np.ma.masked_array(seen, np.logical_not(loss.is_seen)), beam.angles, fan) < 0:
            return
    if beam and beam.is_cone:
        _warn_if_taller(beam, seen[:: math.ceil(len(seen) / _VIEWS)], x.reshape(Op.dims))
    misses = ~source.row_sums.reshape(shape).any(1)
    is_matter = _is_matter(data)
    is_cut = is_matter[:, [0, -1]].any()
    if np.count_nonzero(is_matter & misses) > 2 or (is_cut and _has_rim(x.reshape(-1, *Op.dims[-2:]).mean(0))):
        center, spacing = getattr(Op, "center", (shape[-1] - 1) / 2), np.ravel(Op.spacing)[-1]
        spacing /= 1 + getattr(Op, "detector_distance", 0) / getattr(Op, "source_distance", math.inf)
        center = center[1] if isinstance(center, tuple) else np.mean(center)
        reach = abs(np.flatnonzero(is_matter.any(0)) - center).max() + 2
        width = math.ceil(max(2 * reach * spacing * (_WIDENING if is_cut else 1), 1.1 * side))
        advice = (
            ""
            if spacing == 1 or getattr(Op, "detector_distance", 0)
            else ", or pass spacing=1 if a pixel is as wide as a detector"
        )
        warn(
            f"the object seems to be wider than the grid of {tuple(Op.dims[-2:])}, which falsifies the whole slice: "
            f"reconstruct on a wider grid, such as {(width, width)}, and crop the result{advice}"
        )


def _is_matter(data: NDArray) -> NDArray:
    return data > max(_MATTER * np.quantile(data, 0.99), -2 * data.min())  # type: ignore[no-any-return]


def _warn_if_taller(beam: Beam, views: NDArray, volume: NDArray) -> None:
    """If a ray meets matter without passing through the grid, or leaves it by a slice in which matter has piled up."""
    is_matter = _is_matter(ndimage.median_filter(views, (1, 1, 5), mode="mirror")).any(0)
    if not is_matter.any():
        return
    heights = (beam.places(0)[:, None] * math.cos(beam.tilt) + beam.places(1) * math.sin(beam.tilt))[is_matter]
    spread = math.hypot(*volume.shape[1:]) / 2 / beam.source  # the share by which a ray's height changes in the grid
    masses, top = volume.sum((1, 2)), len(volume) / 2
    for height, inward in ((-heights.min(), masses), (heights.max(), masses[::-1])):
        is_piled = inward[0] > _PILED * max(inward[1 : max(len(volume) // 4, 4)].max(initial=0), masses.max() / 2)
        if height * (1 - spread) > top + 0.5 or (height * (1 + spread) > top and is_piled):
            warn(
                f"the object seems to be taller than the grid of {len(volume)} slices, which falsifies the outer ones: "
                f"reconstruct {len(volume) + 2 * math.ceil(abs(heights).max() * (1 + spread) + 0.5 - top)} slices, "
                "and crop the result"
            )
            return


def _has_rim(image: NDArray) -> bool:
    """At the middle of every side, or at that of one and brighter than anything within."""
    depth, rims, insides = max(min(image.shape) // 8, 3), [], []
    for turned in (image, image[::-1], image.T, image.T[::-1]):
        profile = turned[: depth + 1, turned.shape[1] * 7 // 16 : turned.shape[1] * 9 // 16].mean(1)
        rims.append(profile[:2].max())
        insides.append(max(profile[depth], np.quantile(image, 0.99) / 2))
    brightest = np.quantile(image[depth:-depth, depth:-depth], 0.99)
    return bool(np.all(np.divide(rims, _RIM) > insides) or max(rims) > _RIM * brightest)
