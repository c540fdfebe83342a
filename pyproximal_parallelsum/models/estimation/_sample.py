"""The part of a denoising problem on which weights are tried, with its noise."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...restoration._image import Image
from ...restoration._loss import Absolute, Counting, Huber
from ...restoration._problem import ImageProblem
from ._impulses import without_impulses
from ._noise import CountingNoise, Noise, estimate_noise, white_deviation, white_noise
from ._tiles import on_tiles, sample_problem

_FARTHEST = 4.0  # ranges: outliers are smoothed alike however far out they are
# Whole numbers are taken as photons if their mean is too low to measure the noise, or if that is near Poisson's.
_FEW_COUNTS, _GAINS = 10.0, (0.7, 1.5)


class Sample:
    """Tiles of a problem. ``target`` is their data without impulses, and ``noise`` is in the ``unit`` of their range.

    A ``data_weight`` is taken as an inverse variance, and a stated deviation as that at weight 1.
    """

    def __init__(self, problem: ImageProblem, deviation: float | None) -> None:
        image = problem.source
        assert isinstance(image, Image)
        (least, most), (low, high), tiles = image.bulk, image.extremes, sample_problem(problem)
        self.unit, loss = most - least or high - low or 1.0, tiles.loss
        if not isinstance(loss, Counting):
            loss = replace(loss, data=loss.data.clip(least - _FARTHEST * self.unit, most + _FARTHEST * self.unit))
        self.tiles = on_tiles(loss, tiles.penalty, problem.bounds)
        self.target, self.is_impulse = loss.data, np.zeros(loss.data.shape, bool)
        if isinstance(loss, Absolute | Huber):
            self.target, self.is_impulse = without_impulses(self.tiles)
        parts = math.sqrt(1 + problem.channels.is_complex)  # a complex value's variance is shared by its two parts
        self.noise = self._noise((self.target - least) / self.unit, deviation and deviation / parts)
        self.deviation = parts * self.unit * self.noise.deviation if deviation is None else deviation

    def _noise(self, values: NDArray, deviation: float | None) -> Noise:
        loss = self.tiles.loss
        is_seen, weight = np.broadcast_to(loss.is_seen, values.shape), 1.0 if loss.weight is None else loss.weight
        if isinstance(loss, Counting) and deviation is None:
            counts = loss.counts[is_seen]
            gain = self.unit * white_deviation(values, np.where(is_seen, np.sqrt(np.maximum(loss.counts, 1)), np.nan))
            if (counts == counts.round()).all() and (counts.mean() < _FEW_COUNTS or _GAINS[0] < gain < _GAINS[1]):
                return CountingNoise(np.sqrt(loss.counts * is_seen) / self.unit, counts=loss.counts)
            weight = 1.0  # the counts have their own variance
        scale = is_seen / np.sqrt(np.where(is_seen, weight, 1.0))
        if deviation is None:
            return estimate_noise(values, scale, self.is_impulse)
        return white_noise(values, deviation / self.unit * scale * ~self.is_impulse)
