"""
CT from 20 views
================

Table 5 of Tang, Wu and Zhu (2017): the Shepp-Logan phantom from 20 fan-beam views, with a TV penalty and
non-negativity. The paper's four algorithms are set beside :func:`~pyproximal_parallelsum.reconstruct`, which takes the
data as a dual term and preconditions it. :doc:`/papers` says which parts of the scan the paper leaves open.

``--full`` also runs the table's rows with two and ten inner iterations.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

import pyproximal_parallelsum as pps

parser = argparse.ArgumentParser(description="CT of the Shepp-Logan phantom from 20 views.")
parser.add_argument("--full", action="store_true", help="all rows of the table")
inner_counts = (1, 2, 10) if parser.parse_args().full else (1,)

ELLIPSES = [  # density, centre, semi-axes, and turn in degrees
    (1.0, 0, 0.69, 0.92, 0),
    (-0.8, -0.0184j, 0.6624, 0.874, 0),
    (-0.2, 0.22, 0.11, 0.31, -18),
    (-0.2, -0.22, 0.16, 0.41, 18),
    (0.1, 0.35j, 0.21, 0.25, 0),
    (0.1, 0.1j, 0.046, 0.046, 0),
    (0.1, -0.1j, 0.046, 0.046, 0),
    (0.1, -0.08 - 0.605j, 0.046, 0.023, 0),
    (0.1, -0.606j, 0.023, 0.023, 0),
    (0.1, 0.06 - 0.605j, 0.023, 0.046, 0),
]
dims, line = (256, 256), np.linspace(-1, 1, 256)
phantom = np.zeros(dims)
for density, centre, width, height, turn in ELLIPSES:
    z = (line - 1j * line[:, None] - centre) * np.exp(-1j * np.radians(turn))
    phantom += density * (np.hypot(z.real / width, z.imag / height) <= 1)

angles = np.radians(180 + 18 * np.arange(20) + 9 * (np.arange(20) >= 10))
arc = 512 * 2 * np.arctan(1 / 3)  # from the first ray to the last
A = pps.Projector(dims, angles, 320, geometry="fan", curved=True, source_distance=512, spacing=arc / 319)
sinogram = A @ phantom + 0.01 * np.random.default_rng(0).standard_normal(A.dimsd)

# %%
# The paper's algorithms take the data's gradient, with its steps. They stop when x changes by less than 1e-4 of itself.

gamma = 1.9 / abs((A.H @ A).eigs(1, symmetric=True)[0])
problem = pyproximal.Box(0), pyproximal.L1(0.5), pps.FirstDifference(dims), np.zeros(dims)
shared = {"proxh": pyproximal.L2(Op=A, b=sinogram.ravel()), "tau": gamma, "mu": 1 / (8 * gamma), "xtol": 1e-4}
ALGORITHMS = {
    "3.1": (pps.InexactForwardBackwardSolver, {"inner": "dual"}),
    "3.2": (pps.InexactForwardBackwardSolver, {"inner": "primaldual", "tau_inner": 1.0}),
    "4.1": (pps.InexactThreeOperatorSolver, {"inner": "dual"}),
    "4.2": (pps.InexactThreeOperatorSolver, {"inner": "primaldual", "tau_inner": 1.0}),
}
results = {}
for count in inner_counts:
    for name, (Solver, options) in ALGORITHMS.items():
        start = time.perf_counter()
        x, _, iterations, _ = Solver().solve(*problem, **shared, **options, niter_inner=count, niter=2000)
        results[name, count], seconds = (x, iterations), time.perf_counter() - start
        print(f"{name}, {count} inner: {iterations} iterations, {seconds:.1f} s, {pps.snr(phantom, x):.2f} dB")

# %%
# That is far from the minimiser, which takes the paper over 14,000 iterations.

start = time.perf_counter()
limit = pps.reconstruct(A, sinogram, dims, 0.5, isotropic=False, bounds=(0, None), full_output=True)
print(
    f"reconstruct: {limit.iterations} passes, {time.perf_counter() - start:.1f} s, {pps.snr(phantom, limit.x):.2f} dB"
)

images = {
    "filtered back-projection": pps.fbp(A, sinogram),
    "Algorithm 3.1": results["3.1", 1][0],
    "reconstruct": limit.x,
}
panels = {"phantom": phantom} | {f"{name}, {pps.snr(phantom, x):.1f} dB": x for name, x in images.items()}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
for axis, (title, image) in zip(axes, panels.items(), strict=True):
    axis.imshow(image.reshape(dims), cmap="gray", vmin=0, vmax=0.6)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("tomography.png", dpi=110)
