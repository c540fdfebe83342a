"""Parallel-beam scans: exact ones of discs, random ones with a detector's faults, and the measured ones."""

import castle
import numpy as np
import pytest
from skimage import data, transform

import pyproximal_parallelsum as pps


def disc(x, radius, angles, offsets, y=0):
    """The line integrals of a disc of value 1."""
    middle = x * np.cos(angles)[:, None] + y * np.sin(angles)[:, None]
    return 2 * np.sqrt(np.maximum(radius**2 - (offsets - middle) ** 2, 0))


def random_scan(seed):
    """A sinogram, its angles and its axis."""
    rng = np.random.default_rng(seed)
    detectors, turn = rng.choice([64, 128, 300]), rng.choice([120, 180, 180, 360, 360])
    angles = np.radians(np.linspace(0, turn, rng.choice([30, 61, 180, 361]), endpoint=rng.random() < 0.3))
    is_offset = turn == 360 and rng.random() < 0.5
    center = detectors * (rng.uniform(0.03, 0.97) if is_offset else rng.uniform(0.38, 0.62))
    size = detectors * rng.uniform(0.15, 0.8 if is_offset else 0.55)
    # Each detector averages over its width.
    offsets, sinogram = (np.arange(3 * detectors) - 1) / 3 - center, 0
    for k in range(rng.integers(2, 12)):
        radius = size * (rng.uniform(0.04, 0.3) if k else 0.85)
        x, y = (size - radius) * rng.uniform(-0.7, 0.7, 2)
        sinogram += rng.uniform(-0.5 if k else 0.2, 1.5) * disc(x, radius, angles, offsets, y)
    sinogram = sinogram.reshape(len(angles), -1, 3).mean(2) / sinogram.max()
    sinogram += rng.choice([0, 0.005, 0.02, 0.05]) * rng.standard_normal(sinogram.shape)
    sinogram += rng.choice([0, 0, 0.02, 0.08]) * rng.standard_normal(detectors) * (rng.random(detectors) < rng.random())
    for start in rng.integers(detectors, size=rng.choice([0, 1, 3])):
        sinogram[:, start : start + rng.choice([1, 1, 2, detectors // 20])] = rng.choice([0, 6])
    return sinogram, angles, center


def load(name):
    if not (path := castle.FOLDER / "measured" / f"ct_{name}.npz").exists():
        pytest.skip(f"needs the scan {name}")
    return np.load(path)


def measured(name):
    """A sinogram, masked where nothing was counted, its angles and its axis."""
    scan = load(name)
    angles = scan["angles"] if name == "dendrite" else np.radians(scan["angles_deg"])
    sinogram = -np.ma.log(scan["counts"] / scan["counts"][:, :30].mean()) if name == "neutron" else scan["sinogram"]
    return sinogram, angles, {"tooth": 296, "dendrite": 314.3, "neutron": 245}[name]


def fan_disc():
    """The projector and the sinogram of a nearly centred disc, binned by 4."""
    scan = load("fan_disc")
    source, whole, cell = (
        scan[f"{name}_mm"] / (4 * scan["pixel_mm"]) for name in ("source_origin", "source_detector", "detector")
    )
    lengths = {"spacing": 4 * cell, "source_distance": source, "detector_distance": whole - source}
    Op = pps.Projector((128, 128), np.radians(scan["angles_deg"][:-1:2]), 140, geometry="fan", **lengths)
    return Op, scan["sinogram"][:-1:2].reshape(360, 140, 4).mean(2)


def phantom_scan(rng):
    """Projected from a finer grid."""
    fine, angles = transform.resize(0.05 * data.shepp_logan_phantom(), (256, 256)), np.arange(120) * np.pi / 120
    b = pps.Projector(fine.shape, angles, 182, spacing=2) @ fine / 2 + 0.01 * rng.standard_normal((120, 182))
    return pps.Projector((128, 128), angles, 182, spacing=1), b, transform.downscale_local_mean(fine, 2)


def with_stripes(b, deviation, rng, axis=0):
    shape = b.sum(axis, keepdims=True).shape
    return b + deviation * rng.standard_normal(shape) * (rng.random(shape) < 0.2)
