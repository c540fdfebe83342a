"""Families of problems on which a run seems to have ended long before it has, or that have no minimiser.

Those of ``solve`` return a call and a function that gives the answer: the minimiser, the word that the warning must
hold, or the problem as stated to CVXPY. Those of images return a call, as in ``image_families``.
"""

import itertools
from fractions import Fraction
from functools import partial

import cvxpy as cp
import numpy as np
import oracles
import pylops
import pyproximal as pp
import scipy.optimize
from materials import blur, crop, noisy, sampling
from problems import weight_for
from pylops import signalprocessing as signal
from scipy import ndimage
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures

import pyproximal_parallelsum as pps


def _least_squares(rng, Op, b, penalties, x0=None):
    """A call that minimises ``|Op x - b|^2 / 2`` plus the penalties, in any spelling."""
    if isinstance(Op, np.ndarray):
        Op = pylops.FunctionOperator(Op.dot, Op.T.dot, *Op.shape) if rng.random() < 0.2 else pylops.MatrixMult(Op)
    x0 = np.zeros(Op.shape[1], b.dtype) if x0 is None else x0
    first, *others = penalties or [None]
    plain, spelling = [None] * len(others), rng.integers(4)
    if spelling == 0:
        return partial(pps.solve, pp.L2(Op=Op, b=b), penalties, [None] * len(penalties), x0)
    if spelling == 1:
        return partial(pps.solve, first, others, plain, x0, proxh=pp.L2(Op=Op, b=b))
    return partial(pps.solve, first, [pp.L2(b=b), *others], [Op, *plain], x0)


def polynomial_features(seed, rng):
    """Products of measurements in their own units, as a user gets them who does not standardise."""
    if seed % 4:
        load = [datasets.load_breast_cancer, datasets.load_wine, partial(datasets.load_diabetes, scaled=False)]
        X, y = load[seed % 4 - 1](return_X_y=True)
    else:
        X = 10 ** rng.uniform(-2, 3, 20) * np.exp(
            0.3 * (rng.standard_normal((300, 20)) + rng.standard_normal((300, 1)))
        )
        y = np.sin(X[:, 0] / X[:, 0].mean()) + np.log(X[:, 1]) + 0.1 * rng.standard_normal(300)
    count, degree = [(4, 2), (8, 2), (30, 2), (5, 3)][rng.integers(4)]
    A = PolynomialFeatures(degree).fit_transform(X[:, rng.permutation(X.shape[1])[:count]])
    y, weight, kind = y.astype(float), y.std() * 10 ** rng.uniform(-1, 2), seed % 5
    limit, ridge = 10 ** rng.uniform(-2, 1) * y.std(), 10 ** rng.uniform(-2, 1)
    penalties = [[pp.L1(weight)], [pp.L1(weight), pp.L2(sigma=ridge)], [pp.Box(-limit, limit)], [pp.L1(weight)]]
    penalties.append([pp.L2(sigma=ridge)])

    def state():
        sizes, w = np.linalg.norm(A, axis=0) / np.linalg.norm(y), cp.Variable(A.shape[1])
        x, (Q, R) = cp.multiply(1 / sizes, w), np.linalg.qr(A / sizes)
        cost = cp.sum_squares(R @ w - Q.T @ y) / 2 + np.sum((y - Q @ (Q.T @ y)) ** 2) / 2
        cost += (kind in (0, 1, 3)) * weight * cp.norm1(x) + (kind in (1, 4)) * ridge * cp.sum_squares(x) / 2
        return x, cost, [cp.abs(w) <= limit * sizes] * (kind == 2)

    return _least_squares(rng, A, y, penalties[kind]), state


def _rational_solve(matrix, right):
    rows = np.c_[matrix, right]
    for k in range(len(rows)):
        rows[k] = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(len(rows)) != k), rows[k])
    return rows[:, -1]


