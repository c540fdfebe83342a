"""The accuracy of denoise's default stopping rule against CVXPY, on random problems that it was not tuned on."""

import numpy as np
import oracles
from problems import MODELS, photograph, weight_for

import pyproximal_parallelsum as pps

NAMES = ["camera", "astronaut", "coins", "moon", "gravel", "text", "immunohistochemistry", "hubble_deep_field"]
COUNT = 25


def random_problem(model, rng):
    image, side = photograph(rng.choice(NAMES)), rng.choice([24, 32, 48])
    row, column = (rng.integers(n - 2 * side) for n in image.shape)
    noise = rng.choice([0, 5, 15, 25, 50])
    b = image[row : row + 2 * side : 2, column : column + 2 * side : 2] + noise * rng.standard_normal((side, side))
    weight = weight_for(model, max(0.65 * noise, 3) * 10 ** rng.uniform(-1, 1.7), 10 ** rng.uniform(-0.5, 1.5))
    bounds = [None, (0, 255), tuple(np.quantile(b, [0.2, 0.8]))][rng.integers(3)]
    return b, weight, {"model": model, "isotropic": bool(rng.integers(2)), "bounds": bounds}


def report():
    rng = np.random.default_rng(2026)
    for model in MODELS:
        errors, bounds = [], []
        for b, weight, options in (random_problem(model, rng) for _ in range(COUNT)):
            result, promise = pps.denoise(b, weight, **options, full_output=True), 4e-4 * np.ptp(b)
            errors.append(oracles.rms(result.x - oracles.restore(b, weight, **options)[0]) / promise)
            bounds.append(result.error_bound / promise)
        print(
            f"{model}: {COUNT} problems, error over the promised one: median {np.median(errors):.2f}, "
            f"largest {max(errors):.2f}; proven bound: median {np.median(bounds):.1f}"
        )
