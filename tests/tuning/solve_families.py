"""Families of problems for ``solve``. Each returns a call, and a function that states the problem to CVXPY."""

from functools import partial

import cvxpy as cp
import numpy as np
import oracles
import problems
import pylops
import pyproximal as pp
import scipy.sparse
import step_problems
from step_problems import Piece, box, equal, l1, l2, sparse_vector

import pyproximal_parallelsum as pps


def ridge(weight):
    return Piece(lambda s, w: pp.L2(sigma=weight * w / s**2), lambda u: weight * cp.sum_squares(u) / 2)


def huber(b):
    return Piece(lambda s, w: w * pp.Huber(0.2).precomposition(1 / s, -b), lambda u: cp.sum(cp.huber(u - b, 0.2)) / 0.4)


def _stated(pieces, x):
    """``pieces`` pair a function with its matrix."""
    arguments = [(g, x if A is None else A @ x) for g, A in pieces]
    return x, sum(g.cost(u) for g, u in arguments), [c for g, u in arguments for c in g.constraints(u)]


def _regression(rng, A, b, loss, f=None, more=()):
    """In any spelling and any units. CVXPY gets variables in which the columns of a tall matrix are orthonormal."""
    units, worth, spelling = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-2, 2), rng.integers(4)
    Op = pylops.FunctionOperator(A.dot, A.T.dot, *A.shape) if rng.random() < 0.3 else pylops.MatrixMult(A)
    proxf, terms, keywords = f and f.prox(units, worth), [(g.prox(units, worth), K) for g, K in more], {}
    squares = pp.L2(Op=Op, b=units * b, sigma=worth / units**2)
    if loss is l2 and spelling == 0:
        keywords["proxh"] = squares
    elif loss is l2 and spelling == 1:
        proxf, terms = squares, terms + [(proxf, None)] * bool(f)
    else:
        terms.append((loss(b).prox(units, worth), Op))
    proxg, operators = map(list, zip(*terms, strict=True)) if terms else (None, None)

    def state():
        w = cp.Variable(A.shape[1])
        if scipy.sparse.issparse(A) or len(A) < A.shape[1] or f:
            x, cost, constraints = _stated([(loss(b), A), *more] + [(f, None)] * bool(f), w)
            return units * x, cost, constraints
        Q, R = np.linalg.qr(A)
        x, cost, constraints = _stated(more, np.linalg.inv(R) @ w)
        return units * x, cost + loss(b).cost(Q @ w), constraints

    return partial(pps.solve, proxf, proxg, operators, np.zeros(A.shape[1]), **keywords), state


LOSSES = [l2, l2, l2, lambda b: l1(1.0, b), huber]


def trends(seed, rng):
    """Lines and parabolas against a time that starts far from zero, such as a Julian date."""
    s, degree = np.sort(rng.random(rng.choice([30, 100, 2000]))), 1 + seed % 3 // 2
    t = 10 ** rng.uniform(-2, 3) * (s + 10 ** rng.uniform(0, 5 / degree))
    b = np.polyval(5 * rng.standard_normal(degree + 1), s) + 0.1 * rng.standard_normal(s.size)
    return _regression(rng, np.vander(t, degree + 1), b, LOSSES[seed % 5])


def collinear(seed, rng):
    columns = rng.choice([10, 40, 150])
    A, truth = rng.standard_normal((rng.choice([2, 10]) * columns, columns)), rng.standard_normal(columns)
    for k in range(rng.integers(1, 4)):
        A[:, 2 * k + 1] = A[:, 2 * k] + 10 ** rng.uniform(-5.5, -1) * A[:, 2 * k + 1]
    f = [None, None, l1(10 ** rng.uniform(-4, 0)), box(-3.0, 3.0), ridge(10 ** rng.uniform(-7, -2)), None][seed % 6]
    return _regression(
        rng, A, A @ truth + rng.choice([0, 1e-4, 0.1]) * rng.standard_normal(len(A)), LOSSES[seed % 5], f
    )


