"""Families of image problems with users' own terms, or with a support."""

from functools import partial

import numpy as np
import pylops
import pyproximal
from image_families import measured
from materials import blur, crop, noisy, sampling
from problems import weight_for

import pyproximal_parallelsum as pps


def _measurement(seed, clean, rng):
    """An operator of each kind that has an x-step, and noisy data."""
    kind = ["blur", "scan", "mask", "seismic", "cosines", "blur"][seed % 6]
    if kind in ("scan", "seismic"):
        Op = measured(kind, clean, rng)[1][0]
    elif kind == "blur":
        Op = pps.Convolution(clean.shape, blur(rng), boundary=str(rng.choice(["reflect", "periodic", "zero"])))
    else:
        Op = sampling(rng, len(clean), False)
        Op = Op if kind == "mask" else Op @ pylops.signalprocessing.DCT(clean.shape)
    prior = {"prior": np.full(clean.shape, clean.mean()), "prior_weight": 0.01} if kind == "seismic" else {}
    return partial(pps.reconstruct, Op, noisy(Op.matvec(clean.ravel()), 3, rng), clean.shape, **prior)


def own_terms(seed, rng):
    """The operators are in any units, which the functions undo."""
    clean, unit, weight = crop(rng, 20, 3), 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-0.7, 1)
    dims, call = clean.shape, _measurement(seed, clean, rng)
    uneven = pylops.Diagonal(rng.uniform(0.1, 1, 2 * clean.size)) @ pylops.Gradient(dims, kind="forward")
    g, K = [
        (pyproximal.L21(2, 1 / unit), uneven),
        (pyproximal.L1(1 / unit), pylops.signalprocessing.DCT(dims)),
        (pyproximal.L2(sigma=0.03 / unit**2), pylops.Laplacian(dims)),
        (pyproximal.Box(-20 * unit, 20 * unit), pylops.FirstDerivative(dims, axis=1, kind="forward")),
    ][kind := rng.integers(4)]
    if kind == 0 and rng.integers(3):
        return partial(call, weight, model=(g, unit * K)), ...
    model = str(rng.choice(["tv", "tv", "mic", "ic"]))
    return partial(call, weight_for(model, weight), model=model, terms=[(g, unit * K)]), ...


def supports(seed, rng):
    """The object is zero outside, except in a third of them."""
    clean, model = crop(rng, 20, 3), str(rng.choice(["tv", "tv", "tgv", "ic"]))
    inside = np.hypot(*np.ogrid[-1:1:20j, -1:1:20j]) < rng.uniform(0.6, 1.2)
    call = _measurement(seed, clean * (inside if rng.integers(3) else 1), rng)
    return partial(call, weight_for(model, 10 ** rng.uniform(-0.5, 1)), model=model, support=inside), ...
