"""Choose weights that minimise Stein's unbiased estimate of the mean squared error.

The estimate needs no clean image, only the noise level and the denoiser's divergence, which one random probe measures
(Ramani, Blu and Unser, 2008). So the same search serves every model, dimension and kind of data.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..optimization._denoising import Denoising
from ..optimization._fused_denoiser import FusedPrimalDualSolver
from ..optimization._penalty import reported
from ._noise import estimate_noise

_SAMPLE_PIXELS = 1 << 16
_TILE_SIDES = {1: 1 << 13, 2: 85, 3: 20}
_TRIAL_ITERATIONS = {"tv": 32, "mic": 80, "tgv": 120}
_RATIO_STEP, _STRENGTH_STEP = 2.0, 1.4


def _tiles(problem: Denoising) -> list[NDArray]:
    """The image if it is small, else evenly spread tiles of it. In the engines' units."""
    channels, dims = problem.channels, problem.channels.dims
    if math.prod(dims) <= 1.2 * _SAMPLE_PIXELS:
        return [problem.rescaled()]
    sides = [min(n, _TILE_SIDES[len(dims)]) for n in dims]
    roomy = sum(n >= 2 * side for n, side in zip(dims, sides, strict=True))
    count = round((_SAMPLE_PIXELS / math.prod(sides)) ** (1 / max(roomy, 1)))
    cuts = []
    for n, side in zip(dims, sides, strict=True):
        pieces = max(1, min(count, n // side))
        starts = (n * (2 * k + 1) // (2 * pieces) - side // 2 for k in range(pieces))
        cuts.append([slice(max(start, 0), max(start, 0) + side) for start in starts])
    parts = channels.parts(problem.image.values)
    tiles = [np.concatenate([part[:, *where] for part in parts], dtype=float) for where in itertools.product(*cuts)]
    return [(tile - problem.centre) / problem.unit for tile in tiles]


def _descend(risk: Callable[[float], float], lowest: int, highest: int) -> float:
    """Walk downhill over the integers from 0, then refine by a parabola."""
    k = 0
    for direction in (1, -1):
        while lowest <= k + direction <= highest and risk(k + direction) < risk(k):
            k += direction
    if k in (lowest, highest):
        return k
    left, middle, right = risk(k - 1), risk(k), risk(k + 1)
    curvature = left - 2 * middle + right
    return k + (left - right) / (2 * curvature) if curvature > 0 else k


def choose_weights(problem: Denoising, noise: float | None) -> tuple[tuple[float, float], float]:
    """Return the weights, and the noise level they are for, in the user's units. ``problem``'s own are ignored."""
    tiles = _tiles(problem)
    parts = math.sqrt(1 + problem.channels.is_complex)  # a complex value's variance is shared by its two parts
    sigma = estimate_noise(np.concatenate(tiles)) if noise is None else noise / parts / problem.unit
    if sigma < 1e-12:
        return (0.0, 0.0), parts * sigma * problem.unit
    b = np.concatenate(tiles, axis=1)
    probe = np.random.default_rng(20081).choice([-0.05 * sigma, 0.05 * sigma], b.shape)
    # IC's best weights are MIC's (Chen et al., 2021, table 1), and MIC is far cheaper to try.
    model, isotropic = "mic" if problem.penalty.model == "ic" else problem.penalty.model, problem.penalty.isotropic
    first = sigma * (0.8 * math.sqrt(len(b)) if isotropic else 0.65) * (2 / (b.ndim - 1)) ** 0.75

    def weights(strength: float, ratio: float) -> tuple[float, float]:
        alpha, quotient = first * _STRENGTH_STEP**strength, 2 * _RATIO_STEP**ratio
        alpha /= min(quotient, 1) ** 0.6  # once the second term is the cheaper, it sets the strength
        return alpha, alpha * quotient

    def solve(data: NDArray, pair: tuple[float, float]) -> NDArray:
        solver = FusedPrimalDualSolver()._behind_function()
        keywords = {"model": model, "isotropic": isotropic, "bounds": problem.bounds if problem.is_bounded else None}
        solver._prepare(data, reported(pair, model), channel_axis=0, **keywords)
        solver.accuracy = None
        return solver.run(niter=_TRIAL_ITERATIONS[model] * (4 if b.ndim == 2 else 1))

    @cache
    def risk(strength: float, ratio: float) -> float:
        x, probed = (solve(data, weights(strength, ratio)) for data in (b, b + probe))
        return float(np.square(x - b).mean() + 2 * (probe * (probed - x)).mean() / 0.05**2)

    strength, ratio = _descend(lambda k: risk(k, 0), -6, 8), 0.0
    if model != "tv":
        nearest = round(strength)
        ratio = _descend(lambda k: risk(nearest, k), -2, 2)
        if abs(ratio) > 0.5:
            strength = nearest + _descend(lambda k: risk(nearest + k, round(ratio)), -3, 3)
    alpha1, alpha2 = weights(strength, ratio)
    return (alpha1 * problem.unit, alpha2 * problem.unit), parts * sigma * problem.unit
