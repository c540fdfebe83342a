"""LocallyLowRank against one SVD for each block."""

import itertools
import pickle
from unittest.mock import Mock

import numpy as np
import pyproximal
import pytest
import scipy.linalg

import pyproximal_parallelsum as pps


def by_blocks(x, threshold, block, time_axis=0, shift=0):
    """The sum of the nuclear norms, and the prox."""
    series = np.moveaxis(x.astype(np.result_type(x, float)), time_axis, 0)
    sides, shifts = (np.broadcast_to(value, x.ndim - 1) for value in (block, shift))
    cuts = [
        [slice(max(start, 0), start + side) for start in range(first % side - side, n, side) if start + side > 0]
        for n, side, first in zip(series.shape[1:], sides, shifts, strict=True)
    ]
    total = 0
    for index in itertools.product([slice(None)], *cuts):
        left, values, right = np.linalg.svd(series[index].reshape(len(series), -1), full_matrices=False)
        series[index] = (left * np.maximum(values - threshold, 0) @ right).reshape(series[index].shape)
        total += values.sum()
    return total, np.moveaxis(series, 0, time_axis)


def series_like(dims, dtype, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((*dims, 2)) @ [1, 1j] + 30 * rng.standard_normal(dims[1:]) * np.exp(
        1j * rng.random(dims[-1])
    )
    return (x if np.dtype(dtype).kind == "c" else x.real).astype(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize(
    ("dims", "options"),
    [
        ((6, 16, 24), {"block": 8}),
        ((20, 37, 29), {"block": 8, "shift": 3}),
        ((9, 11, 30), {"block": (2, 3), "time_axis": -1, "shift": (-1, 7)}),
        ((5, 4, 6, 7), {"block": 3, "time_axis": 1}),
        ((7, 5), {"block": 100}),
        ((1, 6, 6), {"block": 2}),
    ],
)
def test_the_value_and_the_prox(dtype, dims, options):
    x, g = series_like(dims, dtype), pps.LocallyLowRank(dims, 2.0, **options)
    x.flags.writeable = False
    for tau in (1e-3, 1.0, 20.0, 1e9):
        total, expected = by_blocks(x, 2 * tau, **options)
        found = g.prox(x.ravel(), tau)
        assert found.dtype == dtype and g(x) == pytest.approx(2 * total)
        assert abs(found - expected.ravel()).max() <= (3e-5 if x.real.itemsize == 4 else 1e-10) * abs(x).max()


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("baseline", [0, 300, 1e4, 1e7])
@pytest.mark.parametrize("frames", [30, 70])
def test_a_baseline_does_not_swamp_the_signal(frames, baseline, dtype):
    """One block is a nuclear norm. With 70 frames, our prox of ``Nuclear`` and its ball goes through a Gram matrix."""
    rng, dims = np.random.default_rng(0), (frames, 64)
    x = baseline + np.outer(*map(rng.standard_normal, dims)) + 0.1 * rng.standard_normal(dims)
    x = (x * np.exp(1j * rng.random(64)) if dtype == "complex128" else x).astype(dtype).ravel()
    expected = pyproximal.Nuclear(dims, 0.5).prox(x.astype(np.result_type(x, float)), 1.0)
    radius = np.linalg.norm(expected.reshape(dims), "nuc")
    ours = (
        pps.LocallyLowRank((frames, 8, 8), 0.5),
        pps.compiled(pyproximal.Nuclear(dims, 0.5)),
        pps.compiled(pyproximal.NuclearBall(dims, radius)),
    )
    for g in ours:
        assert abs(g.prox(x, 1.0) - expected).max() < 1e-5 + 20 * np.finfo(dtype).eps * abs(x).max()


@pytest.mark.parametrize("threshold", [1e-9, 1e-3, 1.0])
def test_the_nuclear_prox_factors_its_matrix_once_and_with_numpy(threshold, monkeypatch):
    """A loop that also calls SciPy's BLAS is slowed severalfold by the idle threads of NumPy's."""
    x, g = np.random.default_rng(0).random(80 * 96), pps.compiled(pyproximal.Nuclear((80, 96), threshold))
    g.prox(x, 1.0)
    spies = {
        (home, name): Mock(wraps=getattr(home, name)) for home in (np.linalg, scipy.linalg) for name in ("svd", "eigh")
    }
    for place, spy in spies.items():
        monkeypatch.setattr(*place, spy)
    g.prox(x, 1.0)
    assert sum(spy.call_count for spy in spies.values()) == spies[np.linalg, "eigh"].call_count == 1


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_equal_frames_equal_singular_values_and_empty_blocks(unit):
    x = np.zeros((4, 4, 8), np.float32)
    x[:, :2, :2], x[:, 2:, :2], x[:, :2, 2:4] = unit, unit * np.eye(4).reshape(4, 2, 2), 1e-20 * unit
    found = pps.LocallyLowRank(x.shape, 0.5 * unit, 2).prox(x, 1.0)
    np.testing.assert_allclose(found / unit, by_blocks(x, 0.5 * unit, 2)[1] / unit, atol=1e-5)
    assert not pps.LocallyLowRank(x.shape).prox(0 * x, 1.0).any()


def test_the_threads_and_pickling_change_nothing():
    x, g = series_like((12, 64, 64), "complex64"), pps.LocallyLowRank((12, 64, 64), 3.0)
    try:
        results = [(pps.set_num_threads(count), g.prox(x, 1.0))[1] for count in (1, 3)]
    finally:
        pps.set_num_threads(None)
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(g)).prox(x, 1.0), results[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pps.LocallyLowRank(8), "dims"),
        (lambda: pps.LocallyLowRank((4, 8), -1), "sigma"),
        (lambda: pps.LocallyLowRank((4, 8), block=0), "block"),
        (lambda: pps.LocallyLowRank((4, 8), block=(2, 2)), "block"),
        (lambda: pps.LocallyLowRank((4, 8), time_axis=2), "time_axis"),
        (lambda: pps.LocallyLowRank((4, 8), shift=0.5), "shift"),
        (lambda: pps.LocallyLowRank((4, 8)).prox(np.ones(5), 1), "x has 5 values"),
        (lambda: pps.LocallyLowRank((4, 8)).prox(np.full(32, np.nan), 1), "not finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
