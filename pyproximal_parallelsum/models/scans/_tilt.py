"""The tilt of a detector: the line on it about which opposite rays agree best."""

import math

import numpy as np
import scipy.optimize
from numpy.typing import NDArray
from scipy import ndimage

from ._fan_axis import Fan

_PAIRS, _SIDE, _VIEWS = 40_000, 256, 240  # at most: of opposite rays, and the cells and the views that are looked at
_BLURS = (
    3.0,
    1.0,
)  # in cells. The wide one leads to the right minimum from a tilt of 0.1, and the narrow one refines it.
_REACH = 1.5  # in typical gaps: a ray that is further from any view has no opposite


def center_and_tilt(
    stack: np.ma.MaskedArray, angles: NDArray, fan: Fan | None, aspect: float, center: float
) -> tuple[float, float]:
    """From a rough ``center``, that in the middle row. ``aspect`` is a cell's height over its width.

    Off the middle plane a cone's opposite rays are not the same line, but they differ as much to either side.
    """
    places, order = np.unique(angles % (2 * np.pi), return_index=True)
    kept = np.linspace(0, len(places) - 1, min(len(places), _VIEWS)).round().astype(int)
    places, bins = places[kept], np.array([math.ceil(n / _SIDE) for n in stack.shape[1:]])
    views = np.ma.stack([_binned(stack[k], bins) for k in order[kept]])
    is_valid, (_, rows, columns) = (~np.ma.getmaskarray(views)).astype(np.float32), stack.shape
    turn = np.append(places, places[0] + 2 * np.pi)
    gap, rng = float(np.median(np.diff(turn))), np.random.default_rng(0)
    # Places on an upright detector, in columns from the axis, which are random so that no tilt is favoured.
    first, half = rng.integers(len(places), size=50 * _PAIRS), max(min(center, columns - 1 - center), 1.0)
    aside = rng.uniform(-half, half, len(first))
    opposite = (places[first] + np.pi - (2 * fan.angles(aside) if fan else 0) - places[0]) % (2 * np.pi) + places[0]
    second = np.interp(opposite, turn, np.arange(len(turn)))
    distance = abs(turn[second.round().astype(int)] - opposite)
    chosen = np.flatnonzero(distance <= max(_REACH * gap, distance.min()))[:_PAIRS]
    first, second, aside = first[chosen], second[chosen], aside[chosen]
    up = aspect * (rows - 1) * rng.uniform(-0.5, 0.5, len(chosen))

    def cells(view: NDArray, aside: NDArray, center: float, tilt: float) -> list[NDArray]:
        cos, sin = math.cos(tilt), math.sin(tilt)
        where = (rows - 1) / 2 + (up * cos - aside * sin) / aspect, center + aside * cos + up * sin
        return [view, *((place + 0.5) / size - 0.5 for place, size in zip(where, bins, strict=True))]

    def misfits(guess: NDArray, smooth: NDArray, weights: NDArray | float) -> NDArray:
        one, other = (_read(smooth, cells(*ray, *guess)) for ray in ((first, aside), (second, -aside)))
        return weights * (one - other)  # type: ignore[no-any-return]

    guess = np.array([center, 0.0])
    for blur in _BLURS:
        total, shares = (
            ndimage.gaussian_filter(a, (0, blur, blur), mode="constant") for a in (views.filled(0), is_valid)
        )
        smooth, shares = (np.concatenate([a, a[:1]]) for a in (total / np.maximum(shares, 1e-3), shares))
        # Rays at the detector's edge or beside masked cells are left out.
        weights = np.minimum(*(_read(shares, cells(*ray, *guess)) for ray in ((first, aside), (second, -aside)))) > 0.9
        typical = float(np.std(misfits(guess, smooth, weights))) or 1.0
        options = {"x_scale": [1, 1 / columns], "loss": "cauchy", "f_scale": typical, "xtol": 1e-5, "gtol": None}
        guess = scipy.optimize.least_squares(misfits, guess, args=(smooth, weights), **options).x
    return float(guess[0]), float(guess[1])


def _binned(view: np.ma.MaskedArray, bins: NDArray) -> np.ma.MaskedArray:
    rows, columns = view.shape // bins
    return view[: rows * bins[0], : columns * bins[1]].reshape(rows, bins[0], columns, -1).mean((1, 3), np.float32)  # type: ignore[no-any-return]


def _read(views: NDArray, cells: list[NDArray]) -> NDArray:
    return ndimage.map_coordinates(views, cells, float, order=1, mode="nearest")  # type: ignore[no-any-return]
