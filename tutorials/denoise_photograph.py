"""
Denoising a photograph
======================

Add noise to a photograph, and remove it with the MIC model by each of the five parallel-sum solvers, with no step size
given. :func:`~pyproximal_parallelsum.denoise` solves the same problem in one call.

Run ``python denoise_photograph.py [image file]``. The file is converted to grey, and noise is added to it.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from skimage import color, data, io, metrics, util

import pyproximal_parallelsum as pps


def read_grey(path):
    """Any image file as grey levels from 0 to 255."""
    image = util.img_as_float(np.squeeze(io.imread(path)))
    if image.ndim == 3 and image.shape[-1] <= 4:
        image = color.rgb2gray(image[..., :3]) if image.shape[-1] >= 3 else image[..., 0]
    if image.ndim != 2 or min(image.shape) < 11 or not np.isfinite(image).all():
        raise ValueError(f"it must be one finite picture of at least 11 by 11 pixels, and its shape is {image.shape}")
    low, high = min(image.min(), 0), max(image.max(), 1)  # floating-point files may use any range
    return 255 * (image.astype(float) - low) / (high - low)


parser = argparse.ArgumentParser(description="Denoise a photograph with the five parallel-sum solvers.")
parser.add_argument("image", nargs="?", help="an image file; by default, scikit-image's cameraman")
parser.add_argument("--noise", type=float, default=15.0, help="standard deviation of the added noise, of 255")
arguments = parser.parse_args()
try:
    clean = read_grey(arguments.image) if arguments.image else data.camera()[40:360, 130:450].astype(float)
except (OSError, ValueError) as error:
    parser.error(f"cannot use {arguments.image}: {str(error).splitlines()[0]}")
noisy = clean + arguments.noise * np.random.default_rng(0).standard_normal(clean.shape)

# %%
# The problem has three parts: a box, the distance to the data, and one parallel sum of two 1-norms.

weights = 0.51 * arguments.noise, 1.43 * arguments.noise
box, misfit = pyproximal.Box(0, 255), pyproximal.L2(b=noisy.ravel())
D1, L1 = pps.FirstDifference(clean.shape), pps.BackwardDifference(clean.shape)
mic = pps.ParallelSum(pyproximal.L1(weights[0]), pyproximal.L1(weights[1]), M=L1, L=D1)


def by_solver(solver, **limits):
    x, _, iterations, _ = solver.solve(box, mic, np.zeros(clean.shape), proxh=misfit, **limits)
    return x, iterations


def by_denoise():
    solver = pps.FusedPrimalDualSolver()  # what denoise runs for this model; the class also counts iterations
    x, _, iterations, _ = solver.solve(noisy, weights, isotropic=False, bounds=(0, 255), niter=10_000)
    return x, iterations


# %%
# The five solvers stop by the papers' rule. Each is first run briefly, so that compilation is not timed.

results = {}
print(f"{'':16}{'PSNR':>7}{'SSIM':>8}{'iterations':>12}{'seconds':>9}")
for name in ("FB_BH", "RelaxedFB", "FBF_BH", "FBHF", "SimplifiedPDFB", "denoise"):
    solver = None if name == "denoise" else getattr(pps, name + "Solver")()
    by_solver(solver, niter=2) if solver else by_denoise()
    start = time.perf_counter()
    x, iterations = by_solver(solver, xtol=1e-5, niter=5000) if solver else by_denoise()
    seconds = time.perf_counter() - start
    psnr = metrics.peak_signal_noise_ratio(clean, x, data_range=255)
    ssim = metrics.structural_similarity(clean, x, data_range=255, gaussian_weights=True, use_sample_covariance=False)
    print(f"{name:16}{psnr:7.2f}{ssim:8.4f}{iterations:12d}{seconds:9.2f}")
    results[f"{name}: {psnr:.2f} dB, {seconds:.2f} s"] = x

figure, axes = plt.subplots(2, 4, figsize=(12, 6.6), layout="constrained")
for axis, (title, image) in zip(axes.flat, ({"clean": clean, "noisy": noisy} | results).items(), strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=255)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("denoise_photograph.png", dpi=110)
print("Saved denoise_photograph.png")
