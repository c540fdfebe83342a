"""The time of each method with the default threads of BLAS, over that with one.

NumPy and SciPy each bring a BLAS, and in a loop that calls both, the idle threads of one slow the other. So most
problems here hold a dense matrix, whose products are NumPy's. The threads are fixed at import, so each setting has its
own process.
"""

import json
import os
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pylops
import pyproximal as pp
import skimage.data
from timing import seconds

import pyproximal_parallelsum as pps

TARGET = 1.5
SETTINGS = "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"


def named_solvers(rng):
    image = skimage.data.camera()[20:212:2, 145:305:2].astype(float)
    Op, D = pps.Downsample(image.shape, 2) @ pps.GaussianBlur(image.shape, 1.0), pps.FirstDifference(image.shape)
    penalties, fit = (pp.Nuclear(image.shape, 0.01), pp.L21(2, 0.01), D), pp.L2(Op=Op, b=Op @ image.ravel())
    for solver in (pps.CondatVu, pps.PDFP, pps.PD3O):
        yield f"{solver.__name__}, super-resolution", partial(solver, *penalties, image, proxh=fit, niter=60)

    x0, A = np.zeros((56, 56)), rng.standard_normal((200, 56 * 56)) / 70
    fit = pp.L2(Op=pylops.FunctionOperator(A.dot, A.T.dot, *A.shape), b=A @ image[:56, :56].ravel())
    nuclear, D = pp.Nuclear(x0.shape, 0.01), pps.FirstDifference(x0.shape)
    term = pps.ParallelSum(pp.L21(2, 0.01), nuclear, K=D)
    for names, arguments in (
        ("InexactForwardBackward InexactThreeOperator PrimalDualRFBS", (nuclear, pp.L21(2, 0.01), D)),
        ("FB_BH RelaxedFB FBF_BH FBHF SimplifiedPDFB", (pp.Box(0, 255), term)),
        ("DavisYin", (nuclear, pp.Box(0, 255))),
        ("RFBS FRBS FBFS", (nuclear, None)),
    ):
        for name in names.split():
            yield f"{name}, a matrix and a low rank", partial(getattr(pps, name), *arguments, x0, proxh=fit, niter=60)
    yield "DFBS, a matrix and a low rank", partial(pps.DFBS, nuclear, pp.L1(), A, image[:56, :56], niter=60)
    b, halves = A @ image[:56, :56].ravel(), (np.s_[:100], np.s_[100:])
    blocks = [pp.L2(b=b[half]) for half in halves], [pylops.MatrixMult(A[half]) for half in halves]
    yield "SPDHG, a matrix and a low rank", partial(pps.SPDHG, nuclear, *blocks, x0, niter=60)

    A, B = (pylops.MatrixMult(rng.standard_normal((rows, 300)) / 30) for rows in (400, 2000))
    fit = pp.L2(Op=A, b=rng.standard_normal(400))
    yield "CondatVu, the prox of L2 with a matrix", partial(pps.CondatVu, fit, pp.L1(0.1), B, np.zeros(300), niter=60)


def routes_of_solve(rng):
    A = rng.standard_normal((400, 2000))
    b = A @ (rng.standard_normal(2000) * (rng.random(2000) < 0.05)) + rng.standard_normal(400)
    yield "solve, a lasso", partial(pps.solve, pp.L1(10.0), pp.L2(b=b), A, np.zeros(2000))
    yield "solve, least squares within bounds", partial(pps.solve, pp.Box(0, 1), pp.L2(b=b), A[:, :300], np.zeros(300))
    yield "solve, a fit in the 1-norm", partial(pps.solve, None, pp.L1(g=b), A[:, :150], np.zeros(150))
    yield "fused_lasso", partial(pps.fused_lasso, A, b, 10.0, 10.0)

    Op = pylops.signalprocessing.Convolve1D(8000, np.hanning(21) * np.cos(np.arange(21)), 10)
    b = Op @ (rng.standard_normal(8000) * (rng.random(8000) < 0.04)) + 0.01 * rng.standard_normal(8000)
    yield "solve, spikes behind a filter", partial(pps.solve, pp.L1(0.05), pp.L2(b=b), Op, np.zeros(8000))

    image = skimage.data.camera()[::4, ::4] / 255
    Op = pylops.Restriction(image.size, np.flatnonzero(rng.random(image.size) < 0.4))
    for penalty in (pp.Nuclear(image.shape, 0.5), pp.NuclearBall(image.shape, 120)):
        name = f"solve, completion by {type(penalty).__name__}"
        yield name, partial(pps.solve, penalty, pp.L2(b=Op @ image.ravel()), Op, 0 * image)


def image_models(rng):
    image = skimage.data.camera()[::2, ::2] + 15 * rng.standard_normal((256, 256))
    yield "denoise, automatic weights", partial(pps.denoise, image)
    yield "denoise by SpectralADMM", partial(pps.denoise, image, (8, 20), solver="spectral")
    yield "denoise with stripes", partial(pps.denoise, image, 8, model="tv", stripe_axis=0)
    yield "deconvolve", partial(pps.deconvolve, image, np.ones((5, 5)) / 25, 2)

    small, A = image[::8, ::8], rng.standard_normal((500, 1024)) / 30
    yield "reconstruct, a matrix", partial(pps.reconstruct, A, A @ small.ravel(), small.shape, 2)
    Op, half = pylops.MatrixMult(np.tri(128) / 50, otherdims=(128,)), image[::2, ::2]
    yield "reconstruct, a matrix along an axis", partial(pps.reconstruct, Op, Op @ half, half.shape, 2, tol=3e-3)
    Op = pps.Projector(half.shape, np.arange(60) * np.pi / 60)
    yield "reconstruct, a scan", partial(pps.reconstruct, Op, Op @ half, half.shape, 20, tol=3e-3)
    series = np.stack([image[k : k + 32, :32] for k in range(12)])
    Op = pylops.MatrixMult(rng.standard_normal((200, 384)) / 20, otherdims=(32,))
    problem = Op, Op @ series.ravel(), series.shape, 5
    yield "reconstruct, LocallyLowRank", partial(pps.reconstruct, *problem, model=pps.LocallyLowRank(series.shape))


def timed_here():
    warnings.simplefilter("ignore", pps.ConvergenceWarning)
    groups = named_solvers, routes_of_solve, image_models
    return {name: seconds(call, 3) for group in groups for name, call in group(np.random.default_rng(0))}


def report():
    rest = {name: value for name, value in os.environ.items() if name not in SETTINGS}
    one, default = (
        json.loads(subprocess.check_output([sys.executable, __file__], env=rest | setting))
        for setting in (dict.fromkeys(SETTINGS, "1"), {})
    )
    for name in one:
        ratio = default[name] / one[name]
        remark = f", over the target of {TARGET}" * (ratio > TARGET)
        print(f"{name}: {1e3 * one[name]:.0f} ms with one thread, and {ratio:.2f} times that by default{remark}")


if __name__ == "__main__":
    print(json.dumps(timed_here()))
