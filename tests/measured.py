"""Problems on measured data, which the tests and the benchmarks share. They need the folder that holds Castle."""

from functools import partial

import castle
import numpy as np
import pylops
import pyproximal
from scipy import ndimage

import pyproximal_parallelsum as pps

FOLDER = castle.FOLDER / "measured"
AVAILABLE = FOLDER.exists()


def load(name):
    return dict(np.load(FOLDER / f"{name}.npz"))


def centred_transform(shape):
    return pylops.signalprocessing.FFT2D(shape, ifftshift_before=True, fftshift_after=True, engine="scipy")


def coils(maps, frames=1):
    """The centred transform of each frame times each map, with the maps first."""
    diagonals = [pylops.Diagonal(np.tile(each.ravel(), frames), dtype=complex) for each in maps]
    return centred_transform((len(maps) * frames, *maps.shape[1:])) @ pylops.VStack(diagonals)


def coil_maps(shape, count=8):
    place = np.add.outer(1j * np.linspace(-1, 1, shape[0]), np.linspace(-1, 1, shape[1]))
    fields = 1 / (place - 1.6 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None])
    return fields / np.linalg.norm(fields, axis=0)


def lines(count, share, rng, centre):
    """Which lines of k-space are taken: the middle ones, and others the more often the nearer they are."""
    distance = abs(np.arange(count) - count // 2)
    return np.argsort(np.argsort(rng.random(count) * np.maximum(distance - centre / 2, 0))) < round(share * count)


def complex_noise(shape, rng):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def post_stack():
    """Blocky in depth and smooth across."""
    truth = np.load(castle.FOLDER / "truth" / "impedance.npz")["log_impedance"].astype(float)
    wavelet = pylops.utils.wavelets.ricker(np.arange(21) * 0.004, f0=20)[0]
    Op = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, nt0=len(truth), spatdims=truth.shape[1])
    b = Op @ truth.ravel() + 0.1 * np.random.default_rng(0).standard_normal(truth.size)
    functions = [pyproximal.L2(b=b, sigma=0.1), pyproximal.L1(0.01), pyproximal.L2(sigma=0.4)]
    operators = [Op, pylops.FirstDerivative(truth.shape, 0, kind="forward"), pylops.SecondDerivative(truth.shape, 1)]
    return functions, operators, ndimage.gaussian_filter(truth, 15).ravel()


def brain(is_cropped):
    """Cropped maps are 0 outside the head, as ESPIRiT's are."""
    scan = load("mri_brain_8coil")
    maps, mask = scan["sens"], scan["mask"]
    zero_filled = abs(coils(maps).rmatvec((mask * scan["kspace"]).ravel())).reshape(mask.shape)
    head = ndimage.binary_fill_holes(ndimage.gaussian_filter(zero_filled, 3) > 0.12 * zero_filled.max())
    Op, kspace = coils(maps * head if is_cropped else maps), mask * scan["kspace"] / np.float32(zero_filled.max())
    return partial(pps.reconstruct, Op, kspace, mask.shape, 0.004, data_weight=mask)


def nucleus(is_half):
    stack = load("fluo_nucleus")
    if not is_half:
        return partial(pps.deconvolve, stack["data"], stack["psf"])
    options = {"loss": "poisson", "bounds": (0, None), "spacing": (2.3, 1, 1)}
    return partial(pps.deconvolve, stack["data"][:, 50:150], stack["psf"], 0.002, **options)


def second_contrast():
    """T2 from an eighth of its lines, the truth, and TV that is directed by T1 (Ehrhardt and Betcke, 2016)."""
    images, rng = load("mri_t1_t2"), np.random.default_rng(0)
    guide, truth = (images[name] / images[name].max() for name in ("T1", "T2"))
    taken = np.flatnonzero(lines(len(truth), 1 / 8, rng, 12))
    Op = pylops.Restriction(truth.shape, taken, axis=0, dtype=complex) @ centred_transform(truth.shape)
    b = Op @ truth.ravel() + 0.01 * complex_noise((Op.shape[0],), rng)
    gradient = pylops.Gradient(truth.shape, kind="forward")
    edges = (gradient @ guide).reshape(2, -1)
    edges = edges / np.sqrt(np.square(edges).sum(0) + 0.01**2)
    along = pylops.Block([[pylops.Diagonal((i == j) - edges[i] * edges[j]) for j in range(2)] for i in range(2)])
    return partial(pps.reconstruct, Op, b, truth.shape), truth, (pyproximal.L21(2), along @ gradient)


def dynamic():
    """A contrast-enhanced series through eight simulated coils, with other lines in each frame."""
    truth, rng = load("mri_dce")["image"], np.random.default_rng(0)
    truth, maps = truth / abs(truth).max(), coil_maps(truth.shape[1:])
    mask = np.array([lines(truth.shape[1], 1 / 8, rng, 6) for _ in truth])[:, :, None]
    shape = len(maps), *truth.shape
    kspace = coils(maps, len(truth)).matvec(truth.ravel()).reshape(shape) + 0.002 * complex_noise(shape, rng)
    return (mask * kspace).astype(np.complex64), maps, mask, truth
