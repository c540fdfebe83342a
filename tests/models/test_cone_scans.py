"""Reconstruction behind a cone, and the axis and the tilt of fans and cones. The data are exact chords."""

import castle
import ellipsoids
import numpy as np
import oracles
import pytest
from problems import weight_for
from scipy import ndimage

import pyproximal_parallelsum as pps

SCAN = {"spacing": 1.5, "source_distance": 70, "detector_distance": 35}  # a half-angle of 13 degrees


def chords(angles, cells=(40, 40), half=16, noise=0.0, **options):
    data = ellipsoids.scan(angles, cells, 1.5, 70 * half / 16, 35 * half / 16, half, **options)
    return data + noise * np.random.default_rng(0).standard_normal(data.shape)


@pytest.fixture(scope="module")
def head():
    angles = np.radians(np.arange(0, 360, 8))
    A = pps.Projector((32, 32, 32), angles, (40, 40), geometry="cone", **SCAN)
    return A, chords(angles, noise=0.3), ellipsoids.volume(A.dims, 16)


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("model", "options"), [("tv", {}), ("tv", {"tilt": 0.1, "curved": True}), ("mic", {"center": 3})]
)
def test_the_promise(model, options):
    angles, weight = np.radians(np.arange(0, 360, 30)), weight_for(model, 0.1)
    A = pps.Projector((6, 7, 8), angles, (9, 11), geometry="cone", **options)
    b = A @ ellipsoids.volume(A.dims, 4) + 0.05 * np.random.default_rng(0).standard_normal(A.dimsd)
    expected, _ = oracles.restore(b.ravel(), weight, model, True, (0, 2), matrix=A.todense(), shape=A.dims)
    result = pps.reconstruct(A, b, A.dims, weight, model=model, bounds=(0, 2), full_output=True)
    assert result.solver == "subsets" and oracles.rms(result.x - expected) < 4e-4 * np.ptp(expected)


def test_the_automatic_weight_beats_fdk_and_a_stack_of_fans(head):
    A, data, truth = head
    result = pps.reconstruct(A, data, A.dims, bounds=(0, None), full_output=True)
    fans = pps.Projector(A.dims, A.angles, 40, geometry="fan", **SCAN)
    others = pps.fbp(A, data), pps.reconstruct(fans, data[:, 4:-4], A.dims, result.weight, bounds=(0, None))
    assert error(result.x, truth) < 0.8 * min(error(x, truth) for x in others)
    nearby = [error(pps.reconstruct(A, data, A.dims, k * result.weight, bounds=(0, None)), truth) for k in (0.3, 3)]
    assert error(result.x, truth) < 1.06 * min(nearby)


@pytest.mark.slow
def test_a_patients_head_needs_the_cone():
    """The data are of a grid twice as fine, at a half-angle of 10 degrees."""
    if not (path := castle.FOLDER / "measured" / "ct_head_volume.npz").exists():
        pytest.skip("needs the volume of a head")
    fine = ndimage.zoom(np.load(path)["volume"][14:78] / np.float32(1000), 2, order=1, mode="nearest", grid_mode=True)
    truth = fine.reshape(64, 2, 64, 2, 64, 2).mean((1, 3, 5))

    def scanner(geometry, cells, k=1):
        lengths = {"spacing": k, "source_distance": 32 * k / np.tan(np.radians(10)), "detector_distance": 0}
        return pps.Projector((64 * k,) * 3, np.radians(np.arange(0, 360, 4)), cells, geometry=geometry, **lengths)

    cone, data = scanner("cone", (88, 96)), scanner("cone", (88, 96), 2) @ fine / 2
    by_fans = pps.reconstruct(scanner("fan", 96), data[:, 12:-12], cone.dims, 1.0, bounds=(0, None))
    found = error(pps.reconstruct(cone, data, cone.dims, 1.0, bounds=(0, None)), truth)
    assert found < 0.055 and 3 * found < min(error(by_fans, truth), error(pps.fbp(cone, data), truth))


