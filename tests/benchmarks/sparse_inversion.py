"""Sparse and low-rank problems against FISTA and the specialists, and the products of compiled operators."""

import logging
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import pylops
import pyproximal
import sparse_problems
from oracles import rms
from timing import follow, restart, seconds

import pyproximal_parallelsum as pps

GOAL, MOST_ITERATIONS = 4e-4, 4000


def watched(run, error):
    """The time and the iterations to the goal, which the median iteration guards against a noisy moment."""
    curve = follow(run, lambda x: (error(x),), lambda errors: errors[0] <= GOAL)
    return len(curve) * np.median(np.diff(curve[:, 0])), len(curve), curve[-1, 1]


def restarted(run, settings, error):
    spent, reached, setting = restart(run, settings, lambda x: (error(x),), lambda errors: errors[0] <= GOAL)[-1]
    return spent, setting, reached


def peers(Op, b, g, x0, limit, error):
    """The first three get their step. spgl1 gets the norm of the minimiser, which a user would have to search for."""
    step = 1 / abs((Op.H @ Op).eigs(1, symmetric=True, tol=1e-3)[0])
    fista = partial(pyproximal.optimization.primal.ProximalGradient, sparse_problems.misfit(Op, b), g, x0, tau=step)
    yield "FISTA", watched(lambda f: fista(acceleration="fista", niter=MOST_ITERATIONS, callback=f), error)
    if not isinstance(g, pyproximal.L1):
        return
    fista = partial(pylops.optimization.sparsity.fista, y=b, niter=MOST_ITERATIONS, eps=2 * g.sigma, alpha=step, tol=0)
    for name, A in {"pylops.fista": Op, "compiled": pps.compiled(Op)}.items():
        yield name, watched(lambda f, A=A: fista(A, callback=f), error)
    if find_spec("spgl1"):
        import spgl1

        logging.getLogger("spgl1").setLevel(logging.ERROR)
        lasso = partial(spgl1.spg_lasso, Op, b, abs(limit).sum(), opt_tol=1e-12, iscomplex=np.iscomplexobj(b))
        yield "spgl1", restarted(lambda count: lasso(iter_lim=count)[0], (100, 200, 400, 800), error)
    if find_spec("skglm") and Op.explicit:
        import skglm

        model, A = partial(skglm.Lasso, g.sigma / len(b), fit_intercept=False), np.asfortranarray(Op.A)
        yield "skglm", restarted(lambda tol: model(tol=tol).fit(A, b).coef_, 10.0 ** -np.arange(1, 8), error)


def compare(name):
    Op, b, g = sparse_problems.PROBLEMS[name](np.random.default_rng(0))
    x0 = np.zeros(Op.shape[1], b.dtype)
    call = partial(pps.solve, sparse_problems.misfit(Op, b), g, None, x0)
    limit, result = call(tol=GOAL / 40), call(full_output=True)  # a peer that arrives confirms the limit
    ours = seconds(call, 3, warm=False)

    def error(x):
        return rms(x.ravel() - limit) / np.ptp(limit.real)

    print(
        f"{name}: {ours:.3f} s, {result.iterations} iterations of {result.solver}, {error(result.x) / GOAL:.2f} of tol"
    )
    for peer, (spent, setting, reached) in peers(Op, b, g, x0, limit, error):
        short = "" if reached <= GOAL else f", and still {reached / GOAL:.1f} of tol away"
        print(f"    {peer}: {spent / ours:.1f} times as long ({setting:g}){short}")


def report():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        for name in sparse_problems.PROBLEMS:
            compare(name)


def products():
    for real, spectrum in [("float64", "complex128"), ("float32", "complex64")]:
        blur, synthesis = sparse_problems.blurred_wavelets(real)
        operators = {
            "Radon2D": sparse_problems.slant_stack(real),
            "Patch2D of FFTs": sparse_problems.patches(dtype=spectrum),
            "DWT2D with a blur": blur @ synthesis,
            "Convolve1D": sparse_problems.trace_filter(real),
        }
        for name, Op in operators.items():
            x = np.random.default_rng(0).standard_normal(Op.shape[1]).astype(Op.dtype)
            pairs = [lambda A=A, x=x: A.rmatvec(A.matvec(x)) for A in (Op, pps.compiled(Op))]
            theirs, ours = np.median([[seconds(pair, 5) for pair in pairs] for _ in range(3)], axis=0)
            print(f"{name} in {real}: a pair of products takes {1e3 * theirs:.1f} ms, {theirs / ours:.1f} times ours")
