import numpy as np
import pytest
import skimage.data
from scipy.ndimage import median_filter

import pocs_fast as pf
from bench.data import noisy
from bench.denoise_quality import contaminated, salt_and_pepper, tuned_tv
from pocs_fast.denoising import _recipe
from tests.support import balls, camera, correlated, hard_cases

CLEAN = camera()[50:400, 100:450]
HARD = hard_cases()


def gain(clean, result, other):
    return pf.snr(clean, result) - pf.snr(clean, other)


@pytest.mark.parametrize("kind", ["shot", "photons", "sparse", "correlated", "clipped", "background"])
def test_real_noise_is_removed_about_as_well_as_by_tuned_tv(kind, rng):
    disc = np.hypot(*np.indices(CLEAN.shape) - 175) < 120
    clean = CLEAN * disc if kind == "background" else CLEAN
    x = {
        "shot": 5.0 * rng.poisson(clean / 5),
        "photons": 200.0 * rng.poisson(clean / 200),
        "sparse": 1000.0 * rng.poisson(clean / 1000),
        "correlated": clean + correlated(clean.shape, 20, 0.7),
        "clipped": noisy(clean, 40).clip(0, 255),
        "background": noisy(clean, 20) * disc,
    }[kind]
    assert gain(clean, pf.denoise(x), tuned_tv(clean, x)) > -0.6


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_salt_and_pepper_beats_a_median_filter(share):
    x = salt_and_pepper(CLEAN, share)
    assert gain(CLEAN, pf.denoise(x), median_filter(x, 3)) > 1


@pytest.mark.parametrize("clean", [np.repeat(np.float32([0, 90, 40, 70]), 900), CLEAN, balls(48)])
def test_heavy_tails_gain_from_outlier_handling(clean):
    x = contaminated(clean, 0.95, 5, 80)
    assert gain(clean, pf.denoise(x), pf.denoise(x, noise="no-outliers")) > 3


def test_lone_spikes_are_stars_unless_they_are_called_outliers(rng):
    stars = 400.0 * (rng.random(CLEAN.shape) < 1e-3) * rng.uniform(0.7, 1.3, CLEAN.shape)
    x = noisy(CLEAN, 5) + stars
    assert np.median((pf.denoise(x, noise="outliers") - CLEAN)[stars > 0]) < 10
    assert 'noise="outliers"' in str(pf.estimate_noise(x))
    for noise in (None, "no-outliers", "white", pf.calibrate(x, noise="outliers").noise.without_outliers()):
        assert np.median((pf.denoise(x, noise=noise) - CLEAN)[stars > 0]) > 350


def test_a_noise_free_graphic_is_unchanged(rng):
    x = np.kron(rng.random((9, 9)), np.ones((13, 13)))
    np.testing.assert_array_equal(pf.denoise(x), x)


def test_colour_gains_from_joint_denoising():
    clean = skimage.data.astronaut()[:300, 100:400].astype(np.float32)
    x = noisy(clean, 25)
    assert (
        gain(clean, pf.denoise(x, channel_axis=-1), np.dstack([pf.denoise(x[..., c]) for c in range(3)])) > 1
    )


def test_grey_stored_as_colour_is_denoised_as_grey():
    x = noisy(CLEAN, 20)
    result = pf.denoise(np.dstack([x, x, x]), channel_axis=-1)
    assert gain(CLEAN, result[..., 1], pf.denoise(x)) > -0.1
    np.testing.assert_allclose(result[..., 0], result[..., 2], atol=0.01)


def test_unrelated_channels_do_not_bleed():
    x = np.stack(
        [1e4 * noisy(CLEAN, 15), 1e-2 * noisy(np.rot90(CLEAN), 30, 1), noisy(0 * CLEAN, 1, 2), 0 * CLEAN]
    )
    for channels in (x, x[:3]):
        for joint, channel in zip(pf.denoise(channels, channel_axis=0), channels, strict=True):
            np.testing.assert_allclose(joint, pf.denoise(channel), atol=0.1 * channel.std())


@pytest.mark.parametrize(
    ("clean", "least"),
    [(CLEAN, 0.5), (balls(40), -0.05), (np.sin(np.arange(4000) / 3).astype("f4") * 60, 1.5)],
)
def test_refine_gains_on_texture_and_does_no_harm(clean, least):
    x = noisy(clean, 20)
    result = pf.denoise(x, sigma=20, refine=True)
    assert gain(clean, result, pf.denoise(x, sigma=20)) > least
    assert x.min() <= result.min() <= result.max() <= x.max()


