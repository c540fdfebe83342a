"""Families for the automatic weights. Each returns a call with no weight, and the truth."""

from functools import partial

import noises
import numpy as np
import pictures
import scipy.signal
import videos
from materials import blur, crop, discs, noisy, sampling, with_impulses
from scipy import ndimage
from skimage import data, transform

import pyproximal_parallelsum as pps


def noise_kinds(seed, rng):
    kind = list(noises.KINDS.values())[seed % 7]
    clean, b = kind(crop(rng, 144), rng.choice([5, 10, 25]), rng)
    return partial(pps.denoise, b, model=["tv", "mic"][seed % 2]), clean


def other_noises(seed, rng):
    clean, corner = crop(rng, 96), rng.integers(400, size=2)
    colour = data.astronaut()[corner[0] :, corner[1] :][:96, :96].astype(float)
    hot = np.where(rng.random(clean.shape) < 2e-3, 65535, 0)
    video = videos.moving_patches(crop(rng, 48), crop(rng, 48), 12)
    dim = clean / 10 ** rng.uniform(1.5, 3)
    random_valued = np.where(rng.random(clean.shape) < 0.1, 255 * rng.random(clean.shape), clean)
    b, truth, options = [
        (noises.jpeg(colour, 15, rng)[1], colour, {"channel_axis": -1}),
        (with_impulses(clean, rng.uniform(0.02, 0.3), rng), clean, {"loss": "l1"}),
        (with_impulses(noisy(clean, 10, rng), 0.1, rng), clean, {"loss": "huber"}),
        (random_valued, clean, {"loss": "l1"}),
        (rng.poisson(dim), dim, {"loss": "poisson"}),
        (rng.poisson(clean), clean, {"loss": "poisson"}),
        (noisy(clean, 15, rng), clean, {"data_weight": rng.random(clean.shape) < 0.6}),
        (noisy(clean, 10, rng) + hot, clean + hot, {}),
        (noisy(clean.ravel(), 15, rng), clean.ravel(), {}),
        (noisy(video, 20, rng), video, {"model": "ictv"}),
        (noises.smoothed(video, 20, rng)[1], video, {}),
    ][seed % 11]
    return partial(pps.denoise, b, **{"model": ["tv", "mic"][seed % 2]} | options), truth


def instruments(seed, rng):
    corner = rng.integers(350, size=2)
    colour = ndimage.gaussian_filter(data.astronaut()[corner[0] :, corner[1] :][:160, :160] / 1.0, (1, 1, 0))
    grey = ndimage.gaussian_filter(crop(rng, 192), 2)
    clean, b = [
        noises.camera(colour, rng.choice([3, 6]), rng),
        noises.cells(grey, 25, rng),
        noises.smoothed(grey, 15, rng, 1.3),
    ][seed % 3]
    return partial(pps.denoise, b, model="tv", channel_axis=-1 if b.ndim == 3 else None), clean


def nearly_clean(seed, rng):
    clean = [
        lambda: crop(rng, 128, 2),
        lambda: pictures.shrunk([data.astronaut(), data.coffee(), data.chelsea()][seed % 3], 3),
        lambda: pictures.seismic((64, 200), 35, rng),
        lambda: pictures.lettering(128, rng),
        lambda: pictures.drawing(128, rng),
    ][seed % 5]()
    return partial(pps.denoise, noisy(clean, 2, rng), channel_axis=-1 if clean.ndim == 3 else None), clean


def wrong_models(seed, rng):
    clean, psf = crop(rng, 112), blur(rng)
    b = (
        noises.smoothed(ndimage.convolve(clean, psf), 2, rng)[1]
        if seed % 2
        else noisy(ndimage.convolve(clean, psf), 2, rng)
    )
    return partial(pps.deconvolve, b, psf, noise=[None, None, 0.1][seed % 3]), clean


def measurements(seed, rng):
    clean, noise, psf = crop(rng, 56, 2), rng.choice([1, 3, 8]), blur(rng)
    if seed % 5 == 0:
        b = noisy(ndimage.convolve(clean, psf), noise, rng)
        return partial(pps.deconvolve, b, psf, noise=[None, noise][seed % 2]), clean
    if seed % 5 == 1:  # bright things on a dark ground, and a PSF that is too wide
        clean, psf = 200 * discs(rng, 56), np.outer(*[scipy.signal.windows.gaussian(15, 2.4)] * 2)
        return partial(pps.deconvolve, noisy(ndimage.gaussian_filter(clean, 1.6), 1, rng), psf), clean
    if seed % 5 == 2:
        angles = np.arange(24) * np.pi / 24
        fine = pps.Projector((112, 112), angles, 80, spacing=2) @ transform.rescale(clean, 2, order=3)
        Op, b = pps.Projector(clean.shape, angles, 80, spacing=1), noisy(fine / 2, 20 * noise, rng)
    else:
        Op = sampling(rng, 56, seed % 5 == 3)
        b = noisy(Op.matvec(clean.ravel()), 2 * noise, rng)
    return partial(pps.reconstruct, Op, b, clean.shape), clean


def spectra(seed, rng):
    clean, Op = crop(rng, 128, 2), sampling(rng, 128, True)
    return partial(pps.reconstruct, Op, noisy(Op.matvec(clean.ravel()), rng.uniform(2, 10), rng), clean.shape), clean
