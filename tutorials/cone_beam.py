"""
Cone-beam CT
============

From the counts of a laboratory scanner, and its geometry in millimetres, to a volume. The detector is a little off
centre and tilted, by amounts that are not known.

The scan is simulated from the exact chords of spheres, and so shares no grid with the reconstruction.
"""

import matplotlib.pyplot as plt
import numpy as np

import pyproximal_parallelsum as pps

source, detector, cell, voxel = 90.0, 60.0, 0.8, 0.5  # in millimetres; the first two from the axis
angles, cells, flux = np.radians(np.arange(0, 360, 4)), (80, 80), 5000

# A plastic ball with pores and dense grains. Each sphere has a centre, a radius and an attenuation for each millimetre.
rng = np.random.default_rng(1)
spheres = [(np.zeros(3), 15.0, 0.04)]
for k in range(14):
    turn, height = 2.4 * k, 1.5 * k - 9.75
    spheres.append((np.r_[7 * np.cos(turn), 7 * np.sin(turn), height], rng.uniform(1.2, 2.6), 0.05 if k % 2 else -0.04))

on_detector = (np.arange(80) - 42.3 + 1j * (np.arange(80)[:, None] - 39.5)) * cell * np.exp(0.02j)
integrals = np.zeros((len(angles), *cells))
for view, angle in zip(integrals, angles, strict=True):
    level, start = (on_detector.real + 1j * (source + detector)) * np.exp(1j * angle), -1j * source * np.exp(1j * angle)
    rays = np.stack([level.real, level.imag, on_detector.imag], axis=-1)
    for centre, radius, attenuation in spheres:
        miss = np.linalg.norm(np.cross(rays, centre - [start.real, start.imag, 0]), axis=-1) / np.linalg.norm(
            rays, axis=-1
        )
        view += 2 * attenuation * np.sqrt(np.maximum(radius**2 - miss**2, 0))
counts = rng.poisson(flux * np.exp(-integrals))

# %%
# Line integrals come from the logarithm. The projector's lengths are in voxels, so millimetres are divided by one.

data = -np.log(np.maximum(counts, 1) / flux).astype(np.float32)
scan = {
    "geometry": "cone",
    "source_distance": source / voxel,
    "detector_distance": detector / voxel,
    "spacing": cell / voxel,
}
center, tilt = pps.find_center(data, angles, **scan, return_tilt=True)
print(f"the axis is at column {center:.2f}, and the tilt is {np.degrees(tilt):.2f} degrees")
A = pps.Projector((68, 68, 68), angles, cells, **scan, center=center, tilt=tilt)

# %%
# Both results are for each voxel of length, and are divided by its size to be for each millimetre. A ray with more
# counts is more certain, which ``data_weight`` says.

volumes = {
    "FDK": pps.fbp(A, data, "hann") / voxel,
    "TV": pps.reconstruct(A, data, A.dims, bounds=(0, None), data_weight=counts / flux, tol=2e-3) / voxel,
}
figure, axes = plt.subplots(2, 3, figsize=(10, 6.2), layout="constrained")
for row, view, (name, volume) in zip(axes, (0, 22), volumes.items(), strict=True):
    row[0].imshow(counts[view], cmap="gray", origin="lower")
    row[0].set(title=f"counts at {np.degrees(angles[view]):.0f}°", xticks=[], yticks=[])
    for axis, (cut, image) in zip(row[1:], {"level": volume[36], "upright": volume[::-1, 22]}.items(), strict=True):
        shown = axis.imshow(image, cmap="gray", vmin=0, vmax=0.1)
        axis.set(title=f"{name}, {cut} section", xticks=[], yticks=[])
figure.colorbar(shown, ax=axes[:, 2], label="attenuation (1/mm)", shrink=0.6)
figure.savefig("cone_beam.png", dpi=110)