def exact_regression(A, b, weight=0.0, ridge=0.0, lower=None, upper=None):
    """For a few columns, in rational arithmetic: the best of all choices of signs, or of bounds that hold."""
    rational = np.vectorize(Fraction, otypes=[object])
    A, b, weight, size = rational(A), rational(b), Fraction(weight), A.shape[1]
    gram, pull, best = A.T @ A + Fraction(ridge) * np.eye(size, dtype=int), A.T @ b, []
    for signs in map(np.array, itertools.product((-1, 0, 1), repeat=size)):
        free = signs != 0 if lower is None else signs == 0
        x = rational(np.zeros(size) if lower is None else np.where(free, 0, np.where(signs < 0, lower, upper)))
        x[free] = _rational_solve(gram[np.ix_(free, free)], (pull - gram @ x - weight * signs.astype(object))[free])
        if lower is None or (lower <= min(x) and max(x) <= upper):
            best.append((x @ gram @ x / 2 - pull @ x + weight * sum(abs(x)), tuple(x)))
    return np.array(min(best)[1], float)


def calendar_times(seed, rng):
    """Trends and seasons against years, Julian dates, or Unix seconds or milliseconds."""
    origin, span = [(1990, 30), (2460000, 365), (1.7e9, 100), (1.7e9, 86400), (1.7e9, 3e7), (1.7e12, 8.64e7)][seed % 6]
    s = np.sort(rng.random(rng.choice([30, 100, 400])))
    t = origin + span * s
    more = [[], [np.sin(20 * s)], [np.sin(20 * s), np.cos(20 * s)], [t**2] * (origin / span < 1e4)][rng.integers(4)]
    A = np.transpose([t**0, t, *more])
    b = 20 + 5 * rng.standard_normal() * s + np.sin(20 * s) + rng.choice([0.01, 0.3]) * rng.standard_normal(s.size)
    # A weight must be this small to leave the intercept its size.
    weight, limit = len(s) * span / origin * 10 ** rng.uniform(-4, 0), 10 ** rng.uniform(0, 2) * origin / span
    penalties, options = [
        ([pp.L1(0.0)], {}),
        ([pp.L1(weight)], {"weight": weight}),
        ([pp.Box(-limit, limit)], {"lower": -limit, "upper": limit}),
        ([pp.L2(sigma=weight / limit)], {"ridge": weight / limit}),
        ([], {}),
    ][seed % 5]
    return _least_squares(rng, A, b, penalties), partial(exact_regression, A, b, **options)


def smooth_kernels(seed, rng):
    """Non-negative peaks under a wide blur."""
    t = np.arange(size := rng.choice([100, 200, 400]))
    A = np.exp(-(((t[:, None] - t) / rng.uniform(3, 10)) ** 2) / 2)
    b = A[:, rng.choice(size, 5)] @ rng.uniform(0.5, 3, 5) + 10 ** rng.uniform(-4, -2) * rng.standard_normal(size)
    return _least_squares(rng, A, b, [pp.Box(0)]), lambda: scipy.optimize.nnls(A, b, maxiter=100 * size)[0]


def _weak_part(rng, size, least):
    """Factors that are 1 but on a part, which is scattered or in one piece, or that fall steadily to the least."""
    share, kind = rng.uniform(0.05, 0.5), rng.integers(4)
    if kind == 3:
        return rng.permutation(np.geomspace(1, least, size))
    return np.where((rng.random(size) if kind else np.linspace(1, 0, size)) < share, least, 1.0)


