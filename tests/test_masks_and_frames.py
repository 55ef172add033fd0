"""Masks in chunks, stores with missing values, and series of frames."""

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import pocs_fast as pf
from bench.data import noisy
from pocs_fast import dask as chunked
from tests.support import camera, hard_cases

HARD = hard_cases()
CLEAN = camera(8)
SERIES = np.stack([noisy(CLEAN, 15, seed) for seed in range(6)])


def holes(shape, rng):
    valid = rng.random(shape) < 0.9
    valid[tuple(slice(n // 2 + 1) if n > 3 else slice(None) for n in shape)] = False
    return valid


@pytest.mark.filterwarnings("ignore:noise is evident")
@pytest.mark.parametrize("name", HARD)
def test_masked_chunks_change_no_valid_bit(name, rng):
    x, options = HARD[name]
    valid = holes(x.shape, rng)
    array = da.from_array(x, [n // 3 + 1 for n in x.shape])
    expected = np.where(valid, pf.denoise(x, mask=valid, **options), x)
    np.testing.assert_array_equal(chunked.denoise(array, mask=valid, **options), expected)


def test_a_level_is_found_between_scattered_holes(rng):
    deviation = np.linspace(5, 30, 200) * np.ones((200, 1))
    x = np.ma.masked_array(rng.normal(100, deviation), rng.random(deviation.shape) < 0.15)
    np.testing.assert_allclose(pf.estimate_noise(x).deviation(x.data)[:, 20:], deviation[:, 20:], rtol=0.25)


def test_a_large_masked_dask_array_gets_the_same_plan(rng):
    x = noisy(camera(2), 15)
    x = np.ma.masked_invalid(np.where(holes(x.shape, rng), x, np.nan))
    result = chunked.denoise(da.from_array(x, 60)).compute()
    np.testing.assert_array_equal(result.mask, x.mask)
    np.testing.assert_array_equal(result.compressed(), pf.denoise(x)[~x.mask])


@pytest.mark.parametrize(("dtype", "missing"), [("u1", [0, 128, 129, 255]), ("f4", np.nan), ("i2", -9999)])
def test_store_keeps_missing_values_apart(dtype, missing, rng, monkeypatch):
    monkeypatch.setattr(chunked, "_TASK", 1)
    x = noisy(camera(4), 15).clip(1, 254).astype(dtype)
    x[~holes(x.shape, rng)] = np.ravel(missing)[0]
    valid = ~np.isin(x, missing) & np.isfinite(x)
    source, target = zarr.array(x), zarr.zeros(x.shape, chunks=(24, 40), dtype=dtype)
    plan = chunked.calibrate_frames(2, [np.full_like(x, x[0, 0]), source].__getitem__, missing=missing)
    chunked.store(source, target, plan, missing=missing).compute()
    np.testing.assert_array_equal(target[:][~valid], x[~valid])
    assert not np.isin(target[:][valid], missing).any()
    error = np.abs(target[:] - pf.denoise(x, mask=valid))[valid]
    assert error.max() <= {"u1": 1.5, "f4": 0, "i2": 0.5}[dtype]


def test_a_journal_skips_finished_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(chunked, "_TASK", 1)
    x, plan = SERIES[0], pf.calibrate(SERIES[0])
    target = zarr.zeros(x.shape, chunks=(32, 32), dtype=x.dtype)
    chunked.store(zarr.array(x), target, plan, journal=tmp_path).compute()
    target[:] = 0
    min(tmp_path.iterdir()).unlink()
    chunked.store(zarr.array(x), target, plan, journal=tmp_path).compute()
    expected = np.zeros_like(x)
    expected[:32, :32] = plan.apply(x)[:32, :32]
    np.testing.assert_array_equal(target[:], expected)


def test_chunks_are_flushed_before_they_count_as_finished(tmp_path, monkeypatch):
    flushed, journal = [], tmp_path / "journal"
    monkeypatch.setattr("os.fsync", lambda _: flushed.append(len(list(journal.iterdir()))))
    target = zarr.zeros(SERIES.shape, chunks=(2, 32, 40), store=tmp_path / "out")
    index = (3, slice(None), slice(None))
    chunked.store(zarr.array(SERIES), target, pf.calibrate(SERIES[0]), index=index, journal=journal).compute()
    assert flushed == [0] * 4


def test_store_refuses_itself_and_a_marker_that_would_be_lost(tmp_path):
    source, plan = zarr.array(SERIES[0], store=tmp_path / "a"), pf.calibrate(SERIES[0])
    (tmp_path / "b").symlink_to(tmp_path / "a")
    with pytest.raises(ValueError, match="another array"):
        chunked.store(source, zarr.open_array(tmp_path / "b"), plan)
    with pytest.raises(ValueError, match="cannot hold"):
        chunked.store(source, zarr.zeros(source.shape, dtype="u1"), plan, missing=np.nan)


@pytest.mark.parametrize(
    "options", [{}, {"refine": True}, {"method": "exact"}, {"sigma": 9 + CLEAN / 20}], ids=list
)
@pytest.mark.parametrize("x", [SERIES, SERIES + 1j * SERIES[::-1]], ids=["real", "complex"])
def test_frames_share_a_plan_and_are_smoothed_apart(x, options, tmp_path):
    result, info = pf.denoise(np.moveaxis(x, 0, 1), axes=(0, 2), full_output=True, **options)
    info.plan.save(tmp_path / "plan.json")
    plan = pf.Plan.load(tmp_path / "plan.json")
    np.testing.assert_array_equal(np.moveaxis(result, 1, 0), [plan.apply(frame) for frame in x])
    np.testing.assert_array_equal(plan.apply(np.moveaxis(x, 0, 1)), result)
    np.testing.assert_array_equal(plan.apply(x, axes=(-2, -1)), np.moveaxis(result, 1, 0))
    assert pf.snr(CLEAN, result[:, 0].real) > pf.snr(CLEAN, SERIES[0]) + 1


def test_a_masked_colour_series_in_memory_and_in_chunks(rng):
    x, options = SERIES.reshape(3, 2, *CLEAN.shape), {"axes": (3, 2), "channel_axis": 1, "spacing": (1, 2)}
    valid = rng.random((3, *CLEAN.shape)) < 0.9
    valid[0] = False
    expected = pf.denoise(x, mask=valid, **options)
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(pf.denoise(x, mask=valid, callback=lambda *_: False, **options), expected)
    np.testing.assert_array_equal(
        pf.denoise(x, mask=valid, axes=(2, 3), channel_axis=1, spacing=(2, 1)), expected
    )
    result = chunked.denoise(da.from_array(x, (2, 1, 30, 40)), mask=da.from_array(valid, 25), **options)
    np.testing.assert_array_equal(result, np.where(valid[:, None], expected, x))


@pytest.mark.parametrize("sigma", [None, np.linspace(0.15, 0.25, 100)], ids=["estimated", "map"])
def test_a_table_of_short_spectra(sigma, rng):
    clean = np.repeat(rng.normal(size=(2000, 4)), 25, axis=1)
    x = rng.normal(clean, 0.2)
    assert pf.estimate_noise(x, axes=-1).sigma == pytest.approx(0.2, rel=0.05)
    plan, out = pf.calibrate(x, axes=-1, sigma=sigma), x.copy()
    assert plan.apply(out, out=out) is out
    assert pf.snr(clean, out) > pf.snr(clean, x) + 6
    np.testing.assert_array_equal(out[::400], [plan.apply(row) for row in x[::400]])
    options = {"axes": -1, "sigma": sigma, "method": "hyperplanes"}
    np.testing.assert_array_equal(
        chunked.denoise(da.from_array(x, (700, 60)), **options), pf.denoise(x, **options)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": (1, 3)}, "not an axis"),
        ({"axes": (1, -2)}, "different"),
        ({"axes": ()}, "one to three"),
        ({"axes": (1, 2), "channel_axis": 2}, "both"),
        ({"axes": (1, 2), "spacing": (1, 1, 1)}, "spacing has 3"),
        ({"axes": (1, 2), "sigma": np.abs(SERIES)}, "differs between frames"),
        ({"axes": (1, 2), "mask": np.ones(6, bool)}, "mask has shape"),
    ],
)
def test_bad_axes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pf.denoise(SERIES, **options)


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"threads": 1}])
def test_a_few_holes_in_a_large_image_change_only_their_surroundings(options, rng):
    x = rng.normal(np.kron(rng.random((12, 12)), np.ones((100, 100))), 0.1).astype(np.float32)
    valid = rng.random(x.shape) > 1e-5
    valid[610:640, 330:370] = False
    plan, threads = pf.calibrate(x, refine=options.get("refine", False)), options.get("threads")
    result = plan.apply(np.where(valid, x, np.nan), mask=valid, threads=threads)
    far = ~ndimage.maximum_filter(~valid, 2 * max(plan._recipe.halo()) + 1)
    assert far.mean() > 0.2
    np.testing.assert_array_equal(result[far], plan.apply(x)[far])
    whole = chunked.denoise(da.from_array(x, -1), plan=plan, mask=valid).compute()
    np.testing.assert_array_equal(result[valid], whole[valid])
    assert np.abs(result - plan.apply(x))[~valid].mean() < 0.1
