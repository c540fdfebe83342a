"""The objects in ``data/objects-RELEASE.pickle``. Run against a release with its name, this file writes the fixture."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pyproximal

import pyproximal_parallelsum as pps
from pyproximal_parallelsum import optimization

RELEASES = "91754af", "f2b43a2", "f7865d0"
DIMS = (6, 4)
IMAGE = np.sin(np.arange(24.0) ** 2).reshape(DIMS)


def fixture(release):
    return Path(__file__).parent / "data" / f"objects-{release}.pickle"


def operators(release=RELEASES[-1]):
    stencils = pps.FirstDifference, pps.SecondDifference, pps.BackwardDifference, pps.SymmetrizedGradient
    first = [
        *(cls(DIMS) for cls in stencils),
        pps.FirstDifference(DIMS, axes=1, name="across"),
        pps.GaussianBlur(DIMS, (0.6, 1.5)),
        pps.Downsample(DIMS, (3, 2)),
        pps.Projector(DIMS, [0.1, 1.0, 2.5]),
        pps.Projector(DIMS, [0.1, 4.0], 7, geometry="fan", source_distance=9, detector_distance=3, dtype="float32"),
    ]
    if release == RELEASES[0]:
        return first
    psf = np.array([[0.1, 0.5], [0.3, 0.1]])
    return [
        *first,
        *(cls(DIMS, spacing=(2, 0.5)) for cls in stencils),
        *(pps.Convolution(DIMS, psf, boundary=boundary) for boundary in ("reflect", "periodic", "zero", "unknown")),
        pps.GaussianBlur(DIMS, 0.8, boundary="reflect"),
        pps.Projector((2, *DIMS), [0.1, 1.0, 2.5], 9, spacing=1, center=3.6),
    ]


def proxes(release=RELEASES[-1]):
    first = [
        pps.TotalVariation(DIMS, 0.3, isotropic=False),
        pps.TotalVariation(DIMS, 0.3, channel_axis=1, tol=1e-5, warm=False),
        pps.InfConvTV(DIMS, (0.3, 0.5)),
        pps.InfConvTV(DIMS, (0.3, 0.5), model="ic"),
        pps.TGV(DIMS, (0.3, 0.5), niter=5000),
        pps.FusedLasso(0.1, 0.3),
    ]
    if release == RELEASES[0]:
        return first
    return [
        *first,
        pps.TotalVariation(DIMS, 0.3, weight_map=IMAGE**2, spacing=(2, 1)),
        pps.TGV(DIMS, (0.3, 0.5), batch_axis=0),
        pps.InfConvTV(DIMS, (0.3, 0.5), model="ictv", time_axis=1, time_scales=(4, 0.5)),
        pps.Poisson(np.arange(24.0).reshape(DIMS), 2.0),
    ]


def term():
    return pps.ParallelSum(pyproximal.L1(0.3), pyproximal.L1(0.5), M=pps.BackwardDifference(DIMS), L=operators()[0])


def run(parallel_sum, x0=IMAGE, **keywords):
    return pps.RelaxedFB(None, parallel_sum, x0, proxh=pyproximal.L2(b=IMAGE), **keywords)


def balanced_run(x0=IMAGE, **keywords):
    """One whose state also holds the history of its automatic steps."""
    return pps.SimplifiedPDFB(pyproximal.L1(g=IMAGE.ravel()), term(), x0, **keywords)


def everything(release=RELEASES[-1]):
    used, applied = proxes(release), operators(release)
    for g in used:
        g.prox(IMAGE, 1.0)
    for Op in applied:
        Op.rmatvec(Op.matvec(np.ones(Op.shape[1])))
    later = (
        {}
        if release == RELEASES[0]
        else {
            "balanced state": balanced_run(niter=45, returny=True)[1],
            "robust result": pps.denoise(IMAGE, 0.3, model="tv", loss="huber", noise=0.2, full_output=True),
        }
    )
    return later | {
        "operators": applied,
        "proxes": used,
        "term": term(),
        "state": run(term(), niter=10, returny=True)[1],
        "result": pps.denoise(IMAGE, (0.3, 0.5), full_output=True),
        "values": [optimization.Condition("a < b", 1, 2), optimization.State(IMAGE), optimization.Steps(tau=1.0)],
        "names": {name: getattr(module, name) for module in (pps, optimization) for name in module.__all__},
    }


if __name__ == "__main__":
    fixture(sys.argv[1]).write_bytes(pickle.dumps(everything(sys.argv[1]), protocol=4))
