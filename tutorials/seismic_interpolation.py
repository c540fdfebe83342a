"""
Seismic interpolation
=====================

Almost half the traces of a gather are missing. Straight events are few points of a slant stack (a linear Radon
transform), so the sparsest such model that fits the recorded traces predicts the others.

That is the problem that PyLops' users give to FISTA. ``solve`` needs neither a step nor a number of iterations for it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal

import pyproximal_parallelsum as pps

# The events come from their formula. Their slopes are not on the transform's grid.
times, offsets, rng = np.arange(96) * 0.004, (np.arange(64) - 31.5) * 8.0, np.random.default_rng(0)
truth = np.zeros((64, 96))
for start, slope, size in [(0.1, 1.1e-4, 1.0), (0.17, -2.3e-4, -0.7), (0.24, 3.1e-4, 0.6), (0.3, 0.3e-4, 0.8)]:
    phase = (np.pi * 22 * (times - start - slope * offsets[:, None])) ** 2
    truth += size * (1 - 2 * phase) * np.exp(-phase)
recorded = pylops.Restriction(truth.shape, np.sort(rng.choice(64, 36, replace=False)), axis=0)
b = recorded @ truth.ravel() + 0.02 * rng.standard_normal(36 * 96)

# %%
# The weight is a share of the one that would make the model zero.

slopes = np.linspace(-5e-4, 5e-4, 51)
radon = pylops.signalprocessing.Radon2D(times, offsets, slopes, engine="numpy")
Op = recorded @ radon
misfit, penalty = pyproximal.L2(Op=Op, b=b), pyproximal.L1(0.005 * abs(Op.H @ b).max())
result = pps.solve(misfit, penalty, None, np.zeros(radon.dims), full_output=True)
filled = radon @ result.x
print(f"{np.count_nonzero(result.x)} of {result.x.size} coefficients are not zero; the duality gap is {result.gap:.0e}")

# %%

panels = {
    "recorded": (recorded.H @ b).reshape(truth.shape),
    f"interpolated, {pps.snr(truth, filled):.1f} dB": filled,
    "error": filled - truth,
}
figure, axes = plt.subplots(1, 4, figsize=(11, 3.6), sharey=True, layout="constrained")
for axis, (name, gather) in zip(axes, panels.items(), strict=False):
    axis.imshow(gather.T, cmap="gray", vmin=-1, vmax=1, aspect="auto", extent=(*offsets[[0, -1]], times[-1], 0))
    axis.set(title=name, xlabel="offset (m)")
extent = (*1e3 * slopes[[0, -1]], times[-1], 0)
axes[3].imshow(result.x.T, cmap="RdBu_r", vmin=-0.5, vmax=0.5, aspect="auto", extent=extent)
axes[3].set(title="sparse model", xlabel="slope (s/km)")
axes[0].set_ylabel("time (s)")
figure.savefig("seismic_interpolation.png", dpi=110)
