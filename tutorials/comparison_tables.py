"""
The papers' comparison tables
=============================

Chen et al. (2021) and Huang et al. (2025) compare the five solvers on IC and MIC at noise 15, 25 and 50. This repeats
the comparison with their steps, weights and stopping rule, and adds how far each result is from the true minimiser.

It uses a 100 by 100 picture. ``--full`` takes 481 by 321 pixels, as the papers do, and some minutes.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from skimage import data, metrics

import pyproximal_parallelsum as pps

parser = argparse.ArgumentParser(description="The papers' tables for IC and MIC.")
parser.add_argument("--full", action="store_true", help="the papers' image size")
camera = data.camera().astype(float)
clean = camera[:481, 100:421] if parser.parse_args().full else camera[60:260:2, 160:360:2]

WEIGHTS = {
    "ic": {15: (7.7, 21.2), 25: (14.7, 29.7), 50: (35.5, 123.9)},
    "mic": {15: (7.6, 21.1), 25: (14.8, 50.8), 50: (35.7, 115.9)},
}
STEPS = {
    "ic": {
        "FB_BH": dict(theta1=0.3, gamma1=0.3, theta2=0.15, gamma2=0.15, tau=0.3, sigma=0.3),
        "RelaxedFB": dict(theta1=0.3, gamma1=0.3, theta2=0.2, gamma2=0.1, tau=0.2, sigma=0.2, relax=1.8),
        "FBF_BH": dict(gamma=0.15),
        "FBHF": dict(gamma=0.17),
        "SimplifiedPDFB": dict(theta1=0.3, theta2=0.1, tau=0.1, gamma=0.1, relax=1.9),
    },
    "mic": {
        "FB_BH": dict(theta1=0.4, gamma1=0.3, theta2=0.2, gamma2=0.1, tau=0.2, sigma=0.3),
        "RelaxedFB": dict(theta1=0.3, gamma1=0.3, theta2=0.2, gamma2=0.2, tau=0.2, sigma=0.2, relax=1.8),
        "FBF_BH": dict(gamma=0.26),
        "FBHF": dict(gamma=0.32),
        "SimplifiedPDFB": dict(theta1=0.1, theta2=0.5, tau=0.4, gamma=0.2, relax=1.69),
    },
}
warnings.simplefilter("ignore", pps.StepSizeWarning)  # FBHF's 0.17 is just outside its theorem for the true norms

D1, D2, L1 = (Op(clean.shape) for Op in (pps.FirstDifference, pps.SecondDifference, pps.BackwardDifference))
OPERATORS = {"ic": {"K": D1, "M": D2}, "mic": {"M": L1, "L": D1}}

# %%
# The last column is the RMS distance to the minimiser in grey levels. The papers' rule stops well short of it.

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
print(f"{'model':6}{'noise':>6}  {'solver':16}{'PSNR':>7}{'SSIM':>8}{'iterations':>12}{'seconds':>9}{'error':>7}")
for axis, model in zip(axes, WEIGHTS, strict=True):
    counts = {name: [] for name in STEPS[model]}
    for noise, weights in WEIGHTS[model].items():
        noisy = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
        minimiser = pps.denoise(noisy, weights, model=model, isotropic=False, bounds=(0, 255), tol=1e-4)
        problem = pyproximal.Box(0, 255), pps.ParallelSum(*map(pyproximal.L1, weights), **OPERATORS[model]), 0 * noisy
        for name, steps in STEPS[model].items():
            solver = getattr(pps, name + "Solver")()
            x, _, count, _ = solver.solve(*problem, proxh=pyproximal.L2(b=noisy), xtol=1e-5, niter=10_000, **steps)
            psnr = metrics.peak_signal_noise_ratio(clean, x, data_range=255)
            ssim = metrics.structural_similarity(
                clean, x, data_range=255, gaussian_weights=True, use_sample_covariance=False
            )
            error = np.sqrt(np.mean((x - minimiser) ** 2))
            print(f"{model:6}{noise:6}  {name:16}{psnr:7.2f}{ssim:8.4f}{count:12d}{solver.telapsed:9.2f}{error:7.2f}")
            counts[name].append(count)
    for name, values in counts.items():
        axis.plot(list(WEIGHTS[model]), values, "o-", label=name)
    axis.set(title=model.upper(), xlabel="noise (standard deviation)", xticks=list(WEIGHTS[model]))
axes[0].set_ylabel("iterations to the papers' stopping rule")
axes[1].legend()
figure.savefig("comparison_tables.png", dpi=110)