def uneven_weights(seed, rng):
    """Independent problems side by side. Their weights differ, which leaves the minimiser as it is."""
    kind, least = seed % 8, 10 ** rng.uniform(-6.5, -4)
    size = int(rng.choice([200, 4000, 20000] if kind < 6 else [200, 1000, 4000]))
    b, x0, weight = rng.standard_normal(size), np.zeros(size), 10 ** rng.uniform(-1.5, -0.3)
    s = 10 ** rng.uniform(-3, 3) * _weak_part(rng, size, least)
    data, shrunk = pp.L2(b=b, sigma=s), np.sign(b) * np.maximum(abs(b) - weight, 0)
    if kind < 2:
        return partial(pps.solve, *[pp.L1(weight * s), data][:: 1 - 2 * kind], None, x0), lambda: shrunk
    if kind == 2:
        return _least_squares(rng, pylops.Diagonal(s**0.5), s**0.5 * b, [pp.L1(weight * s)]), lambda: shrunk
    if kind == 3:
        return partial(pps.solve, pp.Box(-1, 0.5), None, None, x0, proxh=data), lambda: b.clip(-1, 0.5)
    if kind == 4:  # the weights of the two terms do not cancel
        other = rng.standard_normal(size)
        seen = np.flatnonzero(is_seen := rng.random(size) < 0.4)
        terms, operators = [pp.L2(b=other[seen], sigma=s.max()), data], [pylops.Restriction(size, seen), None]
        answer = (is_seen * s.max() * other + s * b) / (is_seen * s.max() + s)
        return partial(pps.solve, None, terms, operators, x0), lambda: answer
    if kind == 5:
        return partial(
            pps.solve, None, [data, pp.L1(weight * s, g=0.5)], None, x0
        ), lambda: 0.5 + np.sign(b - 0.5) * np.maximum(abs(b - 0.5) - weight, 0)
    # Short traces, each with a weight of its own, under total variation or behind a blur.
    shape = size // 20, 20
    s, w = np.repeat(s[::20], 20), cp.Variable(size)
    if kind == 6:
        D = pylops.FirstDerivative(shape, axis=1, kind="forward")
        cost = cp.sum_squares(w - b) / 2 + weight * cp.norm1(oracles.D1(shape, [1]) @ w)
        call = partial(pps.solve, pp.L2(b=b, sigma=s), pp.L1(weight * s), D, x0)
    else:
        Op, matrix = signal.Convolve1D(shape, np.array([0.2, 1, 0.3]), 1), np.eye(20) + 0.2 * np.eye(20, k=1)
        blurred = cp.reshape(w, shape, "C") @ (matrix + 0.3 * np.eye(20, k=-1)).T
        cost = cp.sum_squares(blurred - b.reshape(shape)) / 2 + weight * cp.norm1(w)
        call = partial(pps.solve, pp.L1(weight * s), pp.L2(b=b, sigma=s), Op, x0)
    return call, lambda: (oracles.solve(cost), w.value)[1]


def weak_bands(seed, rng):
    """The data see some coefficients of an orthogonal transform a thousand times more faintly than the others."""
    side = int(rng.choice([32, 64, 128]))
    Q = [
        lambda: signal.DCT(side**2),
        lambda: signal.DCT((side, side)),
        lambda: signal.DWT2D((side, side), wavelet="haar", level=3),
        lambda: signal.FFT(side**2, dtype=complex),
    ][seed % 4]()
    gains, truth = _weak_part(rng, side**2, 10 ** rng.uniform(-3.3, -2)), rng.standard_normal(side**2)
    truth = truth + 1j * rng.standard_normal(side**2) if seed % 4 == 3 else truth
    Q.forceflat, is_filter = True, rng.random() < 0.3
    Op = pylops.Diagonal(gains, dtype=Q.dtype) @ Q
    Op, weight, kind = Q.H @ Op if is_filter else Op, gains.min() ** 2 * 10 ** rng.uniform(-2, -0.5), seed % 5
    if kind < 2:
        penalties, slope = [[pp.L2(sigma=weight)], []][kind], (kind == 0) * weight * truth
    elif kind == 4 and seed % 4 < 3:
        truth = truth.clip(0)
        penalties, slope = [pp.Box(0)], -weight * rng.random(truth.size) * (truth == 0)
    else:
        truth *= rng.random(truth.size) < rng.choice([0.1, 0.9])
        penalties, slope = [pp.L1(weight)], weight * np.where(truth, np.sign(truth), rng.uniform(-1, 1, truth.size))
    # These are the data whose gradient at the truth cancels that subgradient of the penalty.
    b = gains * Q.matvec(truth) + Q.matvec(slope) / gains
    return _least_squares(rng, Op, Q.rmatvec(b) if is_filter else b, penalties), lambda: truth