def test_a_masked_sample_is_filled_in():
    x = np.array([1, 1, np.nan, 1, 1])
    np.testing.assert_array_equal(pf.denoise(x, mask=np.isfinite(x)), np.ones(5))
    np.testing.assert_array_equal(pf.denoise(np.ma.masked_invalid(x)), np.ones(5), strict=True)


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"method": "exact"}, {"cost": "fv"}], ids=str)
@pytest.mark.parametrize("holes", ["scattered", "block"])
def test_missing_samples_never_leak(options, holes, rng):
    clean = camera(3)
    x, valid = noisy(clean, 15), rng.random(clean.shape) < (0.6 if holes == "scattered" else 2)
    valid[10:30, 100:150] = False
    first, second = (pf.denoise(np.where(valid, x, junk), mask=valid, **options) for junk in (np.nan, 1e30))
    np.testing.assert_array_equal(first, second)
    assert gain(clean[valid], first[valid], x[valid]) > 1.5
    assert np.abs(first - clean)[12:28, 102:148].max() < 25
    assert pf.estimate_noise(np.ma.array(x, mask=~valid)).sigma == pytest.approx(15, rel=0.2)


def test_one_mask_serves_all_channels(rng):
    x, valid = noisy(np.dstack([CLEAN[:60, :70]] * 2), 9), rng.random((60, 70)) < 0.9
    plan = pf.calibrate(x, channel_axis=-1, mask=valid)
    expected = pf.denoise(np.ma.array(x, mask=~np.dstack([valid] * 2)), channel_axis=-1)
    np.testing.assert_array_equal(plan.apply(x, mask=valid), expected)


@pytest.mark.parametrize("name", HARD)
def test_blocks_threads_and_reused_noise_change_no_bit(name, monkeypatch):
    x, options = HARD[name]
    expected, info = pf.denoise(x, threads=1, full_output=True, **options)
    assert info.iterations > 0
    np.testing.assert_array_equal(pf.denoise(x, threads=3, noise=info.noise, **options), expected)
    np.testing.assert_array_equal(pf.denoise(x, callback=lambda i, w: False, **options), expected)
    monkeypatch.setattr(_recipe, "_STAGED_BLOCK", 500)
    np.testing.assert_array_equal(info.plan.apply(x), expected)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(("a", "b"), [(1e-6, 3), (1e6, -1e9)])
def test_scale_and_offset_do_not_matter(name, a, b):
    x, options = HARD[name]
    expected = pf.denoise(x.astype(float), **options)
    found = (pf.denoise(a * x.astype(float) + b, **options) - b) / a
    assert np.std(found - expected) < 0.05 * np.std(x - expected)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"mask": np.ones(3, bool)}, ValueError, "mask has shape"),
        ({"mask": np.zeros((9, 9), bool)}, ValueError, "no valid sample"),
        ({"mask": np.full((9, 9), 0.5)}, ValueError, "mask must hold"),
        ({"noise": 3}, TypeError, "noise must be"),
        ({"noise": "pink"}, ValueError, "noise must be one of"),
        ({"noise": pf.Noise(1), "sigma": 1}, ValueError, "not both"),
        ({"sigma": [1, 2]}, ValueError, "2 channels but x has 1"),
        ({"refine": "yes"}, TypeError, "refine"),
    ],
)
def test_bad_options_name_their_cause(options, error, words):
    with pytest.raises(error, match=words):
        pf.denoise(np.eye(9), **options)


def test_one_glaring_pixel_is_enough():
    x = noisy(CLEAN[:150, :150], 5)
    x[70, 80] = 1e6
    assert pf.denoise(x, noise="outliers").max() < 300


@pytest.mark.parametrize("kind", ["photons on black", "correlated volume"])
def test_hard_noise_is_not_misread(kind, rng):
    clean = balls(48) / (10 if kind == "photons on black" else 1)
    x = clean + correlated(clean.shape, 20, 0.7) if kind == "correlated volume" else rng.poisson(clean)
    result, info = pf.denoise(x, full_output=True)
    assert info.noise.clipped == (None, None)
    assert gain(clean, result, x) > 7


@pytest.mark.parametrize("sigma", [5, 15])
@pytest.mark.parametrize(("name", "step"), [("grass", 1), ("grass", 2), ("gravel", 2), ("camera", 8)])
@pytest.mark.filterwarnings("ignore:noise is hard to tell")
def test_even_texture_is_not_taken_for_correlated_noise(name, step, sigma):
    clean = getattr(skimage.data, name)()[::step, ::step] / 1.0
    result, info = pf.denoise(x := noisy(clean, sigma), full_output=True)
    assert max(info.noise.correlation, default=0) < 0.2
    assert gain(clean, result, x) > -0.8


def test_a_frame_of_nothing_but_correlated_noise():
    assert pf.estimate_noise(correlated((256, 256), 10, 0.7)).sigma == pytest.approx(10, rel=0.07)
