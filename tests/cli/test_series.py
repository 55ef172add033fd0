"""A saved plan comes from several frames, and a blank one has no say."""

import numpy as np
import pytest
import zarr

import pocs_fast as pf
from tests.cli.support import put

CLEAN = 100 * np.tri(48, dtype=np.float32)
FRAMES = np.random.default_rng(0).normal(CLEAN, 10, (6, 48, 48)).astype(np.float32)
BLANK = np.zeros((1, 48, 48), np.float32)


@pytest.mark.parametrize("suffix", ["npy", "zarr"])
def test_a_blank_first_frame_changes_nothing(denoise, suffix):
    for name, x in (("a", FRAMES), ("b", np.concatenate([BLANK, FRAMES]))):
        (np.save if suffix == "npy" else zarr.save_array)(f"{name}.{suffix}", x)
        denoise(
            f"{name}.{suffix}", "-o", f"out-{name}.{suffix}", "--axes", "TYX", "--save-plan", f"{name}.json"
        )
    first, second = ((np.load if suffix == "npy" else zarr.load)(f"out-{name}.{suffix}") for name in "ab")
    np.testing.assert_array_equal(second, np.concatenate([BLANK, first]))
    assert np.std(first - CLEAN) < 5


def test_the_plan_sees_more_than_the_first_frame(denoise):
    put("a.npy", np.concatenate([CLEAN[None], FRAMES]))  # the first is drawn, and has no noise
    denoise("a.npy", "-o", "b.npy", "--axes", "TYX", "--save-plan", "p.json")
    assert pf.Plan.load("p.json").noise.sigma == pytest.approx(10, rel=0.1)


def test_a_blank_first_file_is_passed_over(denoise):
    put("in/0.npy", BLANK[0])
    assert "removes none" in denoise("in", "-o", "none", "--save-plan", "none.json")
    put("in/1.npy", FRAMES[0])
    denoise("in", "-o", "out", "--save-plan", "p.json")
    np.testing.assert_array_equal(np.load("out/1.npy"), pf.denoise(FRAMES[0]))
