"""Eighteen unlike problems ``f(x) + g(A x) + h(x) + <z, x>``, each in any units and with its answer from CVXPY."""

import contextlib
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import oracles
import pylops
import pyproximal as pp
from problems import noisy_crop

import pyproximal_parallelsum as pps

# Factors on x, on the objective and on the operator. They move the best ratio of the steps by up to 1e6 either way.
SCALINGS = [(1.0, 1.0, 1.0), (255.0, 255.0, 1.0), (1.0, 30.0, 1.0), (1e-3, 1.0, 30.0), (1e3, 1.0, 0.1)]


class Piece(NamedTuple):
    """A function: its prox for an argument times s and a value times w, and its CVXPY cost and constraints."""

    prox: object
    cost: object = lambda u: 0
    constraints: object = lambda u: []


def l1(weight, b=0.0):
    return Piece(lambda s, w: pp.L1(weight * w / s, g=s * b), lambda u: weight * cp.norm1(u - b))


def l21(weight, ndim=2):
    return Piece(
        lambda s, w: pp.L21(ndim, weight * w / s),
        lambda u: weight * cp.sum(cp.norm(cp.reshape(u, (ndim, -1), order="C"), 2, axis=0)),
    )


def l2(b):
    return Piece(lambda s, w: pp.L2(b=s * b, sigma=w / s**2), lambda u: cp.sum_squares(u - b) / 2)


def box(lower=-np.inf, upper=np.inf):
    return Piece(
        lambda s, w: pp.Box(s * lower, s * upper),
        constraints=lambda u: (
            [u >= lower] * int(np.isfinite(lower).all()) + [u <= upper] * int(np.isfinite(upper).all())
        ),
    )


def equal(b):
    return box(b, b)._replace(constraints=lambda u: [u == b])


def poisson(counts):
    return Piece(lambda s, w: w / s * pps.Poisson(s * counts, s), lambda u: cp.sum(cp.kl_div(counts, u + 1)))


def design(rng, rows, columns, decades=0.0):
    return rng.standard_normal((rows, columns)) * 10 ** rng.uniform(-decades, decades, columns)


def sparse_vector(rng, size, count):
    return rng.permutation(np.r_[rng.standard_normal(count), np.zeros(size - count)])


def picture(rng, size, noise=0.0):
    return noisy_crop(rng.choice(["camera", "astronaut", "coins"]), 255 * noise, size).ravel() / 255


def gradient(size):
    return pylops.Gradient((size, size), kind="forward")


def basis_pursuit(rng):
    A = design(rng, 40, 120)
    return {"f": l1(1.0), "terms": [(equal(A @ sparse_vector(rng, 120, 8)), A)]}


def uneven_l1_regression(rng):
    A = design(rng, 200, 30, 1.5)
    return {"terms": [(l1(1.0, A @ rng.standard_normal(30) + rng.laplace(size=200)), A)]}


def uneven_lasso(rng):
    A = design(rng, 200, 30, 1.5)
    return {"f": l1(1.0), "terms": [(l2(A @ sparse_vector(rng, 30, 12) + 0.1 * rng.standard_normal(200)), A)]}


def tv_with_impulses(rng):
    b = np.where(rng.random(1024) < 0.15, rng.integers(2, size=1024), picture(rng, 32, 0.01))
    return {"f": l1(1.0, b), "terms": [(l21(0.6), gradient(32))]}


def tv_with_blurred_counts(rng):
    blur = pps.GaussianBlur((20, 20), 1.0)
    counts = rng.poisson(blur @ (50 * picture(rng, 20)) + 1).astype(float)
    return {"f": box(0.0), "terms": [(poisson(counts), blur), (l21(0.08), gradient(20))]}


def trend_filtering(rng):
    b = np.interp(np.arange(150), np.arange(6) * 30, rng.standard_normal(6)) + 0.1 * rng.standard_normal(150)
    return {"f": l2(b), "terms": [(l1(1.0), np.diff(np.eye(150), 2, axis=0))]}


