import numpy as np
import pytest

import pocs_fast as pf
from bench.data import noisy
from bench.denoise_quality import contaminated, salt_and_pepper
from tests.support import balls, camera, correlated


@pytest.mark.parametrize("sigma", [5, 25])
@pytest.mark.parametrize(
    "clean", [camera(), camera().ravel()[:30000], balls(64), camera()[:3], camera()[:, :5]]
)
def test_white_noise_is_measured(clean, sigma):
    assert pf.estimate_noise(noisy(clean, sigma)).sigma == pytest.approx(sigma, rel=0.1)


def test_each_channel_has_its_own_level():
    noise = pf.estimate_noise(np.dstack([noisy(camera(2), s, s) for s in (6, 30)]), channel_axis=-1)
    assert [channel.sigma for channel in noise.channels] == pytest.approx((6, 30), rel=0.07)
    assert noise.sigma == pytest.approx(np.sqrt((36 + 900) / 2), rel=0.07)


CLEAN = camera()


def test_shot_noise_is_recognised(rng):
    noise = pf.estimate_noise(4.0 * rng.poisson(CLEAN / 4) + rng.normal(100, 5, CLEAN.shape))
    assert noise.gain == pytest.approx(4, rel=0.15)
    assert noise.sigma == pytest.approx(np.sqrt(4 * CLEAN.mean() + 25), rel=0.08)
    assert (noise.outliers, noise.correlation) == (0, ())


@pytest.mark.parametrize(("blur", "expected"), [((0.7, 0.7), (0.58, 0.58)), ((0, 1), (0, 0.78))])
def test_correlated_noise_is_recognised(blur, expected):
    noise = pf.estimate_noise(CLEAN + correlated(CLEAN.shape, 20, blur))
    assert noise.sigma == pytest.approx(20, rel=0.1)
    assert noise.correlation == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_may_be_correlated_along_any_one_axis(axis):
    noise = pf.estimate_noise(balls(64) + correlated((64,) * 3, 20, np.eye(3)[axis]))
    assert noise.sigma == pytest.approx(20, rel=0.1)
    assert noise.correlation == pytest.approx(0.78 * np.eye(3)[axis], abs=0.1)


@pytest.mark.parametrize("shape", [(36,), (6, 6), (3, 12), (9, 9), (4, 4, 4)])
def test_a_few_dozen_samples_are_enough_for_a_rough_sigma(shape, rng):
    sigmas = [pf.estimate_noise(rng.normal(50, 4, shape)).sigma for _ in range(40)]
    assert np.median(sigmas) == pytest.approx(4, rel=0.2)


def test_outliers_are_recognised():
    noise = pf.estimate_noise(salt_and_pepper(noisy(CLEAN, 8), 0.05))
    assert (noise.sigma, noise.outliers) == pytest.approx((8, 0.05), rel=0.1)
    assert noise.impulses == (0, 255)
    noise = pf.estimate_noise(contaminated(CLEAN, 0.9, 8, 60))
    assert noise.sigma == pytest.approx(8, rel=0.15)
    assert 0.04 < noise.outliers < 0.15


def test_clipping_and_quantisation_are_recognised():
    noise = pf.estimate_noise(noisy(CLEAN, 40).clip(0, 255).round().astype(np.uint8))
    assert noise.sigma == pytest.approx(40, rel=0.05)
    assert (noise.clipped, noise.step) == ((0, 255), 1)
    assert pf.estimate_noise((noisy(CLEAN, 10) / 16).round() * 16).step == pytest.approx(16)


@pytest.mark.parametrize("kind", ["border", "saturated", "background"])
def test_flat_regions_do_not_fool_the_estimate(kind):
    x, (row, column) = noisy(CLEAN, 12), np.indices(CLEAN.shape)
    x = {
        "border": np.pad(x[:300, :300], 101, constant_values=128),
        "saturated": np.minimum(x, 140),
        "background": x * (np.hypot(row - 250, column - 250) < 180),
    }[kind]
    noise = pf.estimate_noise(x)
    assert noise.sigma == pytest.approx(12, rel=0.08)
    assert not noise.outliers


def test_a_small_object_in_a_large_empty_volume_is_found():
    x = np.zeros((128, 256, 256), np.float32)
    x[40:90, 30:100, 150:220] = noisy(np.full((50, 70, 70), 50, np.float32), 6)
    assert pf.estimate_noise(x).sigma == pytest.approx(6, rel=0.05)


def test_noise_prints_as_one_line():
    assert str(pf.Noise(2)) == "sigma 2; white Gaussian"
    both = pf.Noise.per_channel(
        [pf.Noise(0), pf.Noise(3, outliers=0.05, impulses=(0, 9), clipped=(None, 9), step=1)]
    )
    assert str(both) == (
        "channel 0: sigma 0; no noise | channel 1: sigma 3; 5% outliers at 0 and 9; clipped at 9; "
        "quantised in steps of 1"
    )


@pytest.mark.parametrize(
    "options", [{"outliers": 0.9}, {"correlation": (1,)}, {"clipped": (2, 1)}, {"gain": np.nan}, {"step": -1}]
)
def test_impossible_noise_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pf.Noise(1, **options)


def test_the_rounding_of_a_noise_free_ramp_is_no_noise():
    ramp = np.uint8(np.arange(32) * 17 % 255).repeat(32).reshape(32, 32)
    assert pf.estimate_noise(ramp).sigma == 0
    np.testing.assert_array_equal(pf.denoise(ramp), ramp)
