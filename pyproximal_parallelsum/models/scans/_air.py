"""Notice a sinogram whose rays through air are not 0. The reconstruction would explain them by a haze of matter."""

import numpy as np
from numpy.typing import NDArray

_STRIP = 0.03  # of the detectors: two strips at each end are compared
# The measured scans' air is within 0.7% of their range, and 1.5% already doubled the error on a phantom.
_NEGLIGIBLE = 0.015
# Shares of the level. Air is the same in both strips and at both ends, and in all views, where matter is not.
_LEVEL_ACROSS, _LEVEL_ALONG = 0.03, 0.25


def wrong_air(sinogram: NDArray) -> str:
    """A sentence on it, for data of shape ``(views, detectors)``; empty if the air is 0, or none is in sight."""
    width = max(round(_STRIP * sinogram.shape[1]), 2)
    ends = np.stack([sinogram[:, : 2 * width], sinogram[:, : -2 * width - 1 : -1]]).reshape(2, -1, 2, width)
    level, (low, high) = float(np.median(ends)), np.quantile(sinogram, (0.01, 0.99))
    noise = float(np.median(abs(np.diff(ends, axis=1)))) if len(sinogram) > 1 else 0.0
    by_chance = 5 * noise / np.sqrt(ends[0, :, 0].size)
    is_air = (
        np.ptp(np.median(ends, (1, 3))) <= _LEVEL_ACROSS * abs(level) + by_chance
        and np.std(np.median(ends, (2, 3))) <= _LEVEL_ALONG * abs(level) + noise
    )
    if not is_air or abs(level) <= _NEGLIGIBLE * (high - low) + by_chance:
        return ""
    if low >= 0 and level - low > 2 * (high - level):
        return (
            f"the data are highest where the rays meet only air, at {level:.3g}, so they seem to be counts or a "
            "transmission, and not line integrals: pass -np.log(data / air)"
        )
    return (
        f"the data level off at {level:.3g} towards both ends of the detector, where rays through air should give 0: "
        "subtract that, or correct the flat field"
    )