def test_rings_counts_and_a_support(head):
    """The head has no skull here, since a thin shell about the axis is itself a ring."""
    A, rng, parts = head[0], np.random.default_rng(1), [ellipsoids.HEAD[0], *ellipsoids.HEAD[2:]]
    data, truth = chords(A.angles, noise=0.3, parts=parts), ellipsoids.volume(A.dims, 16, parts)
    options = {"weight": 1.0, "bounds": (0, None), "tol": 2e-3}
    clean = error(pps.reconstruct(A, data, A.dims, **options), truth)
    ringed = data + rng.normal(0, 4, data.shape[1:]) * (rng.random(data.shape[1:]) < 0.05)
    removed, kept = (error(pps.reconstruct(A, ringed, A.dims, **options, stripe_axis=k), truth) for k in (0, None))
    assert removed < 1.3 * clean < kept / 1.5
    counts, inside = rng.poisson(20 * chords(A.angles, parts=parts).clip(0)), truth > 0
    x = (
        pps.reconstruct(
            A, counts, A.dims, **options | {"weight": None}, loss="poisson", support=inside, background=1e-2
        )
        / 20
    )
    assert not x[~inside].any() and error(x, truth) < 2 * clean


def test_data_with_other_axes_are_named(head):
    A, data, _ = head
    for wrong in (data.swapaxes(0, 1), data[:, 1:]):
        with pytest.raises(ValueError, match="data"):
            pps.reconstruct(A, wrong, A.dims, 1.0)


def test_a_job_that_cannot_fit_is_refused_with_its_size():
    A = pps.Projector((6000,) * 3, [0, 1], (4, 4), geometry="cone")
    with pytest.raises(MemoryError, match="needs about .* GB"):
        pps.reconstruct(A, np.ones(A.dimsd), A.dims, 1.0)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("span", "center"), [(360, 41.3), (360, 14.6), (215, 35.2), (-230, 40)])
def test_the_axis_of_a_fan(span, center, curved):
    angles = np.radians(np.linspace(20, 20 + span, 150, endpoint=False))
    data = chords(angles, (1, 76), 32, 0.2, center=(0, center), curved=curved)[:, 0]
    found = pps.find_center(data, angles, geometry="fan", curved=curved, spacing=1.5, source_distance=210)
    assert found == pytest.approx(center, abs=0.1)


def test_the_axis_of_a_measured_fan_follows_a_crop():
    if not (path := castle.FOLDER / "measured" / "ct_fan_disc.npz").exists():
        pytest.skip("needs the scan of a disc")
    scan = np.load(path)
    lengths = {"spacing": float(scan["detector_mm"]), "source_distance": float(scan["source_detector_mm"])}
    whole, cropped, short = (
        pps.find_center(scan["sinogram"][:end, left:], np.radians(scan["angles_deg"][:end]), geometry="fan", **lengths)
        + left
        for end, left in [(None, 0), (None, 180), (420, 0)]
    )
    assert whole == pytest.approx(279.5, abs=1) and (cropped, short) == pytest.approx((whole, whole), abs=0.5)


@pytest.mark.parametrize(
    ("span", "tilt", "curved"), [(360, 0, False), (360, 0.03, False), (360, -0.08, True), (215, 0.02, False)]
)
def test_the_tilt_of_a_cone(span, tilt, curved):
    angles = np.radians(np.arange(0, span, 3.0))
    data = np.ma.masked_array(chords(angles, (71, 76), 32, 0.2, center=(35, 39.3), tilt=tilt, curved=curved))
    data[:, :, 20], data[:, 50, 44] = np.ma.masked, 30
    options = {"geometry": "cone", "spacing": 1.5, "source_distance": 210, "curved": curved}
    center, found = pps.find_center(data, angles, **options, return_tilt=True)
    assert center == pytest.approx(39.3, abs=0.15) and found == pytest.approx(tilt, abs=0.003)
    if abs(tilt) > 0.05:
        with pytest.warns(UserWarning, match="tilted"):
            pps.find_center(data, angles, **options)


def test_a_center_for_each_slice():
    angles, centers = np.radians(np.arange(0, 180.0)), [30.0, 31.5, 33, 34.5, 36]
    x = np.repeat(ellipsoids.volume((1, 48, 48), 24), 5, axis=0) * np.array([1, 1, 0, 1, 1])[:, None, None]
    data = pps.Projector(x.shape, angles, 70, spacing=1, center=centers) @ x
    np.testing.assert_allclose(pps.find_center(data, angles, per_slice=True), centers, atol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"geometry": "fan"}, "needs spacing and source_distance"),
        ({"source_distance": 100}, "need geometry"),
        ({"geometry": "cone", "per_slice": True, **SCAN}, "per_slice is for a stack"),
        ({"geometry": "fan", **SCAN}, "half a turn"),
    ],
)
def test_what_find_center_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        pps.find_center(chords(angles := np.radians(np.arange(0, 90, 3))), angles, **options)
