"""The cost of one iteration on a hundred unknowns, over that of pyproximal's own solver."""

from functools import partial

import numpy as np
import pylops
import pyproximal
from timing import per_iteration

import pyproximal_parallelsum as pps


def problems():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((60, 100)) / 18, rng.standard_normal(100)
    yield "lasso", pyproximal.L1(0.01), pyproximal.L2(b=b[:60]), pylops.MatrixMult(A)
    yield "TV of a signal", pyproximal.L2(b=b), pyproximal.L1(0.3), 0.5 * pylops.FirstDerivative(100, kind="forward")
    gradient = pylops.Gradient((10, 10), kind="forward")
    yield "TV of an image", pyproximal.L2(b=b), pyproximal.L21(2, 0.3), 0.35 * gradient
    yield "a fit within bounds", pyproximal.Box(-1, 1), pyproximal.L1(g=b[:60]), pylops.MatrixMult(A)


def report():
    for name, *problem in problems():
        arguments, steps = (*problem, np.zeros(100)), (0.9, 0.9)
        runs = {
            "PrimalDual": partial(pyproximal.optimization.primaldual.PrimalDual, *arguments, *steps),
            "CondatVu": partial(pps.CondatVu, *arguments, *steps),
            "PD3O": partial(pps.PD3O, *arguments, *steps),
            "CondatVu with no steps": partial(pps.CondatVu, *arguments),
            "solve": partial(pps.solve, *arguments, tol=0),
        }
        theirs, *ours = per_iteration([lambda n, run=run: run(niter=n) for run in runs.values()], 1000, 3)
        ratios = ", ".join(f"{solver} {each / theirs:.2f}" for solver, each in zip([*runs][1:], ours, strict=True))
        print(f"{name}: PrimalDual takes {1e6 * theirs:.0f} µs; {ratios}")
