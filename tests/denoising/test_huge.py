"""A few huge samples change nothing else."""

import numpy as np
import pytest

import pocs_fast as pf
from tests.support import camera

CLEAN = camera(2) / 255


def spoilt(x, value, at):
    x, rest = x.copy(), np.ones(x.shape, bool)
    x[at], rest[at] = value, False
    return x, rest


@pytest.mark.parametrize("value", [1e6, -3.4e38])
@pytest.mark.parametrize(
    "options", [{}, {"refine": "nonlocal"}, {"method": "exact"}, {"cost": "fv"}, {"sigma": 0.05}], ids=str
)
def test_the_rest_is_as_without_them_and_they_are_kept(value, options, rng):
    usual = rng.normal(CLEAN, 0.05).astype(np.float32)
    x, rest = spoilt(usual, value, ([0, 70, 70], [0, 90, 91]))
    with pytest.warns(UserWarning, match="some samples lie far outside"):
        result = pf.denoise(x, **options)
    assert pf.snr(CLEAN[rest], result[rest]) > pf.snr(CLEAN[rest], pf.denoise(usual, **options)[rest]) - 0.15
    np.testing.assert_array_equal(result[~rest], x[~rest])


@pytest.mark.parametrize("shape", [(5000,), (1200, 1100), (40, 50, 60)])
def test_one_is_found_wherever_it_lies(shape, rng):
    clean = 1.0 * (np.indices(shape).sum(axis=0) % 100 > 50)
    usual = rng.normal(clean, 0.2)
    x, rest = spoilt(usual, 1e30, (-2,) * len(shape))
    with pytest.warns(UserWarning, match="far outside"):
        result = pf.denoise(x)
    assert pf.snr(clean[rest], result[rest]) > pf.snr(clean, pf.denoise(usual)) - 0.3
    assert pf.estimate_noise(x).sigma == pytest.approx(0.2, rel=0.05)


def test_they_go_if_outliers_are_to_be_removed(rng):
    x, _ = spoilt(rng.normal(CLEAN, 0.05), 1e9, (70, 90))
    with pytest.warns(UserWarning, match="far outside"):
        assert np.abs(pf.denoise(x, noise="outliers") - CLEAN).max() < 1


def test_the_plan_is_saved_in_format_3(rng, tmp_path):
    x, _ = spoilt(rng.normal(CLEAN, 0.05), 1e9, (70, 90))
    with pytest.warns(UserWarning, match="far outside"):
        plan = pf.calibrate(x)
    plan.save(path := tmp_path / "plan.json")
    assert '"format": 3' in path.read_text()
    np.testing.assert_array_equal(pf.Plan.load(path).apply(x), plan.apply(x))


@pytest.mark.filterwarnings("error:some samples lie far outside")
def test_a_wide_range_and_channels_in_other_units_are_not_huge(rng):
    decay = 1e9 * np.exp(-np.arange(3000) / 100) + 10
    counts = rng.poisson(decay)
    assert pf.snr(decay[2000:], pf.denoise(counts)[2000:]) >= pf.snr(decay[2000:], counts[2000:])
    units = np.array([1, 1e9])[:, None, None]
    result = pf.denoise((x := rng.normal(CLEAN, 0.05, (2, 256, 256))) * units, channel_axis=0) / units
    assert all(pf.snr(CLEAN, ours) > pf.snr(CLEAN, given) + 3 for ours, given in zip(result, x, strict=True))
