"""Users' own terms, and real scans that are unlike the rest. They need the measured data."""

import multiprocessing
import resource
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import measured
import numpy as np
from oracles import rms
from timing import seconds

import pyproximal_parallelsum as pps


def timed(call):
    call(tol=0, niter=2)
    start = time.perf_counter()
    return call(full_output=True), time.perf_counter() - start


def post_stack():
    call = partial(pps.solve, None, *measured.post_stack())
    (result, spent), limit = timed(call), call(tol=0, niter=3000)
    error = rms(result.x - limit) / (4e-4 * np.ptp(limit))
    print(f"blocky post-stack: {result.iterations} iterations of {result.solver}, {spent:.1f} s, {error:.2f} of tol")


def directional_tv():
    call, truth, directed = measured.second_contrast()
    times = {}
    for name, options in {"TV": {"weight": 0.002}, "directional TV": {"weight": 0.004, "model": directed}}.items():
        result, _ = timed(run := partial(call, **options))
        times[name], psnr = seconds(run, 3, warm=False), -20 * np.log10(rms(abs(result.x) - truth))
        ratio = times[name] / times["TV"]
        print(f"{name}: {psnr:.1f} dB, {result.iterations} iterations, {times[name]:.2f} s, {ratio:.1f} of TV's time")


def bart_low_rank(kspace, maps, truth):
    """Its best weight, and the fewest iterations that come within 2% of its own error after 100."""
    with tempfile.TemporaryDirectory() as name:
        folder, (coils, frames, rows, columns) = Path(name), kspace.shape
        arrays = {"kspace": (kspace.swapaxes(0, 1), frames), "sens": (maps, 1)}
        for stem, (array, count) in arrays.items():
            (folder / f"{stem}.hdr").write_text(f"# Dimensions\n{columns} {rows} 1 {coils} 1 1 1 1 1 1 {count}\n")
            np.ascontiguousarray(array, np.complex64).tofile(folder / f"{stem}.cfl")

        def run(weight, count):
            command, start = f"bart pics -d0 -w1 -b8 -R L:3:3:{weight} -i{count} kspace sens x", time.perf_counter()
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
            spent, x = time.perf_counter() - start, np.fromfile(folder / "x.cfl", np.complex64)
            error = min(rms(sign * x - truth.ravel()) for sign in (1, -1))  # its centred transform may differ in sign
            return error / rms(truth), spent, weight, count

        best = min(run(weight, 100) for weight in (3e-5, 1e-4, 3e-4))
        return next((each for count in (30, 50, 70) if (each := run(best[2], count))[0] <= 1.02 * best[0]), best)


def dynamic_mri():
    kspace, maps, mask, truth = measured.dynamic()
    Op, model = measured.coils(maps, len(truth)), pps.LocallyLowRank(truth.shape)
    result, spent = timed(partial(pps.reconstruct, Op, kspace, truth.shape, 0.003, model=model, data_weight=mask))
    error = rms(result.x - truth) / rms(truth)
    print(f"locally low rank: relative error {error:.3f}, {result.iterations} iterations, {spent:.1f} s")
    if shutil.which("bart"):
        error, theirs, weight, count = bart_low_rank(kspace, maps, truth)
        print(f"  BART, weight {weight}: error {error:.3f}, {count} iterations, {theirs:.1f} s, {theirs / spent:.1f}x")


def terms():
    if measured.AVAILABLE:
        post_stack()
        directional_tv()
        dynamic_mri()


def whole_nucleus():
    call = measured.nucleus(is_half=False)
    pps.deconvolve(call.args[0][:20, :40, :40], call.args[1][15:26, 20:29, 20:29], 0.1, tol=0, niter=2)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start, result = time.perf_counter(), call(full_output=True)
    spent, added = time.perf_counter() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    print(f"the whole nucleus, no settings: {result.iterations} iterations, {spent:.0f} s, {added:.0f} MB more")


def scans():
    if not measured.AVAILABLE:
        return
    whole, cropped = (measured.brain(is_cropped)(full_output=True).iterations for is_cropped in (False, True))
    print(f"coil maps that are 0 outside the head: {cropped} iterations for {whole}, {cropped / whole:.1f}x")
    result, spent = timed(measured.nucleus(is_half=True))
    print(f"half of the nucleus, as counts: {result.iterations} iterations, {spent:.0f} s", flush=True)
    (process := multiprocessing.get_context("spawn").Process(target=whole_nucleus)).start()
    process.join()
