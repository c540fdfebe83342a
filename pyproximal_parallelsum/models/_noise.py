"""Estimate the level of white noise in an image."""

import math

import numpy as np
from numpy.typing import NDArray

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817


def estimate_noise(channels: NDArray) -> float:
    """The standard deviation, from high differences along every axis, which an image hardly reaches.

    Their median ignores the edges that do.
    """
    detail, gain = channels, 1.0
    for axis in range(1, channels.ndim):
        order = min(4 if channels.ndim < 4 else 2, channels.shape[axis] // 2)
        detail, gain = np.diff(detail, order, axis), gain * math.comb(2 * order, order)
    return float(np.median(abs(detail))) / (_MEDIAN_OF_ABSOLUTE_NORMAL * math.sqrt(gain))
