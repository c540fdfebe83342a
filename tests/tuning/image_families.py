"""Families of image problems with given weights. Each returns a call, and the pixels that count if not all do."""

from functools import partial

import numpy as np
import pylops
import scipy.signal
from materials import blur, crop, discs, noisy, sampling, with_impulses
from problems import MODELS, weight_for
from scans import with_stripes
from scipy import ndimage

import pyproximal_parallelsum as pps


def small(seed, rng):
    model, noise = MODELS[seed % 4], rng.choice([0, 5, 15, 25, 50])
    b = noisy(crop(rng, rng.choice([24, 32, 48]), 2), noise, rng)
    weight = weight_for(model, max(0.65 * noise, 3) * 10 ** rng.uniform(-1.5, 1.7), 10 ** rng.uniform(-0.5, 1.5))
    bounds = [None, (0, 255), tuple(np.quantile(b, [0.2, 0.8]))][rng.integers(3)]
    return partial(pps.denoise, b, weight, model=model, isotropic=bool(rng.integers(2)), bounds=bounds), ...


def large(seed, rng):
    model, noise = MODELS[seed % 4], rng.choice([5, 15, 40])
    weight = weight_for(model, 0.65 * noise * 10 ** rng.uniform(-1.2, 0.8), 10 ** rng.uniform(-0.3, 0.8))
    return partial(pps.denoise, noisy(crop(rng, 256), noise, rng), weight, model=model), ...


def outliers(seed, rng):
    model, b = MODELS[seed % 4], noisy(crop(rng, 24, 2), 10, rng)
    weight = weight_for(model, np.ptp(b) * 10 ** rng.uniform(-8 if seed % 3 else -2, -1), 10 ** rng.uniform(-1, 1))
    is_far = rng.random(b.shape) < 0.005 * (seed % 5 > 0)
    b[is_far] = 10 ** rng.uniform(4, 12)
    return partial(pps.denoise, b, weight, model=model), ~is_far


