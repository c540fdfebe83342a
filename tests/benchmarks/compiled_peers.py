"""SCICO, BART and svmbir, where they are installed, and each iteration's cost in its bare transforms or projections.

SCICO and BART wrap their differences round, so each is timed to 4e-4 of its own limit.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import castle
import numpy as np
import pylops
import scipy.fft
import tooth
from oracles import rms
from scipy import ndimage
from skimage import data
from timing import per_iteration, seconds

import pyproximal_parallelsum as pps

MEASURED, SHAKE = castle.FOLDER / "measured", castle.FOLDER / "truth" / "shake" / "im01_ker01.npz"


def our_side(name, ours, bare, unit, longer, repeats=9):
    result, target = ours(full_output=True), ours(tol=0, niter=longer)
    error = rms(abs(result.x - target)) / (4e-4 * max(np.ptp(target.real), np.ptp(target.imag)))
    own, count = seconds(ours, repeats), result.iterations
    each = own / count
    print(f"{name}: {count} iterations, {own:.3f} s, {error:.2f} of the goal")
    print(f"  the whole call, for each iteration: {1e3 * each:.2f} ms, {each / seconds(bare):.2f} {unit}")
    return partial(seconds, ours, repeats)


def against(peer, theirs, ours):
    """The two take turns, to share any noise."""
    pairs = np.array([(seconds(theirs, 1, warm=False), ours()) for _ in range(3)])
    spent, own = pairs[np.argsort(pairs[:, 0] / pairs[:, 1])[1]]  # the turn with the median ratio
    print(f"  {peer}: {spent:.3f} s against our {own:.3f} s, {spent / own:.1f}x")


def periodic_deconvolution():
    psf = np.load(SHAKE)["psf"] if SHAKE.exists() else np.eye(15) / 15
    b = ndimage.convolve(data.camera().astype(float), psf, mode="wrap")
    b = (b + 2 * np.random.default_rng(0).standard_normal(b.shape)).astype(np.float32)
    ours = our_side(
        "periodic deconvolution",
        partial(pps.deconvolve, b, psf, 0.2, boundary="periodic"),
        lambda: scipy.fft.irfft2(scipy.fft.rfft2(b, workers=2), workers=2),
        "of SciPy's transform pairs",
        600,
    )
    if not find_spec("scico"):
        return
    from scico import functional, linop, loss, numpy, optimize

    y = numpy.array(b)
    blur = linop.CircularConvolve(numpy.array(psf, np.float32), b.shape, h_center=[n // 2 for n in psf.shape])
    D, misfit = linop.FiniteDifference(b.shape, circular=True), loss.SquaredL2Loss(y, blur)

    def new(rho):
        exact = optimize.admm.CircularConvolveSolver()
        return optimize.ADMM(misfit, [0.2 * functional.L21Norm()], [D], [rho], 1.8, y, exact)

    def advance(solver, count):
        for _ in range(count):
            solver.step()
        return np.asarray(solver.x)

    limit, counts = advance(new(0.02), 300), {}
    for rho in (0.01, 0.014, 0.02, 0.03, 0.04):
        solver = new(rho)
        counts[rho] = next((k for k in range(1, 100) if rms(advance(solver, 1) - limit) <= 4e-4 * np.ptp(limit)), 100)
    rho = min(counts, key=counts.get)
    against(f"SCICO, rho={rho}, {counts[rho]} iterations", lambda: advance(new(rho), counts[rho]), ours)
    against("  its iterations alone", partial(advance, new(rho), counts[rho]), ours)


def bart_pics(folder, rho, count):
    command = f"bart pics -d0 -w1 -R T:3:0:0.004 -u{rho} -i{count} kspace sens x"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return np.fromfile(folder / "x.cfl", np.complex64)


def mri():
    kspace, sens, mask = (np.load(MEASURED / "mri_brain_8coil.npz")[name] for name in ("kspace", "sens", "mask"))
    F = pylops.signalprocessing.FFT2D(kspace.shape, ifftshift_before=True, fftshift_after=True, engine="scipy")
    Op = F @ pylops.VStack([pylops.Diagonal(coil.ravel(), dtype=complex) for coil in sens])
    kspace = mask * kspace / np.float32(abs(Op.rmatvec((mask * kspace).ravel())).max())
    ours = our_side(
        "MRI",
        partial(pps.reconstruct, Op, kspace, kspace.shape[1:], 0.004, data_weight=mask),
        lambda: scipy.fft.ifft2(scipy.fft.fft2(sens, workers=2), workers=2),
        "of SciPy's transform pairs",
        600,
    )
    if not shutil.which("bart"):
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, array in (("kspace", kspace), ("sens", sens)):
            (folder / f"{stem}.hdr").write_text(f"# Dimensions\n{array.shape[2]} {array.shape[1]} 1 {len(array)}\n")
            array.astype(np.complex64).tofile(folder / f"{stem}.cfl")
        limit, best = bart_pics(folder, 0.1, 400), (0.1, 130)
        goal = 4e-4 * max(np.ptp(limit.real), np.ptp(limit.imag))
        for rho in (0.1, 0.05, 0.2):
            counts = (n for n in (40, 50, 65, 80, 100) if n < best[1])
            best = next(((rho, n) for n in counts if rms(abs(bart_pics(folder, rho, n) - limit)) <= goal), best)
        against(f"BART, rho={best[0]}, {best[1]} iterations", partial(bart_pics, folder, *best), ours)


def ct():
    angles, pair = tooth.scan()
    Op = pps.Projector((tooth.SIDE,) * 2, angles, 640, spacing=1, center=tooth.CENTRE)
    sinogram = np.ascontiguousarray(pair[:, 0], np.float32)
    solve = partial(tooth.solve, angles, sinogram)
    ours = our_side("tooth", solve, lambda: Op @ (Op.H @ sinogram), "projector pairs", 150, repeats=1)
    if not find_spec("svmbir"):
        return
    import svmbir

    with tempfile.TemporaryDirectory() as cache:
        grid = {"num_rows": tooth.SIDE, "num_cols": tooth.SIDE, "center_offset": tooth.CENTRE - 319.5}
        theirs = partial(svmbir.recon, sinogram[:, None], angles, svmbir_lib_path=cache, verbose=0, **grid)
        theirs()  # it stores its matrix
        against("svmbir", theirs, ours)


def iteration_in_pairs(name, solve, grid, count):
    field, runs = np.ones(grid, np.float32), [lambda n: solve(tol=0, niter=n)]
    pair = seconds(lambda: scipy.fft.irfftn(scipy.fft.rfftn(field, workers=2), workers=2))
    each = per_iteration(runs, count, 3)[0]
    print(f"{name}: an iteration takes {1e3 * each:.2f} ms, {each / pair:.2f} of SciPy's transform pairs")


def unknown_boundary():
    b = data.camera()[100:342, 130:372].astype(np.float32)
    iteration_in_pairs("unknown boundary", partial(pps.deconvolve, b, np.eye(15), 0.2), (256, 256), 100)


def bead():
    stack = dict(np.load(MEASURED / "fluo_bead.npz"))
    solve = partial(pps.deconvolve, stack["data"], stack["psf"])
    iteration_in_pairs("bead", partial(solve, 0.1), (128,) * 3, 30)
    print(f"bead, with no weight: {seconds(solve, 1, warm=False):.0f} s")


def report():
    periodic_deconvolution()
    unknown_boundary()
    ct()
    if MEASURED.exists():
        mri()
        bead()
