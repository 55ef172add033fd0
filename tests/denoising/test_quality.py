"""The paper's tables and the usual test sets, with no noise level given."""

import numpy as np
import pytest

import pocs_fast as pf
from bench.data import camera_pairs, noisy, pictures
from bench.denoise_quality import microscopy, psnr, table_1, table_2, table_3, tuned_tv
from bench.noise_quality import MOST_HARMED, harmed_tiles
from tests.support import needs_data

pytestmark = needs_data


def margins(results):
    return [snr - float(row["pocs"]) for row, snr in results]


@pytest.mark.parametrize(
    ("sigma", "options", "least"), [(30, {}, 23.18), (50, {}, 21.05), (30, {"cost": "fv"}, 23.45)]
)
def test_table_3(sigma, options, least):
    assert np.mean([snr for _, snr in table_3(sigma, **options)]) >= least


@pytest.mark.parametrize(("sigma", "least", "trailing"), [(30, 24.3, ["flower"]), (50, 21.9, [])])
def test_table_3_refined(sigma, least, trailing):
    results = list(table_3(sigma, refine=True))
    assert np.mean([snr for _, snr in results]) >= least
    assert [row["image"] for row, snr in results if snr < float(row["pocs"])] == trailing


@pytest.mark.parametrize(("options", "least"), [({"method": "exact"}, -0.2), ({"refine": True}, 0)])
def test_table_1(options, least):
    assert min(margins(table_1(**options))) >= least


def test_table_2():
    assert min(margins(table_2())) >= 1.5


# The mean SNR of scikit-image's isotropic TV with each weight tuned on the clean image.
# At σ 5 the pictures' own grain, which is measured with the noise, costs a little more.
@pytest.mark.parametrize(
    ("sigma", "tuned", "gap"), [(5, 31.47, 0.25), (15, 25.21, 0.15), (25, 22.69, 0.15), (50, 19.66, 0.15)]
)
def test_set12_is_close_to_tuned_tv(sigma, tuned, gap):
    assert (
        np.mean([pf.snr(x, pf.denoise(noisy(x, sigma))) for x in pictures("set12").values()]) >= tuned - gap
    )


@pytest.mark.parametrize(("name", "least"), [("cc", 36.15), ("polyu", 37.33)])
def test_real_cameras(name, least):
    scores = [
        (psnr(clean, x), psnr(clean, pf.denoise(x, channel_axis=-1))) for _, clean, x in camera_pairs(name)
    ]
    before, after = np.transpose(scores)
    assert after.mean() >= least
    assert (after - before).min() >= -0.3


def test_few_tiles_are_harmed():
    for sigma, most in MOST_HARMED.items():
        assert 100 * harmed_tiles(sigma).mean() <= most


def test_clean_images_are_not_harmed():
    assert min(psnr(x, pf.denoise(x)) for x in pictures("kodak").values()) >= 38
    assert min(psnr(x, pf.denoise(x)) for x in pictures("set12").values()) >= 38


def test_microscopy():
    losses = [
        psnr(truth, tuned_tv(truth, raw)) - psnr(truth, pf.denoise(raw)) for _, truth, raw in microscopy()
    ]
    assert np.mean(losses) <= 0
    assert max(losses) <= 1


def test_dense_texture_is_not_taken_for_correlated_noise(rng):
    for x in pictures("kodak").values():
        assert not pf.estimate_noise(2.0 * rng.poisson(x / 2)).correlation


def test_a_large_frame_is_denoised_as_well_as_a_small_one():
    """More blocks leave less to chance, which must not make a slight departure from the model count."""
    for _, truth, raw in microscopy():
        # Under correlated noise, where the patches happen to lie moves a score by 0.3 dB.
        shifted = [np.roll(raw, shift, (0, 1)) for shift in (0, 11, 22)]
        small, large = (
            np.mean([psnr(truth, pf.calibrate(np.tile(x, (n, n))).apply(raw)) for x in shifted])
            for n in (1, 8)
        )
        assert large > small - 0.7
