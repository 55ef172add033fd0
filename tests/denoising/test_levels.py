"""Frames of a series are each smoothed for their own level of noise."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
import zarr

import pocs_fast as pf
from pocs_fast import dask as chunked
from tests.support import camera

SIGMAS = np.array([4, 32, 8, 4, 16, 32])
CLEAN = camera(4)
SERIES = np.random.default_rng(0).normal(CLEAN, SIGMAS[:, None, None]).astype(np.float32)
PLAN = pf.calibrate(SERIES, axes=(1, 2))


def behind_a_loop(result, frames=SERIES, **options):
    alone = (pf.snr(CLEAN, pf.denoise(x, **options)) for x in frames)
    return max(theirs - pf.snr(CLEAN, ours) for ours, theirs in zip(result, alone, strict=True))


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"method": "exact"}, {"noise": "white"}], ids=str)
def test_a_series_is_as_good_as_a_loop(options):
    assert behind_a_loop(pf.denoise(SERIES, axes=(1, 2), **options), **options) < 0.2


def test_a_level_that_drifts(rng):
    frames = rng.normal(CLEAN, np.geomspace(3, 40, 30)[:, None, None])
    assert behind_a_loop(pf.denoise(frames, axes=(1, 2)), frames) < 0.3


def test_the_frames_may_lie_along_any_axes():
    moved = np.moveaxis(SERIES.reshape(2, 3, 128, 128), (0, 1), (3, 1))
    result = np.moveaxis(pf.denoise(moved, axes=(0, 2)), (3, 1), (0, 1))
    assert behind_a_loop(result.reshape(SERIES.shape)) < 0.2


def test_blank_frames_and_holes_change_no_other_frame():
    frames, mask = np.concatenate([SERIES, 0 * SERIES[:2]]), np.ones((8, 128, 128), bool)
    frames[0, 40:50, 40:50], mask[0, 40:50, 40:50], mask[7] = np.nan, False, False
    result = pf.denoise(frames, axes=(1, 2), mask=mask)
    assert behind_a_loop(result[1:6], SERIES[1:]) < 0.2
    assert not result[6].any()
    assert np.isfinite(result).all()


def test_the_plan_gives_each_new_frame_its_level(rng):
    frames = rng.normal(CLEAN, SIGMAS[::-1, None, None])
    result = PLAN.apply(frames)
    assert behind_a_loop(result, frames) < 0.3
    np.testing.assert_array_equal(PLAN.apply(frames[1], axes=(0, 1)), result[1])
    assert "4 levels" in repr(PLAN)


def test_the_noise_is_the_median_frames():
    assert pf.estimate_noise(SERIES, axes=(1, 2)).sigma == pytest.approx(16, rel=0.1)
    assert PLAN.noise.sigma == pytest.approx(16, rel=0.1)


def test_levels_survive_a_file_of_format_3_and_a_pickle(tmp_path):
    PLAN.save(path := tmp_path / "plan.json")
    assert json.loads(path.read_text())["format"] == 3
    for plan in (pf.Plan.load(path), pickle.loads(pickle.dumps(PLAN))):
        np.testing.assert_array_equal(plan.apply(SERIES), pf.denoise(SERIES, axes=(1, 2)))


@pytest.mark.parametrize("damage", [lambda levels: levels[::-1], lambda levels: levels[:1], lambda _: [1, 2]])
def test_damaged_levels_are_refused(damage, tmp_path):
    PLAN.save(path := tmp_path / "plan.json")
    fields = json.loads(path.read_text())
    path.write_text(json.dumps(fields | {"levels": damage(fields["levels"])}))
    with pytest.raises(ValueError, match="is not a usable plan"):
        pf.Plan.load(path)


@pytest.mark.parametrize("shape", [(40, 64, 64), (500, 200)])
def test_like_frames_share_one_level_in_a_file_that_the_last_release_opens(shape, rng, tmp_path):
    pf.calibrate(rng.normal(size=shape), axes=range(1, len(shape))).save(path := tmp_path / "plan.json")
    assert json.loads(path.read_text())["format"] == 2


def test_a_stated_sigma_holds_for_all_frames():
    assert "levels" not in repr(pf.calibrate(SERIES[[0, 2]], axes=(1, 2), sigma=6))


def test_chunks_and_stores_change_no_bit():
    expected, target = PLAN.apply(SERIES), zarr.zeros(SERIES.shape, chunks=(4, 50, 70), dtype="f4")
    np.testing.assert_array_equal(chunked.denoise(da.from_array(SERIES, (4, 50, 70)), axes=(1, 2)), expected)
    chunked.store(zarr.array(SERIES, chunks=(1, 64, 64)), target, PLAN).compute()
    np.testing.assert_array_equal(target[...], expected)


def test_a_callback_says_that_it_takes_one_level():
    with pytest.warns(UserWarning, match="with a callback all are smoothed alike"):
        pf.denoise(SERIES, axes=(1, 2), callback=lambda *_: False)
