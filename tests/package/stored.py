"""The objects in ``data/objects-RELEASE.pickle``. Run against a release with its name, this file writes the fixture."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from pylops import signalprocessing as signal
from pylops.waveeqprocessing import BlendingContinuous

import pyproximal_parallelsum as pps
from pyproximal_parallelsum import optimization

RELEASES = "91754af", "f2b43a2", "f7865d0", "14a6a4c"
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
    second = [
        *first,
        *(cls(DIMS, spacing=(2, 0.5)) for cls in stencils),
        *(pps.Convolution(DIMS, psf, boundary=boundary) for boundary in ("reflect", "periodic", "zero", "unknown")),
        pps.GaussianBlur(DIMS, 0.8, boundary="reflect"),
        pps.Projector((2, *DIMS), [0.1, 1.0, 2.5], 9, spacing=1, center=3.6),
    ]
    if release in RELEASES[:3]:
        return second
    scan = {"source_distance": 12, "detector_distance": 4}
    return [
        *second,
        pps.Projector(DIMS, [0.1, 2.0, 4.0], 7, geometry="fan", curved=True, **scan),
        pps.Projector((2, *DIMS), [0.1, 2.0, 4.0], (3, 7), geometry="cone", **scan),
        pps.Projector((2, *DIMS), [0.1, 4.0], (3, 7), geometry="cone", curved=True, center=(1.2, 3), tilt=0.05, **scan),
        pps.Projector((2, *DIMS), [0.1, 1.0, 2.5], 9, spacing=1, center=[3.6, 4.1]),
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
    second = [
        *first,
        pps.TotalVariation(DIMS, 0.3, weight_map=IMAGE**2, spacing=(2, 1)),
        pps.TGV(DIMS, (0.3, 0.5), batch_axis=0),
        pps.InfConvTV(DIMS, (0.3, 0.5), model="ictv", time_axis=1, time_scales=(4, 0.5)),
        pps.Poisson(np.arange(24.0).reshape(DIMS), 2.0),
    ]
    if release in RELEASES[:3]:
        return second
    return [*second, pps.LocallyLowRank(DIMS, 0.3, block=3, shift=1)]


def uncompiled_operators():
    """One of each kind that ``compiled`` knows, and two that it does not."""
    values, taps = IMAGE.ravel(), np.array([0.2, 1.0, -0.4])
    coils = pylops.VStack([signal.FFT2D((2, 16)) @ pylops.Diagonal(np.exp(k * 1j * np.arange(32))) for k in (1, 2)])
    return [
        pylops.Gradient(DIMS, kind="forward") @ pylops.Diagonal(values),
        pylops.Restriction(24, [1, 5, 6]) @ (pylops.Laplacian(DIMS) + 2.0 * pylops.Identity(DIMS)).H,
        pylops.Pad(DIMS, ((1, 0), (0, 1))) @ signal.Convolve2D(DIMS, IMAGE[:3, :3], (1, 1)),
        pylops.Kronecker(signal.Convolve1D(6, taps, 1), pylops.FirstDerivative(4)),
        signal.FFT(DIMS, real=True, dtype="float64"),
        coils,
        signal.DWT(16, wavelet="db2"),
        pylops.Spread((1, 6), (2, 6), table=np.array([[[t, t // 2] for t in range(6)]], float)),
        signal.Sliding1D(pylops.Identity(8), 32, 20, 8, 4),
        BlendingContinuous(6, 1, 2, 0.004, np.array([0, 0.01])),
        pylops.MatrixMult(IMAGE),
        pps.FirstDifference(DIMS),
        pylops.Flip(DIMS) @ pps.GaussianBlur(DIMS, 0.5),
    ]


def uncompiled_functions():
    """The same for functions of 24 values."""
    values, halves = IMAGE.ravel(), [pylops.Restriction(24, np.arange(k, 24, 2)) for k in (0, 1)]
    return [
        pyproximal.Box(-0.2, 0.4),
        pyproximal.L21(2, 0.5),
        pyproximal.L2(b=values, sigma=2.0),
        pyproximal.L2(Op=halves[0], b=values[:12]),
        pyproximal.L2(Op=pylops.FirstDerivative(24), b=values, niter=100, warm=False),
        pyproximal.Nuclear(DIMS, 0.3),
        pyproximal.EuclideanBall(values, 1.0),
        pyproximal.Simplex(24, 1.0),
        pyproximal.L1Ball(24, 2.0),
        pyproximal.NuclearBall(DIMS, 2.0),
        0.5 * pyproximal.L1(g=values) + values,
        pyproximal.VStack([pyproximal.L1(0.2), pyproximal.Huber(0.3)], restr=halves),
        pyproximal.Orthogonal(pyproximal.L1(0.3), signal.DCT(24)),
        pyproximal.SCAD(0.3),
        pps.FusedLasso(0.1, 0.2),
    ]


def compiled_things(is_used):
    operators = [*map(pps.compiled, uncompiled_operators())]
    functions = [*map(pps.compiled, uncompiled_functions())]
    for Op in operators * is_used:
        Op.rmatvec(Op.matvec(np.ones(Op.shape[1])))
    for g in functions * is_used:
        g.prox(2 * IMAGE.ravel(), 1.0)
    return operators, functions


def results():
    """Those of the routes of ``solve``, and of the other models."""
    data, zeros, whole = pyproximal.L2(b=IMAGE.ravel()), np.zeros(24), {"full_output": True}
    return [
        pps.solve(pyproximal.L1(0.3), data, np.tri(24), zeros, **whole),
        pps.solve(data, pyproximal.Nuclear(DIMS, 0.3), None, zeros, **whole),
        pps.solve(data, pyproximal.Euclidean(0.3), pps.FirstDifference(DIMS), zeros, **whole),
        pps.solve(data, term(), zeros, **whole),
        pps.reconstruct(pps.GaussianBlur(DIMS, 0.5), IMAGE, DIMS, 0.1, **whole),
        pps.fused_lasso(np.tri(24), IMAGE.ravel(), 0.1, 0.3, **whole),
    ]


def solver_arguments():
    """A small problem for each solver class."""
    f, g, A, x0 = pyproximal.L2(b=IMAGE.ravel()), pyproximal.L1(0.3), pps.FirstDifference(DIMS), np.zeros(24)
    families = {
        "CondatVu PDFP PD3O PrimalDualRFBS SPDHG InexactForwardBackward InexactThreeOperator": (f, g, A, x0),
        "FB_BH RelaxedFB FBF_BH FBHF SimplifiedPDFB": (f, term(), x0),
        "FBFS FRBS RFBS": (g, f, x0),
        "DavisYin": (f, g, x0),
        "DFBS": (None, g, A, IMAGE.ravel()),
        "FusedPrimalDual SpectralADMM": (IMAGE, (0.3, 0.5)),
    }
    return {f"{name}Solver": arguments for names, arguments in families.items() for name in names.split()}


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


def since_14a6a4c():
    """What ``compiled`` returns is of private classes, so their modules' paths must stay too."""
    return {
        "compiled": compiled_things(is_used=False),
        "compiled and used": compiled_things(is_used=True),
        "results": results(),
        "solvers": [getattr(pps, name)() for name in solver_arguments()],
        "errors": [cls("why") for cls in (pps.ConvergenceWarning, pps.StepSizeWarning, pps.DivergenceError)],
    }


if __name__ == "__main__":
    objects = everything(sys.argv[1]) | ({} if sys.argv[1] in RELEASES[:3] else since_14a6a4c())
    fixture(sys.argv[1]).write_bytes(pickle.dumps(objects, protocol=4))
