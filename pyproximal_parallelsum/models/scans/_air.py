"""Notice a sinogram whose rays through air are not 0. The reconstruction would explain them by a haze of matter."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_STRIP = 0.03  # of the detectors: two strips at each end are compared
# The measured scans' air is within 0.7% of their range, and 1.5% already doubled the error on a phantom.
_NEGLIGIBLE = 0.015
# Shares of the level. Air is the same in both strips and at both ends, and in all views, where matter is not.
_LEVEL_ACROSS, _LEVEL_ALONG = 0.03, 0.25
_OFFSET = 0.1  # of the detectors. If the axis is further from their middle, the nearer end may see no air.
FEW_CELLS = 16  # along a detector or a grid: too few to judge a scan by


def mean_sinogram(stack: NDArray) -> NDArray:
    """The mean of a stack is the scan of its mean slice, and the median passes over dead columns."""
    return ndimage.median_filter(stack.mean(1, float), (1, 5), mode="mirror")  # type: ignore[no-any-return]


def wrong_air(sinogram: NDArray, center: float | None = None, counts_only: bool = False) -> str:
    """A sentence on it, for data of shape ``(views, detectors)``; empty if the air is 0, or none is in sight.

    Given the ``center`` of an offset detector, only the end that is further from it is judged.
    """
    width, sides = max(round(_STRIP * sinogram.shape[1]), 2), [sinogram, sinogram[:, ::-1]]
    if center is not None and abs(center / sinogram.shape[1] - 0.5) > _OFFSET:
        sides = [sides[int(2 * center < sinogram.shape[1])]]
    ends = np.stack([side[:, : 2 * width] for side in sides]).reshape(len(sides), -1, 2, width)
    level, (low, high) = float(np.median(ends)), np.quantile(sinogram, (0.01, 0.99))
    noise = float(np.median(abs(np.diff(ends, axis=1)))) if len(sinogram) > 1 else 0.0
    by_chance = 5 * noise / np.sqrt(ends[0, :, 0].size)
    across, along = np.ptp(np.median(ends, (1, 3))), max(np.std(np.median(ends, (2, 3))) - noise, 0)
    if abs(level) <= _NEGLIGIBLE * (high - low) + by_chance:
        return ""
    # Views of counts sag between their ends, by more than those vary. Those of an object that fills the detector bulge.
    sags = ends.mean() - sinogram.mean() > across + along + by_chance
    is_air = across <= _LEVEL_ACROSS * abs(level) + by_chance and along <= _LEVEL_ALONG * abs(level)
    if low >= 0 and level - low > 2 * (high - level) and (sags or is_air):
        return (
            f"the data are highest where the rays meet only air, at {level:.3g}, so they seem to be counts or a "
            "transmission, and not line integrals: pass -np.log(data / air)"
        )
    if counts_only or not is_air:
        return ""
    return (
        f"the data level off at {level:.3g} towards both ends of the detector, where rays through air should give 0: "
        "subtract that, or correct the flat field"
    )
