"""
Deblurring with IC and TGV
==========================

:func:`~pyproximal_parallelsum.reconstruct` takes any operator. The same penalties also work as proxes inside
pyproximal's own solvers.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from pyproximal.optimization.primal import ProximalGradient
from skimage import color, data, metrics

import pyproximal_parallelsum as pps

clean = 255 * color.rgb2gray(data.astronaut())[40:200, 145:305]
blur = pps.GaussianBlur(clean.shape, 1.5)
blurred = blur @ clean + 2 * np.random.default_rng(0).standard_normal(clean.shape)
weights = 0.25, 0.25

images = {"blurred": blurred}
for model in ("ic", "tgv"):
    images[model.upper()] = pps.reconstruct(blur, blurred, clean.shape, weights, model=model)

# %%
# The TGV problem again, by pyproximal's accelerated proximal gradient method. A blur's norm is at most 1.

misfit, penalty = pyproximal.L2(Op=blur, b=blurred.ravel()), pps.TGV(clean.shape, weights)
x = ProximalGradient(misfit, penalty, blurred.ravel(), tau=1.0, acceleration="fista", niter=150).reshape(clean.shape)
images["TGV in ProximalGradient"] = x

figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
for axis, (name, image) in zip(axes, images.items(), strict=True):
    title = f"{name}: {metrics.peak_signal_noise_ratio(clean, image, data_range=255):.2f} dB"
    print(title)
    axis.imshow(image, cmap="gray", vmin=0, vmax=255)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("deblurring.png", dpi=110)