def segmentation(rng):
    image, D = picture(rng, 12, 0.1), pylops.Gradient((12, 12), kind="forward").todense()
    simplex = Piece(
        lambda s, w: pp.Simplex(
            432, s, dims=(3, 144), axis=0, maxiter=200, ftol=1e-10 * s, xtol=1e-10 * s, engine="numba"
        ),
        constraints=lambda u: [u >= 0, cp.sum(cp.reshape(u, (3, 144), order="C"), axis=0) == 1],
    )
    labels = np.vstack([np.kron(np.eye(3), part) for part in np.split(D, 2)])
    costs = (image - np.quantile(image, [0.15, 0.5, 0.85])[:, None]).ravel() ** 2
    return {"f": simplex, "terms": [(l21(0.01), oracles.sp.csr_array(labels))], "z": costs}


def stacked_ct(rng):
    Op = pps.Projector((24, 24), np.arange(12) * np.pi / 12)
    b = Op @ picture(rng, 24) + 0.1 * rng.standard_normal(Op.shape[0])
    return {"f": box(0.0), "terms": [(l2(b), Op), (l21(0.2), gradient(24))]}


def linear_programme(rng):
    A, x, y = design(rng, 50, 30, 0.5).T, abs(sparse_vector(rng, 50, 20)), abs(sparse_vector(rng, 30, 20))
    z = (x == 0) * rng.random(50) - A.T @ (y / abs(A).mean(1))
    return {"f": box(0.0), "terms": [(box(upper=A @ x + (y == 0) * abs(A).mean(1)), A)], "z": z}


def tv_denoising(rng):
    return {"f": l2(picture(rng, 32, 0.1)), "terms": [(l21(0.12), gradient(32))]}


def fused_lasso(rng):
    A = design(rng, 50, 100)
    b = A @ np.repeat(sparse_vector(rng, 10, 4), 10) + 0.1 * rng.standard_normal(50)
    return {"f": l1(0.2), "terms": [(l1(0.8), pps.FirstDifference(100))], "h": (A, b)}


def non_negative_least_squares(rng):
    A = rng.random((60, 40))
    return {"f": box(0.0), "terms": [(l2(A @ abs(sparse_vector(rng, 40, 15)) + 0.05 * rng.standard_normal(60)), A)]}


def mri(rng):
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(16)] * 2)).ravel()
    F = np.kron(*[np.fft.fft(np.eye(16), norm="ortho")] * 2)[rng.random(256) * frequencies < 0.12]
    A = np.vstack([F.real, F.imag])
    return {"terms": [(l2(A @ picture(rng, 16) + 0.02 * rng.standard_normal(len(A))), A), (l21(0.01), gradient(16))]}


def low_rank(rng):
    seen, X = pylops.Restriction(144, np.flatnonzero(rng.random(144) < 0.6)), design(rng, 12, 2) @ design(rng, 2, 12)
    nuclear = Piece(
        lambda s, w: pp.Nuclear((12, 12), 0.3 * w / s), lambda u: 0.3 * cp.normNuc(cp.reshape(u, (12, 12), order="C"))
    )
    return {"f": nuclear, "terms": [(l2(seen @ (X.ravel() + 0.1 * rng.standard_normal(144))), seen)]}


def inpainting(rng):
    seen = pylops.Restriction(576, np.flatnonzero(rng.random(576) < 0.5))
    return {"terms": [(equal(seen @ picture(rng, 24, 0.01)), seen), (l21(1.0), gradient(24))]}


def sparse_within_a_ball(rng):
    A = design(rng, 50, 100) / 7
    b = A @ sparse_vector(rng, 100, 10) + 0.02 * rng.standard_normal(50)
    ball = Piece(lambda s, w: pp.EuclideanBall(s * b, 0.15 * s), constraints=lambda u: [cp.norm2(u - b) <= 0.15])
    return {"f": l1(1.0), "terms": [(ball, A)]}


def group_lasso(rng):
    A = design(rng, 60, 90)
    b = A @ np.tile(sparse_vector(rng, 30, 5), 3) + 0.3 * rng.standard_normal(60)
    return {"terms": [(l21(5.0, 3), pylops.Identity(90))], "h": (A, b)}


def minimax_fit(rng):
    A = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, 40), 5)
    b, ones = rng.standard_normal(40).cumsum() / 5, np.ones((40, 1))
    return {"terms": [(box(upper=np.r_[b, -b]), np.block([[A, -ones], [-A, -ones]]))], "z": np.eye(7)[-1]}


