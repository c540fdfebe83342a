"""Filtered back-projection, and for a cone that of Feldkamp, Davis and Kress (1984)."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays._pool import run_all
from ..arrays._threads import get_num_threads, split
from ..kernels._cone import back_project
from ._beam import Beam, resampled
from ._cone import batches, padded, work_column

#: The factor on the ramp, at a frequency in cycles per cell.
WINDOWS: dict[str, Callable[[NDArray], NDArray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
_STEPS_PER_THREAD = 100_000  # below this, handing work to a thread costs more than it saves


def _response(beam: Beam, length: int, longest: int, window: str) -> NDArray:
    """The ramp is sampled in space, up to the longest lag. Sampling its spectrum would shift the image's level."""
    lags, gap = np.minimum(np.arange(length), length - np.arange(length)), beam.spacing[1] / beam.magnification
    is_used = (lags % 2 == 1) & (lags <= longest)
    distances = beam.source * np.sin(lags[is_used] * gap / beam.source) if beam.is_curved else lags[is_used] * gap
    taps = np.zeros(length)
    taps[0], taps[is_used] = 1 / (4 * gap), -gap / (np.pi * distances) ** 2
    return scipy.fft.rfft(taps).real * WINDOWS[window](scipy.fft.rfftfreq(length))  # type: ignore[no-any-return]


def _margins(beam: Beam, radius: float) -> tuple[int, int]:
    """The columns to add on each side for the image's corners: a filtered view is not 0 where the detector ends."""
    angle = math.asin(radius / beam.source)
    shadow = beam.source * (angle if beam.is_curved else math.tan(angle)) if angle else radius
    sides = beam.center[1], beam.counts[1] - 1 - beam.center[1]
    reach = min(shadow * beam.magnification / beam.spacing[1], 2 * max(sides))
    left, right = (max(math.ceil(reach - side), 0) + 1 for side in sides)
    return left, right


def filtered_back_projection(
    beam: Beam, data: NDArray, weights: NDArray, shape: tuple[int, int, int], window: str, dtype: np.dtype
) -> NDArray:
    """``weights`` are those of the rays' redundancy."""
    upright = replace(beam, tilt=0.0)
    turn, beam = upright.interpolation_from(beam, dtype) if beam.tilt else None, upright
    (rows, columns), (left, right) = beam.counts, _margins(beam, math.hypot(*shape[1:]) / 2)
    longest, width = columns - 1 + max(left, right), left + columns + right
    length = scipy.fft.next_fast_len(2 * longest + 1, real=True)
    response = _response(beam, length, longest, window).astype(dtype)
    cosines = (np.cos(beam.fan_angles) / (beam.secants if beam.is_cone else 1)).astype(dtype)
    is_single = rows == shape[0] == 1
    out = np.zeros((*shape[1:], 1 if is_single else padded(shape[0])), dtype)
    cells = beam.magnification / beam.spacing[0], beam.magnification / beam.spacing[1]
    scan = shape[0], rows, cells, (float(beam.center[0]), float(beam.center[1] + left)), 1 / beam.source
    for part in batches(len(data), rows * columns):
        views = data[part] if turn is None else resampled(turn, data[part], beam.counts)
        work = np.zeros((len(views), rows, length), dtype)
        np.multiply(views, cosines, out=work[..., left : left + columns])
        work[..., left : left + columns] *= weights[part, None].astype(dtype)
        spectra = scipy.fft.rfft(work, workers=get_num_threads())
        spectra *= response
        filtered = np.zeros((len(views), width, 1 if is_single else padded(rows)), dtype)
        filtered[..., :rows] = scipy.fft.irfft(spectra, length, workers=get_num_threads())[..., :width].swapaxes(1, 2)
        shared = out, filtered, beam.angles[part], *scan, beam.is_curved, beam.is_cone
        runs = split(shape[1], len(views) * out.size // _STEPS_PER_THREAD)
        run_all(back_project, [(*shared, work_column(rows, dtype), *run) for run in runs])
    result = np.empty(shape, dtype)
    for i, plane in enumerate(out):  # a plane at a time stays in cache
        result[:, i] = plane[:, : shape[0]].T
    return result
