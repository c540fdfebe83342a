"""Scans of ellipsoids from their exact chords, with a geometry that is written apart from the projector's."""

import numpy as np

#: Density, centre (x, y, z), semi-axes and turn about z. Lengths are shares of half the volume's side.
HEAD = [
    (1.0, (0.0, 0.0, 0.0), (0.7, 0.85, 0.8), 0.0),
    (-0.5, (0.0, -0.02, 0.0), (0.6, 0.75, 0.7), 0.0),
    (-0.3, (0.25, 0.0, 0.15), (0.14, 0.33, 0.25), -0.3),
    (0.4, (-0.25, 0.25, -0.3), (0.2, 0.15, 0.17), 0.5),
    (0.5, (-0.1, -0.45, 0.35), (0.1, 0.1, 0.1), 0.0),
]


def _to_unit_ball(vectors, axes, turn):
    cos, sin = np.cos(turn), np.sin(turn)
    return vectors @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) / axes


def volume(dims, half, parts=HEAD, fineness=3):
    """The mean density in each voxel, from so many points along each of its sides."""
    z, y, x = ((np.arange(n * fineness) + 0.5) / fineness - n / 2 for n in dims)
    points = np.stack(np.broadcast_arrays(x, -y[:, None], z[:, None, None]), axis=-1) / half
    fine = sum(d * (np.square(_to_unit_ball(points - c, axes, turn)).sum(-1) < 1) for d, c, axes, turn in parts)
    return fine.reshape(dims[0], fineness, dims[1], fineness, dims[2], fineness).mean((1, 3, 5))


def scan(angles, detectors, spacing, source, detector, half, center=None, curved=False, tilt=0.0, parts=HEAD):
    """Of shape (views, rows, columns). ``spacing`` and ``center`` are (row, column)."""
    center = np.subtract(detectors, 1) / 2 if center is None else center
    v, u = ((np.arange(n) - c) * d for n, c, d in zip(detectors, center, np.broadcast_to(spacing, 2), strict=True))
    depth, v = source + detector, v[:, None]
    u, ahead = (depth * np.sin(u / depth), depth * np.cos(u / depth)) if curved else (u, depth)
    u, v, views = u * np.cos(tilt) - v * np.sin(tilt), u * np.sin(tilt) + v * np.cos(tilt), []
    for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True):
        start, rays = source * np.array([sin, -cos, 0]), np.stack([u * cos - ahead * sin, u * sin + ahead * cos, v], -1)
        rays, total = rays / np.linalg.norm(rays, axis=-1, keepdims=True), 0
        for density, centre, axes, turn in parts:
            point, way = _to_unit_ball(start / half - centre, axes, turn), _to_unit_ball(rays / half, axes, turn)
            square = np.square(way).sum(-1)
            miss = np.square(np.cross(way, point)).sum(-1) / square
            total = total + density * 2 * np.sqrt(np.maximum(1 - miss, 0) / square)
        views.append(total)
    return np.array(views)