def losses(seed, rng):
    model, kind = MODELS[seed % 4], ["l1", "huber", "poisson", "gaps", "uneven"][seed // 4 % 5]
    clean, peak = crop(rng, 40 if model == "ic" else rng.choice([32, 64, 128])), rng.choice([5, 30, 200])
    b, alpha, options = {
        "l1": (with_impulses(clean, 0.15, rng), 0.6, {"loss": "l1"}),
        "huber": (with_impulses(noisy(clean, 10, rng), 0.1, rng), 9, {"loss": "huber", "delta": 13}),
        "poisson": (rng.poisson(clean * peak / 255).astype(float), 1.3 / peak**0.5, {"loss": "poisson"}),
        "gaps": (noisy(clean, 10, rng), 10 ** rng.uniform(-3, 1), {"data_weight": rng.random(clean.shape) < 0.5}),
        "uneven": (noisy(clean, 15, rng), 10, {"data_weight": 10 ** rng.uniform(-2, 1, clean.shape)}),
    }[kind]
    is_hot = (rng.random(b.shape) < 1e-3) & (seed % 3 == 0)
    b[is_hot] = 300 * b.max()
    weight = weight_for(model, alpha * 10 ** rng.uniform(-0.4, 0.4), 10 ** rng.uniform(-0.2, 0.5))
    return partial(pps.denoise, b, weight, model=model, **options), ~is_hot


def extreme_losses(seed, rng):
    """Weights over six decades, counts with bright points, and images too large to be looked at whole."""
    model, side = ["tv", "mic"][seed % 2], 200 if seed % 5 == 4 else 32
    clean, factor = crop(rng, side), 10 ** rng.uniform(*((-0.3, 0.3) if side > 32 else (-5, 1)))
    stars = clean / 20 + 10 ** rng.uniform(1, 3.5, clean.shape) * (rng.random(clean.shape) < 0.02)
    b, alpha, options = [
        (rng.poisson(stars).astype(float), 0.3, {"loss": "poisson"}),
        (with_impulses(clean, 0.3, rng), 0.6, {"loss": "l1"}),
        (with_impulses(noisy(clean, 10, rng), 0.2, rng), 9, {"loss": "huber", "delta": 13}),
    ][seed % 3]
    return partial(pps.denoise, b, weight_for(model, factor * alpha), model=model, **options), ...


def hot_spots(seed, rng):
    b, (row, column) = noisy(crop(rng, 400), 5, rng), rng.integers(398, size=2)
    b[row : row + 2, column : column + 2] = 10 ** rng.uniform(2.7, 3.5)
    call = partial(pps.denoise, b, rng.uniform(0.7, 1), model="tv", loss="l1")
    return call, ...


def flat_ground(seed, rng):
    model, b = MODELS[seed % 4], noisy(np.zeros((24, 24)), 10 ** rng.uniform(-12, -1), rng)
    b.flat[rng.choice(b.size, 4)] = rng.uniform(50, 200, 4)
    return partial(pps.denoise, b, weight_for(model, 10 ** rng.uniform(0, 1.5)), model=model), ...


def tomography(seed, rng):
    model, side, views = (
        ["tv", "mic", "tv", "tgv", "tv", "ic"][seed % 6],
        rng.choice([28, 56]),
        rng.choice([12, 30, 90]),
    )
    Op = pps.Projector((side, side), np.arange(views) * np.pi / views)
    b, weight = noisy(Op @ crop(rng, side, 2), 20, rng), weight_for(model, 10 ** rng.uniform(0.5, 2.3))
    return partial(pps.reconstruct, Op, b, Op.dims, weight, model=model, bounds=[None, (0, None)][seed // 2 % 2]), ...


def deblurring(seed, rng):
    model, loss = ["tv", "mic", "tv", "tgv", "ic"][seed % 5], ["l2", "l2", "poisson", "l2", "huber", "l1"][seed % 6]
    psf, side = blur(rng), rng.choice([28, 28, 64])
    clean = crop(rng, side, 2) if seed % 4 else 50 * discs(rng, side) + (seed % 8 > 0)
    b = scipy.signal.convolve(clean, psf, "valid").clip(0)
    b = rng.poisson(b).astype(float) if loss == "poisson" else noisy(b, 2, rng)
    b = with_impulses(b, 0.03 * (loss in ("l1", "huber")), rng)
    alpha = {"poisson": 0.03, "l1": 0.1}.get(loss, 0.3) * 10 ** rng.uniform(-0.7, 1)
    options = {"boundary": ["unknown", "reflect", "periodic", "unknown"][rng.integers(4)], "loss": loss}
    options |= {"delta": 3 if loss == "huber" else None, "bounds": [None, (0, None)][rng.integers(2)]}
    return partial(pps.deconvolve, b, psf, weight_for(model, alpha), model=model, **options), ...


def masks(seed, rng):
    model, Op, clean = MODELS[seed % 4], sampling(rng, 32, seed % 3 == 0), crop(rng, 32, 2)
    b = noisy(Op.matvec(clean.ravel() + 1e5 * (seed % 7 == 6)), 4, rng)
    weight = weight_for(model, 10 ** rng.uniform(-5 if seed % 5 == 4 else -1, 1.3))
    return partial(pps.reconstruct, Op, b, clean.shape, weight, model=model), ...


def coils(seed, rng):
    """Fourier samples through a coil that is not quite even, so that the data need a dual."""
    model, clean = MODELS[seed % 4], crop(rng, 32, 2)
    Op = sampling(rng, 32, True) @ pylops.Diagonal(rng.uniform(0.9, 1, 1024), dtype=complex)
    weight = weight_for(model, 10 ** rng.uniform(-5 if seed % 5 == 4 else -1, 1.3))
    return partial(pps.reconstruct, Op, noisy(Op.matvec(clean.ravel()), 4, rng), clean.shape, weight, model=model), ...


def large_masks(seed, rng):
    Op, clean = sampling(rng, 128, seed % 2), crop(rng, 128)
    return partial(pps.reconstruct, Op, noisy(Op.matvec(clean.ravel()), 5, rng), clean.shape, rng.uniform(1, 5)), ...


def matrices(seed, rng):
    model, clean = MODELS[seed % 4], crop(rng, 12, 4)
    A = rng.standard_normal((rng.choice([100, 400]), 144)) / 12 if seed % 3 else rng.random((200, 144)) ** 8
    weight = weight_for(model, 10 ** rng.uniform(-9 if len(A) > 200 else -1, 1.5))
    return partial(pps.reconstruct, A, noisy(A @ clean.ravel(), 3, rng), clean.shape, weight, model=model), ...


def extreme_inverse(seed, rng):
    """Weights that flatten the image or hardly count, and linear programmes. Some do not end, and warn."""
    model, clean, psf = ["tv", "mic", "tv", "ic"][seed % 4], crop(rng, 24, 2), blur(rng)
    factor, options = 10 ** rng.choice([rng.uniform(-6, -2), rng.uniform(2, 5)]), {}
    if seed % 3 == 2:
        factor, options = 10 ** rng.uniform(-1.5, 0), {"loss": "l1", "isotropic": False}
    if seed % 5 < 2:
        b, bounds = noisy(ndimage.convolve(clean, psf), 2, rng), [None, (0, 255)][rng.integers(2)]
        options |= {"boundary": ["reflect", "unknown"][seed % 5], "bounds": bounds}
        return partial(pps.deconvolve, b, psf, weight_for(model, factor), model=model, **options), ...
    Op = sampling(rng, 24, False) if seed % 5 < 4 else pps.Projector((24, 24), np.arange(10) * np.pi / 10)
    b = noisy(Op.matvec(clean.ravel()), 4, rng)
    return partial(pps.reconstruct, Op, b, clean.shape, weight_for(model, factor), model=model, **options), ...


def offsets(seed, rng):
    """Faint weights on data far from zero, where single precision may or may not do."""
    model, psf = ["tv", "mic"][seed % 2], blur(rng)
    b = noisy(ndimage.convolve(crop(rng, 24, 2), psf), 2, rng) + 10 ** rng.uniform(1.5, 4)
    return partial(pps.deconvolve, b, psf, weight_for(model, 10 ** rng.uniform(-2.5, 0)), model=model), ...


def measured(kind, clean, rng):
    """A function that takes data and a weight, and the data without noise."""
    if kind == "denoise":
        return pps.denoise, (), clean, ()
    if kind == "blur":
        return pps.deconvolve, (), ndimage.convolve(clean, psf := blur(rng)), (psf,)
    side = len(clean)
    Op = {
        "scan": lambda: pps.Projector(clean.shape, np.linspace(0, np.pi, rng.choice([12, 40]), endpoint=False)),
        "derivative": lambda: pylops.FirstDerivative(clean.shape, axis=0, kind="forward"),
        "seismic": lambda: pylops.avo.poststack.PoststackLinearModelling(
            pylops.utils.wavelets.ricker(np.arange(6) * 0.004, 30)[0], side, side
        ),
    }[kind]()
    return pps.reconstruct, (Op,), Op @ clean, (clean.shape,)


def stripes(seed, rng):
    model, kind = MODELS[seed % 4], ["denoise", "blur", "scan"][seed % 3]
    function, before, b, after = measured(kind, crop(rng, 20, 3), rng)
    b = with_stripes(noisy(b, 3, rng), 10 ** rng.uniform(0, 1.5), rng, 0)
    weight, options = weight_for(model, 10 ** rng.uniform(-0.3, 1.2)), {"stripe_weight": 10 ** rng.uniform(-1.5, 0.3)}
    return partial(function, *before, b, *after, weight, model=model, stripe_axis=0, **options), ...


def priors(seed, rng):
    """Often the data do not see the level, and the prior is weak or is known only at a few wells."""
    model, kind = ["tv", "mic", "tv", "tgv", "ic"][seed % 5], ["derivative", "seismic", "derivative", "blur"][seed % 4]
    clean = crop(rng, side := rng.choice([24, 40]), 2)
    function, before, b, after = measured(kind, clean, rng)
    is_known = [np.isin(np.arange(side), rng.choice(side, 2))[None], np.ones((1, 1))][seed % 3 // 2]
    prior = noisy(ndimage.gaussian_filter(clean, 2), 5, rng) + rng.choice([0, 50])
    options = {"prior": prior, "prior_weight": is_known * 10 ** rng.uniform(-6, -1) + 0 * prior, "model": model}
    options["bounds"] = [None, None, (0, 400)][rng.integers(3)]
    return partial(
        function, *before, noisy(b, 2, rng), *after, weight_for(model, 10 ** rng.uniform(-0.5, 1)), **options
    ), ...


def blocks(seed, rng):
    model, clean = ["tv", "mic", "tgv"][seed % 3], crop(rng, 150)[:16]
    weight, options = (
        weight_for(model, 10 ** rng.uniform(0, 1.2)),
        {"model": model, "chunks": (16, rng.choice([50, 75]))},
    )
    if seed % 2:
        return partial(pps.denoise_blocks, noisy(clean, 15, rng), weight, **options), ...
    b = noisy(ndimage.convolve(clean, psf := blur(rng)), 3, rng)
    return partial(pps.deconvolve_blocks, b, psf, weight, **options), ...
