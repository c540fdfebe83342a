"""
TV guided by a second contrast
==============================

Two MR contrasts of one head have their edges in the same places. If one is known, it can guide the reconstruction of
the other from few lines of k-space. Directional TV (Ehrhardt and Betcke, 2016) takes out of each gradient its part
along the guide's gradient, so that an edge where the guide has one costs almost nothing.

The package has no such model. It is stated here as a term: a norm, and an operator made of PyLops' own.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from skimage import data, transform

import pyproximal_parallelsum as pps

# Each tissue of a phantom gets two unrelated brightnesses. The scan is simulated on a grid twice as fine.
side, rng = 128, np.random.default_rng(0)
tissue = np.unique(data.shepp_logan_phantom(), return_inverse=True)[1].reshape(400, 400)
guide = transform.resize(np.array([0, 0.2, 0.7, 0.45, 0.9, 1.0])[tissue], (side, side))
fine = transform.resize(np.array([0, 1.0, 0.4, 0.65, 0.2, 0.3])[tissue], (2 * side, 2 * side), order=1)
fine[140:156, 170:186] += 0.3 * (np.hypot(*np.ogrid[-7.5:8, -7.5:8]) < 8)  # a lesion that the guide does not show
truth = transform.downscale_local_mean(fine, 2)

frequencies = np.fft.fftfreq(side, 1 / side)
taken = np.sort(np.argsort(rng.random(side) * np.maximum(abs(frequencies) - 3, 0))[: side // 6])
rows, columns = frequencies[taken].astype(int), frequencies.astype(int)
recentred = np.exp(2j * np.pi * np.add.outer(rows, columns) / (4 * side))  # the two grids are half a fine pixel apart
kspace = np.fft.fft2(fine, norm="ortho")[np.ix_(rows, columns)] * recentred / 2 + 0.01 * rng.normal(
    size=recentred.shape
)
Op = pylops.Restriction(truth.shape, taken, axis=0, dtype=complex) @ pylops.signalprocessing.FFT2D(truth.shape)

# %%
# ``edges`` are the guide's gradients, of length about 1 at an edge and 0 where it is flat. The operator projects each
# gradient of x on to the direction along that edge. With no weight given, cross-validation finds one.

gradient = pylops.Gradient(truth.shape, kind="forward")
edges = (gradient @ guide).reshape(2, -1)
edges /= np.sqrt(np.square(edges).sum(0) + 0.01**2)
along = pylops.Block([[pylops.Diagonal((i == j) - edges[i] * edges[j]) for j in range(2)] for i in range(2)])

images = {"guide": guide, "truth": truth}
for name, model in {"TV": "tv", "directional TV": (pyproximal.L21(2), along @ gradient)}.items():
    result = pps.reconstruct(Op, kspace, truth.shape, model=model, bounds=(0, None), tol=2e-3, full_output=True)
    print(f"{name}: weight {result.weight:.2g}, SNR {pps.snr(truth, result.x):.1f} dB")
    images[f"{name}, {pps.snr(truth, result.x):.1f} dB"] = result.x

figure, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
for axis, (name, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=1)
    axis.set_title(name, fontsize=10)
    axis.set_axis_off()
figure.savefig("directional_tv.png", dpi=110)
