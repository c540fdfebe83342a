"""
A matrix game
=============

Two players choose mixed strategies :math:`u` and :math:`v`, and the first pays :math:`u^\\top P v`. An equilibrium
solves a monotone inclusion with :math:`B(u, v) = (Pv, -P^\\top u)`. That is a rotation, not a gradient, so plain
projected steps circle it for ever. The three monotone solvers converge, with no step given.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

import pyproximal_parallelsum as pps

m, n = 8, 10
P = np.random.default_rng(0).uniform(-1, 1, (m, n))
B = np.block([[np.zeros((m, m)), P], [-P.T, np.zeros((n, n))]])
simplices = pyproximal.VStack([pyproximal.Simplex(k, 1.0, xtol=1e-14) for k in (m, n)], nn=[m, n])
start = np.concatenate([np.full(m, 1 / m), np.full(n, 1 / n)])


def gap(x):
    """What the two players could gain together by changing strategy: zero at an equilibrium."""
    return (x[:m] @ P).max() - (P @ x[m:]).min()


paths = {"projected steps": [start]}
for _ in range(2000):
    x = paths["projected steps"][-1]
    paths["projected steps"].append(simplices.prox(x - 0.2 * B @ x, 1.0))
for solver in (pps.FBFS, pps.FRBS, pps.RFBS):
    solver(simplices, B, start, niter=2000, callback=paths.setdefault(solver.__name__, []).append)

figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, path in paths.items():
    print(f"{name:16} gap {gap(path[-1]):8.1e}   value {path[-1][:m] @ P @ path[-1][m:]:.6f}")
    axis.semilogy([gap(x) for x in path], "--" if name == "RFBS" else "-", label=name, linewidth=1)
axis.set(xlabel="iteration", ylabel="duality gap")
axis.legend()
figure.savefig("matrix_game.png", dpi=110)
