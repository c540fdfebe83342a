"""
Splitting data into two parts
=============================

A parallel sum of two penalties is the least cost of splitting x in two, with one penalty on each part. So where data
are the sum of two kinds of thing, it separates them. ``Result.parts`` holds the two.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from skimage import data

import pyproximal_parallelsum as pps

# %%
# Tones and clicks
# ----------------
#
# Tones are sparse in the cosine transform, and clicks in time. ``K`` is the transform of the first part.

rng, t = np.random.default_rng(0), np.arange(1024) / 1024
tones = np.sin(2 * np.pi * 12.3 * t) + 0.6 * np.sin(2 * np.pi * 41.7 * t + 1)
clicks = rng.normal(0, 2, t.size) * (rng.random(t.size) < 0.03)
sound = tones + clicks + 0.05 * rng.standard_normal(t.size)

either = pps.ParallelSum(pyproximal.L1(0.1), pyproximal.L1(0.1), K=pylops.signalprocessing.DCT(t.size))
found = pps.solve(pyproximal.L2(b=sound), either, None, np.zeros(t.size), full_output=True).parts

figure, axes = plt.subplots(3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
titles = "recorded", f"tones, {pps.snr(tones, found[0]):.0f} dB", f"clicks, {pps.snr(clicks, found[1]):.0f} dB"
for axis, title, values in zip(axes, titles, (sound, *found), strict=True):
    axis.plot(t, values, linewidth=0.7)
    axis.set_title(title, fontsize=10)
axes[-1].set_xlabel("time (s)")
figure.savefig("tones_and_clicks.png", dpi=110)

# %%
# Robust PCA
# ----------
#
# A fixed camera films a scene under changing light, while a ball flies through it. As a matrix of frames by pixels,
# the scene has a low rank and the ball is sparse. The ratio of the weights is that of Candès, Li, Ma and Wright (2011).

scene, frames = data.camera()[::8, ::8] / 255, 40
rows, columns = np.indices(scene.shape)
phases = np.linspace(0, 1, frames)[:, None, None]
film = scene * (1 + 0.2 * np.sin(7 * phases) + 0.2 * np.cos(11 * phases) * columns / 64)
film[np.hypot(rows - 12 - 160 * (phases - 0.5) ** 2, columns - 64 * phases) < 4] = 1.3
film += 0.01 * rng.standard_normal(film.shape)

either = pps.ParallelSum(pyproximal.Nuclear((frames, scene.size), 1.0), pyproximal.L1(1 / scene.size**0.5))
background, ball = pps.solve(pyproximal.L2(b=film.ravel()), either, None, 0 * film, full_output=True).parts
print(f"the background has rank {np.linalg.matrix_rank(background.reshape(frames, -1), 0.01)}")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (title, series) in zip(axes, {"a frame": film, "low rank": background, "sparse": ball}.items(), strict=True):
    axis.imshow(series[13], cmap="gray", vmin=0, vmax=1.3)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("robust_pca.png", dpi=110)
