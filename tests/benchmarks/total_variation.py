"""TV denoising of camera / 255 at noise 0.1 and weight 0.1, against every peer that is installed."""

import contextlib
from functools import partial

import numpy as np
import pylops
import pyproximal
from oracles import rms
from pyproximal.optimization.primaldual import PrimalDual
from skimage import data, restoration
from timing import follow, restart, time_to

import pyproximal_parallelsum as pps

B = data.camera() / 255 + 0.1 * np.random.default_rng(0).standard_normal((512, 512))
WEIGHT = 0.1
GOALS = {"0.1 / 255 RMS": (1, 0.1 / 255), "1e-4 of the objective": (2, 1e-4)}
COUNTS = [4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048]


def is_done(errors):
    return all(errors[column - 1] <= level for column, level in GOALS.values())


def soonest(curves):
    return min(curves, key=lambda curve: (not is_done(curve[-1, 1:]), curve[-1, -1]))


def primal_dual(isotropic, tau, callback):
    g = pyproximal.L21(2, WEIGHT) if isotropic else pyproximal.L1(WEIGHT)
    f, D = pyproximal.L2(b=B.ravel()), pylops.Gradient(B.shape, kind="forward")
    PrimalDual(f, g, D, B.ravel(), tau, 0.99 / (8 * tau), niter=600, callback=callback)


def odl_pdhg(odl, callback):
    space = odl.uniform_discr([0, 0], B.shape, B.shape)
    D, x = odl.Gradient(space, pad_mode="symmetric"), space.element(B.copy())
    f = 0.5 * odl.functionals.L2NormSquared(space).translated(B)
    g = WEIGHT * odl.functionals.GroupL1Norm(D.range)
    odl.solvers.pdhg(
        x, f, g, D, 600, tau=1.0, sigma=0.99 / 8, gamma_primal=0.5, callback=lambda x: callback(x.asarray())
    )


def peers(isotropic, measure):
    tries = [follow(partial(primal_dual, isotropic, tau), measure, is_done, 5) for tau in (0.015, 0.03, 0.06)]
    yield "pyproximal PrimalDual", soonest(tries)
    if isotropic:
        prox = lambda n: pyproximal.TV(B.shape, WEIGHT, niter=n, rtol=0).prox(B.ravel(), 1.0)  # noqa: E731
        yield "pyproximal TV", restart(prox, COUNTS, measure, is_done)
        chambolle = lambda n: restoration.denoise_tv_chambolle(B, WEIGHT, eps=0, max_num_iter=n)  # noqa: E731
        yield "scikit-image", restart(chambolle, COUNTS, measure, is_done)
        with contextlib.suppress(ImportError):
            import odl

            yield "ODL (accelerated)", follow(partial(odl_pdhg, odl), measure, is_done, 5)
        return
    with contextlib.suppress(ImportError):
        import prox_tv

        for method in ("dr", "kolmogorov"):
            run = lambda n: prox_tv.tv1_2d(B, WEIGHT, pps.get_num_threads(), n, method)  # noqa: B023, E731
            yield f"prox_tv {method}", restart(run, COUNTS, measure, is_done, 3)


def compare(isotropic):
    penalty = pps.TotalVariation(B.shape, WEIGHT, isotropic=isotropic)

    def objective(x):
        return np.sum((x.ravel() - B.ravel()) ** 2) / 2 + penalty(x)

    def ours(tol, **keywords):
        return pps.denoise(B, WEIGHT, model="tv", isotropic=isotropic, tol=tol, **keywords)

    target = ours(0, niter=6000)
    minimum = objective(target)

    def measure(x):
        return rms(x.ravel() - target.ravel()), objective(x) / minimum - 1

    curves = {"denoise": restart(ours, [4e-4, 2e-4, 1e-4, 5e-5], measure, lambda _: False, 15)}
    curves |= dict(peers(isotropic, measure))
    print("isotropic" if isotropic else "anisotropic")
    for goal, (column, level) in GOALS.items():
        # Our time is that of a whole call that meets the goal; a peer is stopped at the very moment it does.
        own = next(row for row in curves["denoise"] if row[column] <= level)
        print(f"  to {goal}: denoise {1e3 * own[0]:.0f} ms with tol={own[-1]:g}")
        for name, curve in list(curves.items())[1:]:
            theirs = time_to(curve, level, column)
            word, theirs = ("", theirs) if np.isfinite(theirs) else ("over ", curve[-1, 0])
            print(f"    {name}: {word}{theirs:.2f} s, {word}{theirs / own[0]:.0f}x")
    return "RMS error", curves


def report():
    return {"Isotropic TV, camera": compare(True), "Anisotropic TV, camera": compare(False)}
