"""
A volume on disk
================

:func:`~pyproximal_parallelsum.denoise_blocks` takes a Zarr, Dask or memory-mapped array of any size, and holds only
a few blocks at a time. It needs the extra ``dask``. This volume is small, so that it can also be solved whole.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np
import zarr

import pyproximal_parallelsum as pps

folder, rng = tempfile.TemporaryDirectory(), np.random.default_rng(0)
stored = zarr.create_array(f"{folder.name}/noisy.zarr", shape=(24, 200, 200), chunks=(24, 100, 100), dtype="float32")
z, y, x = np.ogrid[-0.12:0.12:24j, -1:1:200j, -1:1:200j]
radius = np.sqrt(x**2 + y**2 + z**2)
stored[:] = rng.normal(np.where(radius < 0.75, 230 - 150 * radius, 60 + 40 * x), 20)

# %%
# The call chooses the noise, the weight and the overlap. The blocks are solved when the result is written. Without
# ``chunks`` it would also choose their size, and take a volume as small as this in one.

lazy = pps.denoise_blocks(stored, model="tv", chunks=(24, 100, 100))
lazy.to_zarr(f"{folder.name}/denoised.zarr")
result, whole = zarr.open_array(f"{folder.name}/denoised.zarr")[:], pps.denoise(stored[:], model="tv")
print(f"{lazy.npartitions} blocks, {np.std(result - whole):.3f} grey levels from the whole volume's result")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
for axis, name, plane in zip(axes, ("noisy", "TV, in blocks"), (stored[12], result[12]), strict=False):
    axis.imshow(plane, cmap="gray", vmin=0, vmax=255)
    axis.set_title(name)
figure.colorbar(axes[2].imshow((result - whole)[12], cmap="RdBu", vmin=-0.3, vmax=0.3), label="grey levels")
axes[2].set_title("blocks less whole")
for axis in axes:
    axis.set_axis_off()
figure.savefig("volume_in_blocks.png", dpi=110)
folder.cleanup()
