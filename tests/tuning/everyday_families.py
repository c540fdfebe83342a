"""Families of problems of everyday size and weight. They score speed, which small problems measure badly."""

from functools import partial

import numpy as np
import scipy.signal
from materials import crop, noisy

import pyproximal_parallelsum as pps


def photographs(seed, rng):
    noise = rng.uniform(5, 30)
    return partial(pps.denoise, noisy(crop(rng, 300), noise, rng), noise * rng.uniform(0.5, 1.5), model="tv"), ...


def photon_counts(seed, rng):
    peak = 10 ** rng.uniform(0.7, 2.3)
    b = rng.poisson(crop(rng, 256) * peak / 255).astype(float)
    return partial(pps.denoise, b, 1.3 / peak**0.5, model="tv", loss="poisson"), ...


def shaken(seed, rng):
    psf = np.zeros((15, 15))
    path = np.cumsum(rng.normal(rng.normal(0, 0.2, 2), 0.3, (40, 2)), 0)
    np.add.at(psf, tuple((path - path.mean(0) + 7.5).clip(0, 14).astype(int).T), 1 / len(path))
    b = noisy(scipy.signal.convolve(crop(rng, 200), psf, "valid"), noise := rng.uniform(1, 5), rng)
    return partial(pps.deconvolve, b, psf, noise * rng.uniform(0.1, 0.4)), ...


def scans(seed, rng):
    views = rng.choice([30, 60, 120])
    Op = pps.Projector((128, 128), np.arange(views) * np.pi / views)
    b = noisy(Op @ crop(rng, 128), 50, rng).astype(np.float32)
    return partial(pps.reconstruct, Op, b, Op.dims, 10 ** rng.uniform(2, 3), bounds=(0, None)), ...