def no_minimiser(seed, rng):
    """A linear term that wins along a direction which the data do not see, or constraints that miss each other.

    A fourth are the same problems just on the other side, which have a minimiser.
    """
    rows, columns = [(1, 2), (5, 8), (20, 60), (60, 300)][rng.integers(4)]
    A, b = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
    kind, has_one, units, x = seed % 5, seed % 4 == 3, 10 ** rng.uniform(-3, 3), cp.Variable(columns)
    margin = 1 + 10 ** rng.uniform(-2, 0)
    margin, squares = 1 / margin if has_one else margin, cp.sum_squares(A @ x - b) / 2
    if kind < 3:
        direction = abs(rng.standard_normal(columns))
        A = A - np.outer(A @ direction, direction) / (direction @ direction)
        z, squares = -margin * np.ones(columns), cp.sum_squares(A @ x - b) / 2
        penalties = [[pp.L1(units)], [pp.L1(units), pp.Box(0)], [pp.L21(1, units)]][kind]
        call = partial(_least_squares(rng, A, units * b, penalties), z=units * z)
        return (
            call,
            lambda: (units * x, squares + cp.norm1(x) + z @ x, [x >= 0] * (kind == 1)) if has_one else "unbounded",
        )
    # The nearest point of A's image of the unit box to a far b is at this distance.
    A, b = A * 10 ** rng.uniform(-1, 1, (rows, 1)), 30 * columns * b / np.linalg.norm(b)
    norm = [cp.norm2, cp.norm_inf][kind - 3]
    reach = oracles.solve(norm(A @ x - b), [cp.abs(x) <= 1]) / margin
    near = [pp.EuclideanBall(units * b, units * reach), pp.Box(units * (b - reach), units * (b + reach))][kind - 3]
    call, x = (
        partial(pps.solve, pp.Box(-units, units), [near, pp.L2()], [A, None], np.zeros(columns)),
        cp.Variable(columns),
    )
    return (
        call,
        lambda: (units * x, cp.sum_squares(x), [norm(A @ x - b) <= reach, cp.abs(x) <= 1]) if has_one else "infeasible",
    )


def uneven_images(seed, rng):
    """A part of a picture in which every term is up to a million times weaker than elsewhere."""
    clean, kind = crop(rng, int(rng.choice([20, 32])), 2), seed % 6
    s, dims = _weak_part(rng, clean.size, 10 ** rng.uniform(-6, -3)).reshape(clean.shape), clean.shape
    s = s if rng.integers(2) else np.sort(s, None).reshape(dims)
    b, weight, model = noisy(clean, 10, rng), 10 ** rng.uniform(0, 1.3), str(rng.choice(["tv", "tv", "mic"]))
    mask, prior = sampling(rng, len(clean), False), ndimage.gaussian_filter(clean, 2) + 30
    if kind == 0:
        return partial(pps.denoise, b, weight_for(model, weight), model=model, data_weight=s, weight_map=s), ...
    if kind == 1:
        return partial(pps.reconstruct, mask, mask @ b.ravel(), dims, 1.0, model=pp.L2(b=prior, sigma=s)), ...
    if kind == 2:
        options = {"prior": prior, "prior_weight": s, "weight_map": s, "model": model}
        return partial(pps.reconstruct, mask, mask @ b.ravel(), dims, weight_for(model, weight), **options), ...
    if kind == 3:
        psf, options = blur(rng), {"data_weight": s, "weight_map": s, "boundary": "reflect"}
        return partial(pps.deconvolve, noisy(ndimage.convolve(clean, psf), 3, rng), psf, weight / 10, **options), ...
    if kind == 4:
        return partial(
            pps.reconstruct, mask, mask @ b.ravel(), dims, weight, model=pp.L1(s.ravel(), prior.ravel())
        ), ...
    Op, term = pylops.Diagonal(s.ravel() ** 0.5), (pp.L1(s.ravel()), pylops.FirstDerivative(dims, 1, kind="forward"))
    return partial(pps.reconstruct, Op, Op @ b.ravel(), dims, weight, model=term), ...


def supports_with_terms(seed, rng):
    """A ragged support, and a model of the user's own."""
    dims = tuple(rng.integers(6, 17, 2))
    b, size = rng.uniform(0, 100, dims), np.prod(dims)
    Op = [None, None, pylops.Diagonal(rng.uniform(0.5, 1, size)), pps.GaussianBlur(dims, 0.6)][rng.integers(4)]
    term = [
        (pp.L1(), signal.DCT(dims)),
        (pp.L21(2), pylops.Gradient(dims, kind="forward")),
        (pp.L1(), pylops.Laplacian(dims)),
        (pp.L2(), pylops.Laplacian(dims)),
    ][seed % 4]
    options = {"model": term} if seed % 3 else {"terms": [term]}
    support, weight = rng.random(dims) < rng.uniform(0.5, 0.95), 10 ** rng.uniform(-1.5, 1)
    return partial(pps.reconstruct, Op, b, dims, weight, support=support, **options), ...
