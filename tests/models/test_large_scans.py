"""The memory of a scan: at most 12 volumes and 4 copies of the data, of which the user's own is one."""

import tracemalloc

import numpy as np
import pytest

import pyproximal_parallelsum as pps
from pyproximal_parallelsum.models.estimation._noise import data_noise
from pyproximal_parallelsum.restoration._loss import Squared


def scanner(dims, views, cells):
    return pps.Projector(dims, np.arange(views) * 2 * np.pi / views, cells, geometry="cone", spacing=1)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [5.0, None])
def test_the_peak_of_a_reconstruction(weight, monkeypatch):
    """This small scan counts as large, and its runs are short. The block that pins the heap is never touched."""
    for module in ("arrays._sketch", "models.estimation._noise", "models.estimation._cross_validation"):
        monkeypatch.setattr(f"{pps.__name__}.{module}.LARGE", 1 << 16)
    monkeypatch.setattr(f"{pps.__name__}.models.estimation._cross_validation._TRIAL_ITERATIONS", 3)
    monkeypatch.setattr(f"{pps.__name__}.restoration.schemes._inverse.pin_heap", lambda nbytes: None)
    A = scanner((48, 112, 112), 150, (64, 140))
    ball = np.linalg.norm(np.indices(A.dims).T / A.dims - 0.5, axis=-1).T < 0.3
    data = A @ ball.astype("f4") + np.random.default_rng(0).standard_normal(A.dimsd, "f4")
    data.flags.writeable = False
    with pytest.warns(pps.ConvergenceWarning):
        pps.reconstruct(A, data, A.dims, 1.0, niter=2)  # compiles
        tracemalloc.start()
        x = pps.reconstruct(A, data, A.dims, weight, bounds=(0, None), niter=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.dtype == np.float32 and np.linalg.norm(x - ball) < 0.25 * np.linalg.norm(ball)
    assert peak < 12 * x.nbytes + 3 * data.nbytes


@pytest.mark.parametrize(("room", "fits"), [(1.25e9, True), (1e9, False)])
def test_a_scan_is_refused_only_if_it_cannot_fit(room, fits, monkeypatch):
    monkeypatch.setattr("pyproximal_parallelsum.arrays._memory._room", lambda: [room])
    A = scanner((256,) * 3, 360, (320, 320))
    data = np.broadcast_to(np.float32(np.nan), A.dimsd)  # which ends the call after that check
    with pytest.raises(ValueError if fits else MemoryError, match="not finite" if fits else "needs about 1.1 GB"):
        pps.reconstruct(A, data, A.dims, 1.0)


@pytest.mark.parametrize("shape", [(90, 200, 200), (3000, 1200), (3_600_000,)])
def test_the_noise_of_large_data_is_read_from_a_part(shape):
    data = np.linspace(0, 50, shape[-1]) + 0.3 * np.random.default_rng(0).standard_normal(shape)
    data[: len(data) // 5] = 0
    assert data_noise(Squared(data.ravel()), shape, np.zeros(data.size, bool)) == pytest.approx(0.3, rel=0.02)
