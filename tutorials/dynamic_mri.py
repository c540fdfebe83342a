"""
Dynamic MRI
===========

A contrast agent flows through a head while eight coils measure a sixth of k-space in each frame. Most pixels follow
the same few curves in time, so the series has a low rank. Two models use that:

- locally low rank, which asks for it in each small block;
- low rank plus sparse (Otazo, Candès and Sodickson, 2015), a parallel sum that splits the series into a background
  of low rank and what changes at few pixels.

The coil maps are 0 outside the head, as ESPIRiT's are. Those pixels are left out of the reconstruction by default.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from scipy import ndimage
from skimage import data, transform

import pyproximal_parallelsum as pps

frames, side, rng = 16, 64, np.random.default_rng(0)
anatomy = transform.resize(data.shepp_logan_phantom(), (side, side)) ** 0.5
rows, columns = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
truth = np.repeat(anatomy[None], frames, axis=0) * np.exp(1j * columns)
for row, column, arrival in [(0.45, -0.25, 2), (-0.45, 0.3, 6), (0.55, 0.2, 10)]:
    since = np.maximum(np.arange(frames) - arrival, 0)[:, None, None]
    truth += 0.8 * since * np.exp(1 - since) * (np.hypot(rows - row, columns - column) < 0.08) * np.exp(1j * columns)

fields = 1 / (columns + 1j * rows - 1.6 * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None])
maps = fields / np.linalg.norm(fields, axis=0) * ndimage.binary_fill_holes(anatomy > 0.05)
distance = np.maximum(abs(np.fft.fftfreq(side, 1 / side)) - 1, 0)
mask = (rng.random((frames, side)) * distance).argsort().argsort()[:, :, None] < side // 6
kspace = np.fft.fft2(maps[:, None] * truth, norm="ortho")
kspace = (kspace + rng.normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j]).astype(np.complex64)

# %%
# A term acts on the flat series. ``Nuclear`` sees it as a matrix of frames by pixels.

coils = pylops.VStack([pylops.Diagonal(np.tile(coil.ravel(), frames), dtype=complex) for coil in maps])
Op = pylops.signalprocessing.FFT2D(kspace.shape) @ coils
models = {
    "locally low rank": (0.03, pps.LocallyLowRank(truth.shape, block=8)),
    "low rank + sparse": (0.2, pps.ParallelSum(pyproximal.Nuclear((frames, side**2)), pyproximal.L1(0.025))),
}
series = {"truth": truth, "zero-filled": Op.rmatvec((mask * kspace).ravel()).reshape(truth.shape)}
for name, (weight, model) in models.items():
    result = pps.reconstruct(Op, kspace, truth.shape, weight, model=model, data_weight=mask, tol=2e-3, full_output=True)
    print(f"{name}: relative error {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.3f}")
    series[name] = result.x
series["its sparse part"] = result.parts[1]

figure, axes = plt.subplots(2, 5, figsize=(11, 4.8), layout="constrained")
for frame, row in zip((3, 7), axes, strict=True):
    for axis, (name, images) in zip(row, series.items(), strict=True):
        axis.imshow(abs(images[frame]), cmap="gray", vmin=0, vmax=1.2)
        axis.set_title(f"{name}, frame {frame}", fontsize=9)
        axis.set_axis_off()
figure.savefig("dynamic_mri.png", dpi=110)
