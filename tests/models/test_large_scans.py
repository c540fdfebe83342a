"""The memory of a scan: at most 12 volumes and 4 copies of the data, of which the user's own is one."""

import tracemalloc

import numpy as np
import pytest

import pyproximal_parallelsum as pps
from pyproximal_parallelsum.models.estimation._noise import data_noise
from pyproximal_parallelsum.restoration._loss import Squared


def scanner(side):
    """The proportions of 256³ from 360 views of 320²."""
    angles, cells = np.linspace(0, 2 * np.pi, side * 360 // 256, endpoint=False), (side * 5 // 4,) * 2
    lengths = {"spacing": 1.5, "source_distance": 3 * side, "detector_distance": 1.5 * side}
    return pps.Projector((side,) * 3, angles, cells, geometry="cone", **lengths)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "weight"), [(128, 5.0), (160, None)])
def test_the_peak_of_a_reconstruction(side, weight, monkeypatch):
    """In smaller scans the tables of rays count for more. The block that pins the heap is never touched."""
    monkeypatch.setattr(f"{pps.__name__}.models.estimation._cross_validation._TRIAL_ITERATIONS", 3)
    monkeypatch.setattr(f"{pps.__name__}.restoration.schemes._inverse.pin_heap", lambda nbytes: None)
    A = scanner(side)
    ball = np.linalg.norm(np.indices(A.dims).T / A.dims - 0.5, axis=-1).T < 0.3
    data = A @ ball.astype("f4") + np.random.default_rng(0).standard_normal(A.dimsd, "f4")
    data.flags.writeable = False
    with pytest.warns(pps.ConvergenceWarning):
        pps.reconstruct(A, data, A.dims, 1.0, niter=1)  # compiles
        tracemalloc.start()
        x = pps.reconstruct(A, data, A.dims, weight, bounds=(0, None), niter=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.dtype == np.float32 and np.linalg.norm(x - ball) < 0.25 * np.linalg.norm(ball)
    assert peak < 12 * x.nbytes + 3 * data.nbytes


@pytest.mark.parametrize(("room", "fits"), [(1.25e9, True), (1e9, False)])
def test_a_scan_is_refused_only_if_it_cannot_fit(room, fits, monkeypatch):
    monkeypatch.setattr("pyproximal_parallelsum.arrays._memory._room", lambda: [room])
    A = scanner(256)
    data = np.broadcast_to(np.float32(np.nan), A.dimsd)  # which ends the call after that check
    with pytest.raises(ValueError if fits else MemoryError, match="not finite" if fits else "needs about 1.1 GB"):
        pps.reconstruct(A, data, A.dims, 1.0)


@pytest.mark.parametrize("shape", [(90, 200, 200), (3000, 1200), (3_600_000,)])
def test_the_noise_of_large_data_is_read_from_a_part(shape):
    data = np.linspace(0, 50, shape[-1]) + 0.3 * np.random.default_rng(0).standard_normal(shape)
    data[: len(data) // 5] = 0
    assert data_noise(Squared(data.ravel()), shape, np.zeros(data.size, bool)) == pytest.approx(0.3, rel=0.02)
