"""Two upper bounds on the noise, for pictures that fill every block evenly and so could pass for it.

Noise is at every frequency, and an oscillation is not. Noise is in every pixel, and a page of print is not.
Tiles have the shape ``(channels, tiles, *dims)``, and ``level`` is the factor on their noise.
"""

import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.special import ndtri

from ._blocks import BAND_EDGES, TINY, radii
from ._profiles import KNEE

_FEWEST_FREQUENCIES = 24  # in a band
QUIETEST = 0.25  # the share of the differences, or of a transform's samples, that holds the least of the signal
BEYOND_DOUBT = 2.0  # a variance that is so many times a bound is refuted. Chance and a noise's own shape stayed below.


def spectral_ceilings(tiles: NDArray, level: NDArray) -> NDArray:
    """For each opponent channel, the log of the lowest median among coarse bands of its tapered spectrum."""
    (_, count, *dims), grid = tiles.shape, tuple(range(2, tiles.ndim))
    taper = math.prod(np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 if n > 8 else np.ones(n) for n in dims)))
    tapered = taper * (tiles - np.sum(taper * tiles, grid, keepdims=True) / np.sum(taper))
    tapered /= np.sqrt(np.square(taper * level).mean((1, *grid), keepdims=True) + TINY)
    powers = np.square(scipy.fft.dctn(tapered.astype(np.float32), axes=(0, *grid), norm="ortho")).mean(1)
    radius = radii([np.arange(n) / n for n in dims]).ravel()
    coarse = np.flatnonzero((radius > 0) & (radius < BAND_EDGES[KNEE]))  # where correlated noise has its full strength
    cuts = _FEWEST_FREQUENCIES * 2 ** np.arange(max(len(coarse) // _FEWEST_FREQUENCIES, 1).bit_length() - 1)
    ceilings = np.full(len(tiles), np.inf)
    for band in np.split(coarse[np.argsort(radius[coarse])], cuts) if len(coarse) else ():
        # The median of a mean of squares lies below their variance, and three deviations are added for chance.
        factor = (1 + 3 / math.sqrt(count * len(band))) / (1 - 2 / (9 * count)) ** 3
        ceilings = np.minimum(ceilings, factor * np.median(powers.reshape(len(tiles), -1)[:, band], axis=1))
    return np.log(ceilings + TINY)


def within_the_quietest_pixels(tiles: NDArray, level: NDArray, spectra: NDArray) -> NDArray:
    """The spectra, lowered if neighbouring pixels are far too often alike for such noise."""
    found, expected = 0.0, TINY
    for axis, n in enumerate(tiles.shape[2:], 2):
        steps, levels = abs(np.diff(tiles, axis=axis)), np.delete(level, 0, axis)
        if n > 1 and (is_noisy := levels > 0).any() and steps.any():
            rounding = steps[steps > 0].min() / 2
            quiet = np.quantile((steps[is_noisy] + rounding) / levels[is_noisy], QUIETEST)
            found += (quiet / ndtri(0.5 + QUIETEST / 2)) ** 2
            expected += np.mean(np.moveaxis(spectra, axis - 1, -1) * (2 - 2 * np.cos(np.pi * np.arange(n) / n)))
    return spectra * found / expected if BEYOND_DOUBT * found < expected else spectra
