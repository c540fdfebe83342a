"""How far blocks must overlap."""

import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ...arrays._warnings import warn
from ...driver._accuracy import ACCURACY
from ...restoration._rescaled import Rescaled

# Pixels: a least number, and more for each rescaled weight. Photographs and volumes were cut at weights of 0.2 to 4
# times their noise. Beside the cut, the error was then within about 0.6 of the promise.
_LEAST, _PER_TV_WEIGHT, _PER_WEIGHT = 8, 400, 150
_FIRST_IDLE, _SECOND_IDLE = 2, 8  # a term with so many times the other's weight is hardly used
# Beyond this ratio of the weights, slopes stay constant over long runs and each unit costs more pixels, unless
# the first weight is faint.
_LOCAL_RATIO, _PER_RATIO, _FAINT = 2.5, 13, 0.01
# Behind a blur the cut is felt so many times as far as a Wiener filter's tail has this norm, in units of tol. The
# filter's penalty equals TV at this slope, in ranges. Photographs were cut under nine PSFs, at noise of 0.1 to 5% and
# a wide span of weights: 215 of 216 kept the promise at the seam, most with twice the overlap that they needed.
_BEYOND_LINEAR, _TAIL, _TYPICAL_SLOPE = 2, 2.5, 0.02
_FARTHEST, _FREQUENCIES = 1024, 16  # at which the filter is followed: pixels along an axis, and waves across it


def needed_overlap(tiles: Rescaled, tol: float) -> list[int]:
    """For each axis of the grid."""
    penalty, loss = tiles.penalty, tiles.problem.loss
    if penalty.is_zero:
        return [0] * penalty.form.ndim
    (alpha1, alpha2), factor = penalty.weights, penalty.largest_factor
    if penalty.form.splits_image:
        warn(
            f"model {penalty.model!r} couples pixels that are far apart, so no overlap makes blocks keep the promise "
            "of tol: use 'mic', 'tgv' or 'tv', or solve the whole image"
        )
    if loss.has_gaps:
        warn("the data have gaps: tol holds only beside those that are narrower than the overlap")
    else:
        factor *= loss.typical_weight / loss.least_weight
    strength = _PER_WEIGHT * (min(alpha1, _FIRST_IDLE * alpha2) + min(alpha2, _SECOND_IDLE * alpha1))
    strength += _PER_RATIO * max(min(alpha2 / alpha1, _SECOND_IDLE) - _LOCAL_RATIO, 0) * min(alpha1 / _FAINT, 1)
    reach = _LEAST + factor * (_PER_TV_WEIGHT * alpha1 if penalty.model == "tv" else strength)
    reach *= math.sqrt(ACCURACY / (tol or ACCURACY))
    return [max(math.ceil(reach * scale), _LEAST // 2) for scale in penalty.form.scales]


def overlap_for_blur(tiles: Rescaled, psfs: NDArray, tol: float) -> list[int]:
    """The same behind these PSFs, of shape ``(channels, batch, *grid)``."""
    smoothing = min(tiles.penalty.weights) * tiles.problem.penalty.typical_factor / _TYPICAL_SLOPE
    strengths, tail = smoothing * np.square(tiles.penalty.form.scales), _TAIL * (tol or ACCURACY)
    depths, psfs = needed_overlap(tiles, tol), psfs.reshape(-1, *psfs.shape[2:])
    for axis, length in enumerate(psfs.shape[1:]):
        depths[axis] += length // 2 + _BEYOND_LINEAR * max(_wiener_reach(psf, axis, strengths, tail) for psf in psfs)
    return depths


def _wiener_reach(psf: NDArray, axis: int, strengths: NDArray, tail: float) -> int:
    """The distance along an axis beyond which the filter has this norm. Squared differences have these strengths."""
    counts = [n + 2 * _FARTHEST if k == axis else _FREQUENCIES for k, n in enumerate(psf.shape)]
    transfer = psf
    for k in sorted(range(psf.ndim), key=counts.__getitem__):
        places = np.arange(psf.shape[k]) - psf.shape[k] // 2
        waves = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(counts[k]), places))
        transfer = np.moveaxis(np.tensordot(waves, transfer, (1, k)), 0, k)
    sines = np.ix_(*(2 * np.sin(np.pi * np.fft.fftfreq(count)) for count in counts))
    power = abs(transfer) ** 2 + sum(strength * sine**2 for strength, sine in zip(strengths, sines, strict=True))
    response = scipy.fft.ifft(np.moveaxis(transfer / np.maximum(power, np.spacing(1)), axis, -1))
    energy = np.square(abs(response)).reshape(-1, counts[axis]).mean(0)
    return int(np.count_nonzero(np.cumsum(np.maximum(energy, energy[::-1])[counts[axis] // 2 :: -1]) > tail**2))
