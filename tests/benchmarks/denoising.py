"""denoise with IC and MIC, against PrimalDual with the best of several steps, to 0.1 grey levels RMS."""

from functools import partial

import baseline
import numpy as np
from oracles import rms
from timing import follow, restart, seconds, time_to

GOAL = 0.1
STEPS = {"mic": (0.02, 0.04, 0.08), "ic": (0.01, 0.03)}
PEER_ITERATIONS = 700


def compare(model):
    target = baseline.minimiser(model)

    def measure(x):
        return (rms(x.ravel()[: target.size] - target.ravel()),)

    tries = [partial(baseline.primal_dual, model, tau, PEER_ITERATIONS) for tau in STEPS[model]]
    curves = [follow(run, measure, lambda errors: errors[0] <= GOAL) for run in tries]
    peer = min(curves, key=lambda curve: (max(curve[-1, 1], GOAL), len(curve)))
    one = np.median(np.concatenate([np.diff(curve[:, 0]) for curve in curves]))
    ours, result = seconds(partial(baseline.denoise, model), 15), baseline.denoise(model, full_output=True)
    reached = np.isfinite(time_to(peer, GOAL))
    print(f"{model.upper()} on {baseline.NAME}")
    print(f"  PrimalDual: {len(peer)} iterations of {1e3 * one:.1f} ms, error {peer[-1, 1]:.3f}")
    print(f"  denoise: {result.iterations} iterations, {1e3 * ours:.0f} ms, error {measure(result.x)[0]:.3f}")
    print(f"  {'' if reached else 'over '}{len(peer) * one / ours:.0f}x sooner, in {ours / one:.1f} of its iterations")
    curve = restart(
        lambda tol: baseline.denoise(model, tol=tol), [1e-2, 3e-3, 1e-3, 4e-4, 2e-4], measure, lambda _: False, 3
    )
    return "RMS error (grey levels)", {"denoise": curve, "pyproximal PrimalDual": peer}


def report():
    return {f"{model.upper()}, {baseline.NAME}": compare(model) for model in ("mic", "ic")}
