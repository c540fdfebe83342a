"""Families of sparse and low-rank problems for ``solve``, in any spelling."""

from functools import partial

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import scipy.signal
import scipy.sparse
from materials import blur, crop, noisy
from pylops import signalprocessing as signal
from pylops.utils.wavelets import ricker

import pyproximal_parallelsum as pps

PENALTIES = ["l1", "weights", "groups", "elastic net", "signs", "bounds", "groups with signs", "sparse groups"]


def _values(rng, shape, is_complex):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def _penalty(kind, weight, x, rng):
    """Its functions, its cost and its constraints."""
    size, weights = x.size, weight * rng.choice([0, 0.3, 1, 3], x.size, p=[0.02, 0.28, 0.5, 0.2])
    norm, groups = weight * cp.norm1(x), weight * cp.sum(cp.norm(cp.reshape(cp.abs(x), (2, size // 2), "C"), 2, axis=0))
    return {
        "l1": lambda: ([pp.L1(weight)], norm, []),
        "weights": lambda: ([pp.L1(weights)], weights @ cp.abs(x), []),
        "groups": lambda: ([pp.L21(2, weight)], groups, []),
        "elastic net": lambda: ([pp.L1(weight), pp.L2(sigma=0.1)], norm + 0.05 * cp.sum_squares(x), []),
        "signs": lambda: ([pp.Box(0), 0.5 * pp.L1(2 * weight)], norm, [x >= 0]),
        "bounds": lambda: ([pp.L1(weight), pp.Box(-0.5, 1.0)], norm, [x >= -0.5, x <= 1]),
        "groups with signs": lambda: ([pp.L21(2, weight), pp.Box(0)], groups, [x >= 0]),
        "sparse groups": lambda: ([pp.L21(2, weight), pp.L1(weight)], groups + norm, []),
    }[kind]()


def regression(rng, Op, kind, loss, share, is_complex=False, spelling=None):
    """``share`` is that of the weight which makes x zero. For a ball it is that of the data's norm."""
    A, size = Op.todense(), Op.shape[1]
    b = A @ (_values(rng, size, is_complex) * (rng.random(size) < 0.1)) + 0.05 * _values(rng, len(A), is_complex)
    b += 3 * (rng.random(len(b)) < 0.05) * (loss == "huber")
    parts = cp.Variable((size, 1 + is_complex))
    x = parts[:, 0] + 1j * parts[:, 1] if is_complex else parts[:, 0]
    weight = 1.0 if loss == "ball" else share * float(abs(A.conj().T @ b).max())
    functions, cost, constraints = _penalty(kind, weight, x, rng)
    if loss == "ball":
        least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=1e-3)[0])
        radius = max(share * np.linalg.norm(b), 1.1 * least)
        data, constraints = pp.EuclideanBall(b, radius), [*constraints, cp.norm(A @ x - b) <= radius]
    elif loss == "huber":
        data, cost = 0.2 * pp.Huber(0.2).precomposition(1.0, -b), cost + cp.sum(cp.huber(cp.abs(A @ x - b), 0.2)) / 2
    else:
        data, cost = pp.L2(b=b), cost + cp.sum_squares(A @ x - b) / 2
    spelling = rng.integers(4) if spelling is None else spelling
    x0, plain = np.zeros(size, b.dtype), [None] * len(functions)
    if loss == "l2" and spelling < 2:
        data = pp.L2(Op=Op, b=b)
        call = partial(pps.solve, data, functions, plain, x0)
        call = partial(pps.solve, functions[0], functions[1:], plain[1:], x0, proxh=data) if spelling else call
    elif spelling % 2:
        call = partial(pps.solve, None, [*functions, data], [pylops.Identity(size), *plain[1:], Op], x0)
    else:
        call = partial(pps.solve, functions[0], [data, *functions[1:]], [Op, *plain[1:]], x0)
    return call, lambda: (cp.vec(parts, "C"), cost, constraints)


def matrix(rng, kind, is_complex, rows=40, columns=80):
    A = scipy.signal.lfilter([1], [1, -rng.choice([0, 0.6, 0.95])], _values(rng, (rows, columns), is_complex))
    A = A / np.linalg.norm(A, axis=0) * 10 ** (rng.choice([0, 1]) * rng.uniform(-1, 1, columns))
    if kind == "products":
        return pylops.FunctionOperator(A.dot, A.conj().T.dot, rows, columns, dtype=A.dtype)
    A = scipy.sparse.csr_matrix(A * (rng.random(A.shape) < 0.3)) if kind == "sparse" else A
    return pylops.MatrixMult(A, dtype=A.dtype)


def sparse_regressions(seed, rng):
    """From a weight so large that x is zero to one so small that the support fills up."""
    kind, loss = PENALTIES[seed % 8], ["l2", "l2", "huber", "l2", "ball"][seed % 5]
    kind = "l1" if loss == "ball" and kind not in ("groups", "weights") else kind
    is_complex = seed % 3 == 0 and "signs" not in kind and kind != "bounds"
    Op = matrix(rng, rng.choice(["dense", "sparse", "products"]), is_complex, rng.choice([30, 60, 120]))
    return regression(rng, Op, kind, loss, 10 ** rng.uniform(-5 if loss != "ball" else -2.5, 0.3), is_complex)


def sparse_transforms(seed, rng):
    times, kept = np.arange(16) * 0.004, np.sort(rng.choice(10, 6, replace=False))
    mask = pylops.Restriction((10, 16), kept, axis=0)
    wavelet, _, centre = ricker(np.arange(9) * 0.004, rng.uniform(20, 45))
    Op = [
        lambda: mask @ signal.Radon2D(times, np.arange(10.0), np.linspace(-2e-3, 2e-3, 9), kind="linear"),
        lambda: signal.Convolve1D((3, 60), wavelet, centre),
        lambda: signal.Convolve2D((16, 16), blur(rng)) @ signal.DWT2D((16, 16), wavelet="db2", level=2).H,
        lambda: (
            pylops.Restriction(160, np.flatnonzero(rng.random(160) < 0.5), dtype=complex) @ signal.FFT2D((10, 16)).H
        ),
    ][seed % 4]()
    loss = ["l2", "l2", "l2", "huber", "ball"][seed % 5]
    return regression(rng, Op, "l1", loss, 10 ** rng.uniform(-3 if loss != "ball" else -1.5, -0.5), seed % 4 == 3)


def large_transforms(seed, rng):
    """Too large for working sets to start with. It returns only the call."""
    dims, image = (128, 128), crop(rng, 128, 2)
    mask = pylops.Restriction(image.size, np.flatnonzero(rng.random(image.size) < rng.uniform(0.3, 0.7)))
    if seed % 4 == 0:
        penalty = pp.Nuclear(dims, 10 ** rng.uniform(1, 2.7))
        return partial(
            pps.solve, pp.L2(Op=mask, b=noisy(mask @ image.ravel(), 3, rng)), penalty, None, 0 * image.ravel()
        )
    if seed % 4 == 1:
        wavelet, _, centre = ricker(np.arange(25) * 0.004, rng.uniform(15, 40))
        Op = signal.Convolve1D(dims, wavelet, centre)
        b = Op @ (rng.standard_normal(image.size) * (rng.random(image.size) < rng.uniform(0.01, 0.08)))
    elif seed % 4 == 2:
        degrade = mask if rng.integers(2) else signal.Convolve2D(dims, psf := blur(rng), [n // 2 for n in psf.shape])
        Op, b = degrade @ signal.DWT2D(dims, wavelet="db4", level=3).H, degrade @ image.ravel()
    else:
        rows = pylops.Restriction((48, 80), np.flatnonzero(rng.random(48) < 0.6), axis=0, dtype=complex)
        Op, b = rows @ signal.FFT2D((48, 80), nffts=dims).H, rows @ (image[:48, :80] - image.mean() + 0j).ravel()
    b = noisy(b, 0.02 * b.std(), rng)
    penalty = pp.L1(float(abs(Op.rmatvec(b)).max()) * 10 ** rng.uniform(-3.7 if seed % 4 == 2 else -2.7, -1.5))
    return partial(pps.solve, pp.L2(Op=Op, b=b), penalty, None, np.zeros(image.size, b.dtype))
