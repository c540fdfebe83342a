"""Find the axis of rotation of a parallel-beam scan."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays._checks import check_array, data_and_mask
from ..arrays._warnings import warn
from ..operators._plausibility import warn_if_degrees
from .scans._axis import Axis, from_centres_of_mass, from_opposite_views, opposite_pairs
from .scans._bad_pixels import without_faults

_MOST_SLICES, _COMPARED = 8, 4  # that are pooled, and that are each taken alone
_APART = 2.0  # detectors: more than a single slice's axis is off by without a doubt


def find_center(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """Return the detector index on to which the axis of rotation projects: :class:`Projector`'s ``center``.

    Opposite views are mirror images about it, so it is found by matching those that are nearly opposite, even if the
    object is wider than the detector. If no two are within 8 degrees of that, it comes from the views' centres of mass.
    Stripes and dead columns are taken out first. In a scan of a whole turn the axis may be near the detector's edge.

    Parameters
    ----------
    sinogram : array_like
        Line integrals of a parallel beam, of shape ``(angles, detectors)`` or ``(angles, slices, detectors)``.
        Masked values are ignored.
    angles : array_like
        The views, in radians.

    Warns
    -----
    UserWarning
        If the data do not settle the answer, the slices disagree on it, or the angles look like degrees.

    Examples
    --------
    >>> import numpy as np, pyproximal_parallelsum as pps
    >>> angles, disc = np.radians(np.arange(180)), np.hypot(*np.ogrid[-20:44, -36:28]) < 12
    >>> round(pps.find_center(pps.Projector(disc.shape, angles, 90, spacing=1, center=41) @ disc, angles))
    41
    """
    (views, mask), theta = data_and_mask(sinogram, "sinogram"), np.ravel(check_array(angles, "angles")).astype(float)
    if views.ndim not in (2, 3) or len(views) != len(theta) or np.iscomplexobj(views):
        raise ValueError(
            f"sinogram must be real, with {len(theta)} angles first and the detectors last, not {views.shape}"
        )
    stack = np.ma.masked_array(views, False if mask is None else mask).reshape(len(theta), -1, views.shape[-1])
    if not np.isfinite(stack).filled(True).all():
        raise ValueError("sinogram is not finite: it holds NaN or infinity; mask such values with np.ma.masked_invalid")
    if not np.ma.filled(stack.max(-1) > stack.min(-1), False).any():
        raise ValueError("sinogram is constant along the detector, or masked, so it shows no axis")
    warn_if_degrees(theta)
    contrast = np.ma.filled(stack[:: 1 + len(theta) // 16].astype(float).std(axis=(0, 2)), 0)
    center, doubt = _axis(stack[:, np.argsort(-contrast)[:_MOST_SLICES]], theta)
    if disagreement := _disagreement(stack, np.flatnonzero(contrast > contrast.max() / 3), theta):
        warn(
            f"the slices disagree on the axis, as when it is tilted: it is {disagreement}, not at {center:.1f}. "
            "Give Projector one for each: [find_center(sinogram[:, k], angles) for k in range(sinogram.shape[1])]"
        )
    elif doubt:
        warn(f"the data do not settle the axis, taken to be {center:.1f}: {doubt}. Compare slices for several centers")
    return center


def _axis(stack: np.ma.MaskedArray, angles: NDArray) -> Axis:
    cleaned = (without_faults(each.data, ~np.ma.getmaskarray(each)) for each in stack.swapaxes(0, 1))
    views, is_valid = (np.stack(arrays, axis=1) for arrays in zip(*cleaned, strict=True))
    first, second, gaps = opposite_pairs(angles)
    if len(gaps):
        return from_opposite_views(views, is_valid, first, second, gaps)
    return from_centres_of_mass(views, is_valid, angles)


def _disagreement(stack: np.ma.MaskedArray, showing: NDArray, angles: NDArray) -> str:
    """Where the axis is in two of the slices that show the object, if those places are far apart."""
    spread = np.unique(np.quantile(showing, np.linspace(0, 1, _COMPARED), method="nearest")) if len(showing) > 1 else ()
    settled = sorted((axis.center, k) for k in spread if not (axis := _axis(stack[:, [k]], angles)).doubt)
    if not settled or settled[-1][0] - settled[0][0] <= _APART + stack.shape[-1] / 1000:
        return ""
    return " and ".join(f"at {center:.1f} in slice {k}" for center, k in (settled[0], settled[-1]))
