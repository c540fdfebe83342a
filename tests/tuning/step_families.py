"""Families for the named solvers' automatic steps. Each returns a call, and a function that gives its minimiser."""

from functools import partial

import numpy as np
import problems
import pylops
import pyproximal
import step_problems

import pyproximal_parallelsum as pps


def composite(seed, rng):
    name = list(step_problems.PROBLEMS)[seed % 18]
    scaling, solver = step_problems.SCALINGS[seed % 5], [pps.CondatVu, pps.PD3O, pps.PDFP][seed // 18 % 3]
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
