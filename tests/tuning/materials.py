"""Random pictures, blurs and masks, of which the families of problems are made."""

from functools import cache

import numpy as np
import problems
import pylops
import scipy.signal

# None of these is among the photographs that the tests of the weights hold out.
NAMES = ["camera", "astronaut", "coins", "moon", "text", "brick", "grass", "clock", "page", "cell"]
photograph = cache(problems.photograph)


def crop(rng, side, step=1):
    image = photograph(str(rng.choice([name for name in NAMES if min(photograph(name).shape) > side * step])))
    row, column = (rng.integers(n - side * step) for n in image.shape)
    return image[row : row + side * step : step, column : column + side * step : step].copy()


def noisy(image, deviation, rng):
    return image + deviation * rng.standard_normal(image.shape)


def with_impulses(image, share, rng):
    return np.where(rng.random(image.shape) < share, 255.0 * rng.integers(2, size=image.shape), image)


def blur(rng):
    gaussian = np.outer(*[scipy.signal.windows.gaussian(9, rng.uniform(0.8, 2))] * 2)
    disc = np.hypot(*np.ogrid[-3:4, -3:4]) <= rng.uniform(1.5, 3.2)
    psf = [gaussian, np.eye(7), np.ones((1, 9)), disc][rng.integers(4)]
    return psf / psf.sum()


def discs(rng, side):
    image, (rows, columns) = np.zeros((side, side)), np.indices((side, side))
    for row, column, radius in rng.uniform([6, 6, 2], [side - 6, side - 6, 6], (5, 3)):
        image[np.hypot(rows - row, columns - column) < radius] = 1
    return image


def sampling(rng, side, is_fourier):
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)).ravel() if is_fourier else rng.uniform(0.12, 0.3)
    kept = np.flatnonzero(np.r_[rng.random(side**2)[:-1] * np.resize(radius, side**2 - 1) < 0.1, True])
    mask = pylops.Restriction(side**2, kept, dtype=complex if is_fourier else float)
    return mask @ pylops.signalprocessing.FFT2D((side, side)) if is_fourier else mask
