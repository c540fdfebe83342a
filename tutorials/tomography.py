"""
CT from 20 views
================

Section 5.2 of Tang, Wu and Zhu (2017): the Shepp-Logan phantom from 20 random fan-beam views, with a TV penalty and
non-negativity. PDFP with the paper's steps is set beside :func:`~pyproximal_parallelsum.reconstruct`, which takes the
data as a dual term and preconditions it.

The phantom is 128 pixels wide. ``--full`` takes the paper's 256, and 15000 iterations of PDFP. The paper does not give
its angles or geometry, and the SNR depends strongly on both.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from skimage import data, transform

import pyproximal_parallelsum as pps

parser = argparse.ArgumentParser(description="CT of the Shepp-Logan phantom from 20 views.")
parser.add_argument("--full", action="store_true", help="the paper's size")
size, iterations = (256, 15_000) if parser.parse_args().full else (128, 4000)

dims, weight, rng = (size, size), 0.5, np.random.default_rng(0)
phantom = transform.resize(data.shepp_logan_phantom(), dims, order=0, anti_aliasing=False)
A = pps.Projector(dims, rng.uniform(0, 2 * np.pi, 20), size * 5 // 4, geometry="fan")
sinogram = A @ phantom + 0.1 * rng.standard_normal(A.dimsd)
misfit, penalty = pyproximal.L2(Op=A, b=sinogram.ravel()), pps.TotalVariation(dims, weight)
tau = 1.9 / abs((A.H @ A).eigs(1, symmetric=True)[0])
problem = pyproximal.Box(0), pyproximal.L21(2, weight), pps.FirstDifference(dims), np.zeros(dims)

methods = {
    "PDFP": lambda f: pps.PDFP(*problem, tau, 1 / (8 * tau), proxh=misfit, niter=iterations, callback=f),
    "reconstruct": lambda f: pps.reconstruct(A, sinogram, dims, weight, bounds=(0, None), callback=f),
}
figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
axes[0].imshow(phantom, cmap="gray", vmin=0, vmax=1)
axes[0].set_title("phantom")
for axis, (name, method) in zip(axes[1:], methods.items(), strict=False):
    snrs, start = [], time.perf_counter()
    x = method(lambda x, snrs=snrs: snrs.append(pps.snr(phantom, x)))
    seconds, objective = time.perf_counter() - start, misfit(x.ravel()) + penalty(x)
    print(f"{name}: {len(snrs)} iterations, {seconds:.1f} s, objective {objective:.3f}, SNR {snrs[-1]:.2f} dB")
    axis.imshow(x, cmap="gray", vmin=0, vmax=1)
    axis.set_title(f"{name}: {len(snrs)} iterations")
    axes[3].semilogx(np.arange(1, len(snrs) + 1), snrs, label=name)
for axis in axes[:3]:
    axis.set_axis_off()
axes[3].set(xlabel="iteration", ylabel="SNR (dB)")
axes[3].legend()
figure.savefig("tomography.png", dpi=110)
