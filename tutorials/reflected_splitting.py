"""
RFBS, FRBS, FBFS and DFBS on TV denoising
=========================================

Section 3 of Cevher and Vũ (2020). TV denoising within :math:`[0, 1]` has a dual problem on the unit balls,
:math:`0 \\in N(v) + B(v)` with :math:`B(v) = -D_1 P(b - \\xi D_1^* v)`, where :math:`P` clips to the box. :math:`B` is
a gradient with Lipschitz constant :math:`8\\xi`. The steps are the paper's.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from skimage import data

import pyproximal_parallelsum as pps

clean, xi = data.camera()[::2, ::2] / 255, 0.1
b = (clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)).ravel()
D = pps.FirstDifference(clean.shape)
minimiser = pps.denoise(b.reshape(clean.shape), xi, model="tv", bounds=(0, 1), tol=2e-6).ravel()


def primal(v):
    return np.clip(b - xi * D.rmatvec(v), 0, 1)


def error(x):
    return np.sqrt(np.mean((x - minimiser) ** 2))


dual_problem = pyproximal.L21(2).H, lambda v: -D.matvec(primal(v)), np.zeros(D.shape[0])
errors = {name: [] for name in ("FBFS", "FRBS", "RFBS", "DFBS")}
for name, fraction, options in (("FBFS", 0.99, {}), ("FRBS", 0.49, {}), ("RFBS", 0.49, {"cocoercive": True})):
    options["callback"] = lambda v, name=name: errors[name].append(error(primal(v)))
    getattr(pps, name)(*dual_problem, fraction / (8 * xi), lipschitz=8 * xi, niter=1000, **options)
problem = pyproximal.Box(0, 1), pyproximal.L21(2, xi), D, b
pps.DFBS(*problem, tau=1.99 / 8, niter=1000, callback=lambda x: errors["DFBS"].append(error(x)))

# %%
# RFBS and FRBS are almost one curve. FBFS gains per iteration what it loses by evaluating B twice. DFBS uses that B is
# a gradient, and takes steps four times as long.

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
for name, values in errors.items():
    print(f"{name}: RMS error {values[-1]:.2e} after {len(values)} iterations")
    counts, style = np.arange(1, len(values) + 1), "--" if name == "RFBS" else "-"
    axes[0].loglog(counts, values, style, label=name)
    axes[1].loglog(counts * (2 if name == "FBFS" else 1), values, style)
axes[0].set(xlabel="iteration", ylabel="RMS distance to the minimiser")
axes[1].set(xlabel="evaluations of B")
axes[0].legend()
figure.savefig("reflected_splitting.png", dpi=110)
