"""
Colour denoising
================

With ``channel_axis`` the isotropic penalties take one norm over all channels, so the channels share their edges. That
is better than denoising each alone. The noise level and the weights are found automatically.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, metrics

import pyproximal_parallelsum as pps

clean = data.astronaut()[10:266, 100:356].astype(float)
noisy = clean + 25 * np.random.default_rng(0).standard_normal(clean.shape)

result = pps.denoise(noisy, channel_axis=-1, bounds=(0, 255), full_output=True)
apart = np.stack([pps.denoise(noisy[..., k], bounds=(0, 255)) for k in range(3)], axis=-1)
print(f"estimated noise {result.noise:.1f}, weights ({result.weight[0]:.1f}, {result.weight[1]:.1f})")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
for axis, (name, image) in zip(
    axes, {"noisy": noisy, "channels apart": apart, "coupled": result.x}.items(), strict=True
):
    title = f"{name}: {metrics.peak_signal_noise_ratio(clean, image, data_range=255):.2f} dB"
    print(title)
    axis.imshow(image.clip(0, 255) / 255)
    axis.set_title(title)
    axis.set_axis_off()
figure.savefig("colour.png", dpi=110)