TUNED_ON = [
    basis_pursuit,
    uneven_l1_regression,
    uneven_lasso,
    tv_with_impulses,
    tv_with_blurred_counts,
    trend_filtering,
]
TUNED_ON += [segmentation, stacked_ct, linear_programme, tv_denoising, fused_lasso, non_negative_least_squares]
HELD_OUT = [mri, low_rank, inpainting, sparse_within_a_ball, group_lasso, minimax_fit]
PROBLEMS = {make.__name__: make for make in TUNED_ON + HELD_OUT}


@cache
def _drawn(name, seed):
    parts = {"f": None, "h": None, "z": None} | PROBLEMS[name](np.random.default_rng(seed))
    terms = [(g, A if hasattr(A, "matvec") else pylops.MatrixMult(A)) for g, A in parts["terms"]]
    return parts["f"], terms, parts["h"], parts["z"]


def stated(name, seed):
    """For CVXPY: x, the cost and the constraints."""
    f, terms, h, z = _drawn(name, seed)
    x = cp.Variable(terms[0][1].shape[1])
    pieces = [(g, oracles.sp.csr_array(A.todense()) @ x) for g, A in terms] + [(f, x)] * (f is not None)
    cost = sum(g.cost(u) for g, u in pieces) + (0 if z is None else z @ x)
    cost = cost + (cp.sum_squares(h[0] @ x - h[1]) / 2 if h else 0)
    return x, cost, [c for g, u in pieces for c in g.constraints(u)]


@cache
def minimiser(name, seed=0):
    x, *problem = stated(name, seed)
    oracles.solve(*problem)
    return x.value


def posed(name, scaling=SCALINGS[0], seed=0):
    """A solver's first four arguments and its keywords. Several terms are stacked, as in a PrimalDual script."""
    (f, terms, h, z), (units, worth, gain) = _drawn(name, seed), scaling
    proxes, operators = (
        [g.prox(units * gain, worth) for g, _ in terms],
        [A if gain == 1 else gain * A for _, A in terms],
    )
    is_stack = len(terms) > 1
    g = pp.VStack(proxes, nn=[A.shape[0] for A in operators]) if is_stack else proxes[0]
    A = pylops.VStack(operators) if is_stack else operators[0]
    keywords = {} if z is None else {"z": worth / units * z}
    if h:
        keywords["proxh"] = pp.L2(Op=pylops.MatrixMult(h[0]), b=units * h[1], sigma=worth / units**2)
    return (f and f.prox(units, worth), g, A, np.zeros(A.shape[1])), keywords


def constant_steps(name, scaling=SCALINGS[0], seed=0, factor=1.0):
    """τ = μ = 0.99/‖A‖ with a factor moved between them, and τ within what a smooth term allows every solver."""
    (_, _, h, _), (units, worth, gain) = _drawn(name, seed), scaling
    norm = gain * _norm(name, seed)
    lipschitz = worth / units**2 * np.linalg.norm(h[0], 2) ** 2 if h else 0.0
    return {"tau": 0.99 / (norm / factor + lipschitz / 1.9), "mu": 0.99 / (norm * factor)}


@cache
def _norm(name, seed):
    return np.linalg.norm(np.vstack([A.todense() for _, A in _drawn(name, seed)[1]]), 2)


def errors(solver, name, scaling=SCALINGS[0], seed=0, *, niter, goal=0.0, least=0, target=None, **steps):
    """The relative error after each iteration, until it has reached the goal and ``least`` iterations are done."""
    (args, keywords), found = posed(name, scaling, seed), []
    target = scaling[0] * (minimiser(name, seed) if target is None else target)

    def record(x):
        found.append(np.linalg.norm(x - target) / np.linalg.norm(target))
        if (found[-1] <= goal and len(found) >= least) or (len(found) == least and min(found) <= goal):
            raise StopIteration

    with contextlib.suppress(StopIteration):
        solver(*args, **keywords, **steps, niter=niter, callback=record)
    return np.array(found)


def iterations_to(found, goal=1e-3):
    return int(np.argmax(found <= goal)) + 1 if found.min() <= goal else np.inf
