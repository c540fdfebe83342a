"""The image for IC and MIC, and the peer: pyproximal's PrimalDual on the problem lifted to (x, y)."""

from functools import cache

import castle
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primaldual import PrimalDual
from skimage import data

import pyproximal_parallelsum as pps

WEIGHTS = castle.MINIMISER_WEIGHTS
NAME = "Castle" if castle.AVAILABLE else "camera (cropped)"


@cache
def noisy():
    if castle.AVAILABLE:
        return castle.images()[1]
    return data.camera()[:481, 100:421] + 15 * np.random.default_rng(0).standard_normal((481, 321))


def denoise(model, **keywords):
    return pps.denoise(noisy(), WEIGHTS[model], model=model, isotropic=False, bounds=(0, 255), **keywords)


@cache
def minimiser(model):
    return castle.minimiser(model) if castle.AVAILABLE else denoise(model, solver="spectral", tol=0, niter=1500)


def stock_operators(dims):
    """D1, D2 and L1 from PyLops' own derivatives."""
    parts = [pylops.FirstDerivative(dims, axis=axis, kind="forward") for axis in range(len(dims))]
    D1 = pylops.Gradient(dims, kind="forward")
    return D1, pylops.VStack([-D.H @ D for D in parts]), pylops.BlockDiag([-D.H for D in parts])


@cache
def lifted(model):
    b, (alpha1, alpha2) = noisy(), WEIGHTS[model]
    (D1, D2, L1), n = stock_operators(b.shape), b.size
    coupling, M = (-D1, D2) if model == "ic" else (-pylops.Identity(2 * n), L1)
    A = pylops.Block([[D1, coupling], [pylops.Zero(2 * n, n), M]])
    boxed_misfit = pyproximal.L2(b=b.ravel()).chain(pyproximal.Box(0, 255))
    f = pyproximal.VStack([boxed_misfit, pyproximal.Box()], nn=[n, M.shape[1]])
    g = pyproximal.VStack([pyproximal.L1(alpha1), pyproximal.L1(alpha2)], nn=[2 * n, 2 * n])
    # At the highest frequency A.H A is a 2 by 2 matrix, which gives the norm.
    top = [[8, -8], [-8, 40]] if model == "ic" else [[8, -(8**0.5)], [-(8**0.5), 5]]
    return f, g, A, np.concatenate([b.ravel(), np.zeros(M.shape[1])]), np.linalg.eigvalsh(top)[-1]


def primal_dual(model, tau, niter, callback=None):
    f, g, A, x0, squared_norm = lifted(model)
    return PrimalDual(f, g, A, x0, tau, 0.99 / (tau * squared_norm), niter=niter, callback=callback)
