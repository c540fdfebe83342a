"""The minimiser of a problem of the corpus, and how far a result is from it."""

import math

import cvxpy as cp
import numpy as np
import oracles
import scipy.sparse
from oracles import rms

import pyproximal_parallelsum as pps

PROMISE = 4e-4
_RESOLVED = 1e-8  # objectives that differ by a smaller share are equal, as far as CVXPY can tell


def stated_image_problem(call):
    """That of a call of a one-call model, for CVXPY: the returned part of x, the cost and the constraints."""
    options = {"model": "tv"} | {name: value for name, value in call.keywords.items() if name != "chunks"}
    options = {name: value for name, value in options.items() if value is not None}
    (*arguments, weight), shown = call.args, ...
    if call.func is pps.reconstruct:
        Op, b, shape = arguments
        matrix = Op if isinstance(Op, np.ndarray) else Op.tosparse() if type(Op) is pps.Projector else Op.todense()
        if np.iscomplexobj(matrix):  # a complex image is one of two channels
            matrix, b = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]), np.r_[b.real, b.imag]
            shape, options["channel_axis"] = (2, *shape), 0
    elif len(arguments) == 2:
        b, psf = arguments
        matrix, shape, shown = oracles.convolution(b.shape, psf, options.pop("boundary", "unknown"), (0, 1))
        if "prior" in options:
            margins = [(part.start, n - part.stop) for part, n in zip(shown, shape, strict=True)]
            options |= {name: np.pad(options[name], margins, "edge") for name in ("prior", "prior_weight")}
    else:
        (b,), matrix, shape = arguments, None, arguments[0].shape
    matrix = None if matrix is None else scipy.sparse.csr_array(matrix)
    x, cost, constraints = oracles.Problem(b, weight, options.pop("model"), matrix, shape, **options).stated
    return x[np.arange(x.size).reshape(shape)[shown].ravel()], cost, constraints


def as_real(x):
    return np.r_[x.real.ravel(), x.imag.ravel()] if np.iscomplexobj(x) else np.ravel(x).astype(float)


def minimiser(stated):
    x, cost, constraints = stated
    if x.value is None:
        oracles.solve(cost, constraints)
    return x.value


def excess_among_minimisers(stated, found, promise):
    """The objective's excess as a share of the minimum, if there are minimisers more than ``promise`` apart.

    They are looked for by a faint pull towards the point that was found. It is infinite if there are none.
    """
    x, cost, constraints = stated
    target, minimum = minimiser(stated).copy(), float(cost.value)
    size = max(abs(minimum), 1e-6)
    oracles.solve(cost / size + _RESOLVED * cp.sum_squares((x - found) / np.linalg.norm(target - found)), constraints)
    if rms(x.value - target) < promise:
        return math.inf
    if rms(x.value - found) < promise:
        return 0.0
    # The result meets a constraint only to its accuracy, and has no values for CVXPY's further variables.
    slack = 0.1 * promise * math.sqrt(found.size) if constraints else 0.0
    try:
        return (
            oracles.solve(cost, [*constraints, cp.norm(x - found) <= slack if slack else x == found]) - minimum
        ) / size
    except AssertionError:
        return math.inf