def badly_scaled(seed, rng):
    columns, decades = rng.choice([6, 30, 100]), rng.uniform(0, 3)
    A = step_problems.design(rng, 3 * columns, columns, decades) * 10 ** rng.uniform(-1, 1, (3 * columns, 1))
    b = A @ sparse_vector(rng, columns, columns // 2) + 0.1 * rng.standard_normal(len(A))
    return _regression(rng, A, b, LOSSES[seed % 5], [None, l1(10 ** rng.uniform(-2, 1)), box(0.0)][seed % 3])


def weakly_determined(seed, rng):
    """The data leave much of x free, and only a faint term sets it."""
    size, faint = rng.choice([20, 60, 200]), 10 ** rng.uniform(-6, -1)
    D, truth = np.diff(np.eye(size), axis=0), rng.standard_normal(size).cumsum() / size**0.5
    A = [D, rng.standard_normal((size // 2, size)), np.eye(size)[:: rng.integers(2, 6)]][seed % 3]
    wells = np.eye(size)[rng.choice(size, 2, replace=False)]
    weak = [(ridge(faint), None), (ridge(faint), D), (l1(faint), D)][rng.integers(3)]
    more = [weak, (l2(faint**0.5 * (wells @ truth + 1)), faint**0.5 * wells)]
    return _regression(rng, A, A @ truth + 0.01 * rng.standard_normal(len(A)), l2, None, more)


def many_unknowns(seed, rng):
    """Too many to factorise. A few columns are nearly equal, or nearly constant beside an intercept."""
    columns = rng.choice([800, 1500])
    diagonals = rng.standard_normal((3, 4, columns)) + [[3], [0], [0], [0]]
    A = scipy.sparse.vstack([scipy.sparse.dia_array((d, range(4)), (columns, columns)) for d in diagonals])
    first = rng.standard_normal(A.shape[0]) if seed % 2 else np.ones(A.shape[0])
    second = first + 10 ** rng.uniform(-5, 0) * rng.standard_normal(first.size)
    A = scipy.sparse.hstack([A, np.transpose([first, second]) / first.size**0.5 * 5], "csr")
    b = A @ rng.standard_normal(columns + 2) + rng.choice([0, 0.01]) * rng.standard_normal(first.size)
    return _regression(rng, A, b, [l2, l2, l2, l2, huber][seed % 5], [None, l1(1e-3), box(-5.0, 5.0)][seed % 3])


def unlike_problems(seed, rng):
    """The eighteen of ``step_problems``."""
    name, scaling = list(step_problems.PROBLEMS)[seed % 18], step_problems.SCALINGS[seed % 5]
    arguments, keywords = step_problems.posed(name, scaling, seed)

    def state():
        x, cost, constraints = step_problems.stated(name, seed)
        return scaling[0] * x, cost, constraints

    return partial(pps.solve, *arguments, **keywords), state


def sums_of_parallel_sums(seed, rng):
    p = problems.parallel_sums(seed, bool(seed % 2), *10 ** rng.uniform(-2, 2, 2))
    return partial(pps.solve, *p.args, **p.keywords), lambda: p.stated


def iterative_proxes(seed, rng):
    units, b = 10 ** rng.uniform(-6, 3), rng.standard_normal(36).cumsum()
    A, weight = rng.standard_normal((12, 36)), 10 ** rng.uniform(-1, 1)
    ball = Piece(None, constraints=lambda u: [cp.norm1(u) <= 5 * weight])
    prox, piece, matrix = [
        (pp.TV((6, 6), units * weight), step_problems.l21(weight), oracles.D1((6, 6))),
        (pp.L1Ball(36, units * 5 * weight), ball, None),
        (pp.AffineSet(pylops.MatrixMult(A), units * b[:12], niter=1), equal(b[:12]), A),
    ][seed % 3]

    def state():
        x, cost, constraints = _stated([(l2(b), None), (piece, matrix)], cp.Variable(36))
        return units * x, cost, constraints

    return partial(pps.solve, *[pp.L2(b=units * b), prox][:: 1 if seed % 2 else -1], None, np.zeros(36)), state
