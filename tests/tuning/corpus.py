"""The seeded problems on which the heuristics are tuned. A case is named ``family-seed``, and returns its ``Score``."""

import hashlib
import inspect
import warnings
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import noises
import numpy as np
import pictures
import problems
import pylops
import pyproximal
import scipy.signal
import step_problems
import videos
from oracles import rms
from problems import MODELS, weight_for
from scipy import ndimage
from skimage import data, transform

import pyproximal_parallelsum as pps

REFERENCES = Path(__file__).parent / "__pycache__"
PROMISE, MOST = 4e-4, 6000
# None of these is among the photographs that the tests of the weights hold out.
NAMES = ["camera", "astronaut", "coins", "moon", "text", "brick", "grass", "clock", "page", "cell"]
photograph = cache(problems.photograph)


class Score(NamedTuple):
    """``error`` is a multiple of the promise, or for automatic weights the RMS distance to the truth."""

    iterations: int
    error: float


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


# The families of these two sections return a call, and the pixels that count if not all do.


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
    model, side, views = ["tv", "mic", "tv", "tgv", "tv", "ic"][seed % 6], 48, rng.choice([12, 30, 90])
    Op = pps.Projector((side, side), np.arange(views) * np.pi / views)
    b, weight = noisy(Op @ crop(rng, side, 2), 20, rng), weight_for(model, 10 ** rng.uniform(0.5, 2.3))
    return partial(pps.reconstruct, Op, b, Op.dims, weight, model=model, bounds=[None, (0, None)][seed // 2 % 2]), ...


def deblurring(seed, rng):
    model, loss = ["tv", "mic", "tv", "tgv", "ic"][seed % 5], ["l2", "l2", "poisson", "l2", "huber", "l1"][seed % 6]
    psf, clean = blur(rng), crop(rng, 48, 2) if seed % 4 else 50 * discs(rng, 48) + (seed % 8 > 0)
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
    """The Fourier samples of ``masks``, through a coil that is not quite even, so that the data need a dual."""
    call = masks(3 * seed, np.random.default_rng([3 * seed, *b"masks"]))[0]
    Op, *others = call.args
    return partial(
        call.func, Op @ pylops.Diagonal(rng.uniform(0.999, 1, 1024), dtype=complex), *others, **call.keywords
    ), ...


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


def near_rounding(seed, rng):
    """A weight that is just large enough for single precision to be tried, on data with an offset."""
    b, psf, weight = extreme_inverse(21, np.random.default_rng([21, *b"extreme_inverse"]))[0].args
    return partial(pps.deconvolve, b + 150 * seed, psf, tuple(2.2 * np.array(weight)), model="mic"), ...


def distance_to_minimiser(family, seed, rng, with_error):
    """The minimiser is our own run to a fortieth of the promise; the accuracy benchmark compares with CVXPY."""
    call, counted = family(seed, rng)
    result = call(niter=MOST, full_output=True)
    if not with_error:
        return Score(result.iterations, np.nan)
    digest = hashlib.sha256(inspect.getsource(family).encode()).hexdigest()[:8]
    file = REFERENCES / f"{family.__name__}-{seed}-{digest}.npy"
    if not file.exists():
        REFERENCES.mkdir(exist_ok=True)
        np.save(file, call(tol=PROMISE / 40, niter=2 * MOST))
    target = np.load(file)
    extent = np.ptp(call.args[0][counted]) if call.func is pps.denoise else max(np.ptp(target.real), 1)
    return Score(result.iterations, rms((result.x - target)[counted]) / (PROMISE * extent))


# These return a solver's call and its minimiser.


def composite(seed, rng):
    name = list(step_problems.PROBLEMS)[seed % 18]
    scaling, solver = step_problems.SCALINGS[seed % 5], [pps.CondatVu, pps.PD3O, pps.PDFP][seed // 18]
    args, keywords = step_problems.posed(name, scaling, seed // 18)
    return partial(solver, *args, **keywords), lambda: scaling[0] * step_problems.minimiser(name, seed // 18)


def parallel_sums(seed, rng):
    p = problems.parallel_sums(seed, bool(seed % 2), *10 ** rng.uniform(-2, 2, 2))
    return partial(getattr(pps, problems.PARALLEL_SUM[4 - seed % 3 * 2]), *p.args, **p.keywords), lambda: p.x


def hidden_column(seed, rng):
    A = rng.standard_normal((30, 8)) * np.r_[10 ** rng.uniform(0.5, 1.5), np.ones(7)]
    Op, b = pylops.FunctionOperator(A.dot, A.T.dot, *A.shape), A @ np.ones(8)
    g = pyproximal.L2(b=b) if seed % 2 else pyproximal.L1(g=b)
    return partial([pps.CondatVu, pps.PD3O, pps.PDFP][seed % 3], None, g, Op, np.zeros(8)), lambda: np.ones(8)


def iterations_to_a_thousandth(family, seed, rng, _):
    call, minimiser = family(seed, rng)
    file, errors = REFERENCES / f"{family.__name__}-{seed}.npy", []
    if not file.exists():
        REFERENCES.mkdir(exist_ok=True)
        np.save(file, minimiser())
    target = np.load(file)

    def record(x):
        errors.append(np.linalg.norm(x - target) / (1e-3 * np.linalg.norm(target)))
        if errors[-1] <= 1:
            raise StopIteration

    try:
        call(niter=MOST // 3, callback=record)
    except StopIteration:
        return Score(len(errors), 0.0)
    return Score(len(errors), errors[-1])


# These return a call with no weight, and the truth.


def noise_kinds(seed, rng):
    kind = list(noises.KINDS.values())[seed % 7]
    clean, b = kind(crop(rng, 144), rng.choice([5, 10, 25]), rng)
    return partial(pps.denoise, b, model=["tv", "mic"][seed % 2]), clean


def other_noises(seed, rng):
    clean, corner = crop(rng, 96), rng.integers(400, size=2)
    colour = data.astronaut()[corner[0] :, corner[1] :][:96, :96].astype(float)
    hot = np.where(rng.random(clean.shape) < 2e-3, 65535, 0)
    video = videos.moving_patches(crop(rng, 48), crop(rng, 48), 12)
    random_valued = np.where(rng.random(clean.shape) < 0.1, 255 * rng.random(clean.shape), clean)
    b, truth, options = [
        (noises.jpeg(colour, 15, rng)[1], colour, {"channel_axis": -1}),
        (with_impulses(clean, rng.uniform(0.02, 0.3), rng), clean, {"loss": "l1"}),
        (with_impulses(noisy(clean, 10, rng), 0.1, rng), clean, {"loss": "huber"}),
        (random_valued, clean, {"loss": "l1"}),
        (rng.poisson(clean / (1 + 10 * seed)), clean / (1 + 10 * seed), {"loss": "poisson"}),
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
    return partial(pps.reconstruct, Op, noisy(Op.matvec(clean.ravel()), 2 + seed, rng), clean.shape), clean


def distance_to_truth(family, seed, rng, _):
    call, truth = family(seed, rng)
    return Score(0, rms(call(tol=2e-3, niter=500) - truth))


#: Each section's measure, and its families with their numbers of seeds.
SECTIONS = {
    "denoise": (
        distance_to_minimiser,
        {small: 200, large: 24, outliers: 48, flat_ground: 12, losses: 120, extreme_losses: 45, hot_spots: 7},
    ),
    "inverse": (
        distance_to_minimiser,
        {tomography: 12, deblurring: 45, masks: 56, coils: 19, large_masks: 6, matrices: 12, extreme_inverse: 28}
        | {near_rounding: 3},
    ),
    "steps": (iterations_to_a_thousandth, {composite: 54, parallel_sums: 15, hidden_column: 24}),
    "weights": (
        distance_to_truth,
        {noise_kinds: 112, other_noises: 88, instruments: 18, nearly_clean: 15}
        | {measurements: 15, spectra: 8, wrong_models: 12},
    ),
}
FAMILIES = {family.__name__: (measure, family) for measure, counts in SECTIONS.values() for family in counts}


def cases(section):
    return [f"{family.__name__}-{seed}" for family, count in SECTIONS[section][1].items() for seed in range(count)]


def score(case, with_error=True):
    name, seed = case.split("-")
    measure, family = FAMILIES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a run that does not end shows in its iterations
        return measure(family, int(seed), np.random.default_rng([int(seed), *name.encode()]), with_error)
