"""Noise as instruments and files deliver it. Each kind returns the clean image and the noisy one, on 0 to 255."""

import io

import numpy as np
import scipy.fft
from PIL import Image
from scipy import ndimage


def white(clean, sigma, rng):
    return clean, clean + sigma * rng.standard_normal(clean.shape)


def smoothed(clean, sigma, rng, width=0.7):
    noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape), width)
    return clean, clean + sigma * noise / noise.std()


def clipped(clean, sigma, rng):
    return clean, white(clean, sigma, rng)[1].round().clip(0, 255)


def jpeg(clean, sigma, rng, quality=75):
    file = io.BytesIO()
    Image.fromarray(clipped(clean, sigma, rng)[1].astype(np.uint8)).save(file, "JPEG", quality=quality)
    return clean, np.asarray(Image.open(file), float)


def enlarged(clean, sigma, rng, order=3):
    corner = clean[tuple(slice(n // 2) for n in clean.shape)]
    return tuple(ndimage.zoom(image, 2, order=order) for image in white(corner, sigma, rng))


def repeated(clean, sigma, rng, factor=3):
    """Enlarged by repeating its pixels."""
    corner = clean[tuple(slice(n // factor) for n in clean.shape)]
    return tuple(np.kron(image, np.ones((factor,) * clean.ndim)) for image in white(corner, sigma, rng))


def speckle(clean, looks, rng):
    return clean, clean * rng.gamma(looks, 1 / looks, clean.shape)


def background(clean, sigma, rng):
    margins = [(3 * n // 16, 3 * n // 16) for n in clean.shape]
    middle = clean[tuple(slice(low, -high) for low, high in margins)]
    return tuple(np.pad(image, margins) for image in white(middle, sigma, rng))


def counts(clean, sigma, rng):
    """Poisson counts whose standard deviation is ``sigma`` at mid-grey."""
    gain = sigma**2 / 128
    return clean, gain * rng.poisson(clean / gain)


def cells(clean, sigma, rng):
    """Counts of a few bright discs on a dark ground."""
    spots = ndimage.maximum_filter(rng.random(clean.shape) < 6e-5 + 2 / clean.size, 20)
    return counts(3 + ndimage.gaussian_filter(spots * (100 + clean / 2), 1.5), sigma, rng)


def camera(clean, sigma, rng):
    """Colour noise as a camera leaves it: uneven, and coarse in the colour differences."""
    strength = np.exp(0.3 * smoothed(0 * clean[..., 0], 1, rng, 6)[1])
    opponents = [strength * smoothed(0 * strength, sigma, rng, width)[1] for width in (0.8, 2.2, 2.2)]
    return clean, clean + scipy.fft.idct(np.dstack(opponents) * [1.4, 0.7, 0.7], norm="ortho")


KINDS = {kind.__name__: kind for kind in (white, smoothed, jpeg, enlarged, background, counts, clipped)}
