"""Signal that looks like noise, and noise that is not white, with no option given."""

import numpy as np
import pytest
from scipy import ndimage

import pocs_fast as pf
from bench import noises
from bench.data import folder
from bench.noise_cases import CASES, halved_stars, photograph, rms
from tests.support import camera, needs_data

# The benchmarks list these as missed. Each is warned of.
MISSED = [
    ("blurred_then_compressed width=1.2", 0),
    ("blurred_then_compressed width=1.2", 1),
    ("detail_everywhere", 1),
]


@pytest.mark.parametrize(("name", "seed"), MISSED)
def test_a_miss_is_warned_of_and_is_no_harm(name, seed):
    with pytest.warns(UserWarning, match="hard to tell"):
        ((_, behind, _),) = CASES[name](np.random.default_rng(seed))
    assert behind < (4.5 if name == "detail_everywhere" else 1.3)


def test_detail_everywhere_is_mostly_told_from_noise():
    behind = [CASES["detail_everywhere"](np.random.default_rng(seed))[0][1] for seed in range(2, 12)]
    assert np.quantile(behind, 0.8) < 1.5


@pytest.mark.parametrize(
    ("name", "seed"), [(n, seed) for n in CASES for seed in (0, 1) if (n, seed) not in MISSED]
)
def test_known_answers(name, seed):
    for what, value, most in CASES[name](np.random.default_rng(seed)):
        assert value <= most, what


@needs_data
def test_real_stars_keep_their_peaks():
    pytest.importorskip("astropy")
    assert halved_stars() < 0.02


@pytest.mark.parametrize(("count", "width"), [(5000, 1.2), (20000, 2), (60000, 3.5)])
def test_a_crowd_of_faint_stars_is_not_taken_for_noise(count, width, rng):
    points = np.zeros((256, 256))
    np.add.at(points, tuple(rng.integers(0, 256, (2, count))), 15 * (1 + rng.pareto(1.2, count)))
    clean = 100 + ndimage.gaussian_filter(points, width / 2.355)
    assert rms(clean, pf.denoise(rng.normal(clean, 1))) < 1.05


def test_peaks_of_both_signs_are_signal_if_they_have_wings(rng):
    clean = noises.stars(rng, 1.5) - noises.stars(rng, 1.5)
    assert rms(clean, pf.denoise(rng.normal(clean, 1))) < 0.7


@pytest.mark.parametrize("step", [2, 3, 4])
@pytest.mark.parametrize("sigma", [5, 15])
def test_a_lawn_is_not_taken_for_a_higher_level(step, sigma, rng):
    noise = pf.estimate_noise(rng.normal(camera(step), sigma))
    assert (noise.profile, noise.curve, noise.gain) == (None, (), 0)
    assert noise.sigma == pytest.approx(sigma, rel=0.1)


@pytest.mark.filterwarnings("ignore:noise is evident")
@pytest.mark.parametrize("width", [2, 4, 8])
def test_a_smooth_random_field_is_signal(width, rng):
    clean = noises.blurred(rng, np.zeros((256, 256)), 20, width)
    x = rng.normal(clean, 2)
    assert rms(clean, pf.denoise(x)) < rms(clean, x)


@pytest.mark.filterwarnings("ignore:noise is evident")
@pytest.mark.parametrize("name", ["tones", "chirp", "fringes", "walk", "terrain"])
def test_tones_and_gaussian_scenes_are_signal(name, rng):
    t, frequencies = np.arange(8000), np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256))
    clean = {
        "tones": np.sin(1.1 * t) + np.sin(t / 40),
        "chirp": np.sin(t**2 / 6000),
        "fringes": np.cos(np.hypot(*np.indices((256, 256))) ** 2 / 300),
        "walk": rng.normal(size=8000).cumsum(),
        "terrain": np.fft.irfft2(np.fft.rfft2(rng.normal(size=(256, 256))) / (frequencies + 0.004) ** 1.5),
    }[name]
    assert rms(clean, pf.denoise(clean)) < 0.08 * clean.std()


@pytest.mark.parametrize("share", [0.01, 0.02, 0.05])
def test_evenly_strewn_dots_are_signal(share, rng):
    clean = 100.0 * (rng.random((256, 256)) < share)
    assert rms(clean, pf.denoise(rng.normal(clean, 2))) < 1.9


def test_fringes_in_colour_are_signal():
    clean = np.cos(np.hypot(*np.indices((256, 256))) ** 2 / 300)[..., None] * [1, 0.8, 0.5]
    assert rms(clean, pf.denoise(clean, channel_axis=-1)) < 0.02


def test_speckle_on_a_black_background_is_not_taken_for_clipped_shot_noise():
    noise = pf.estimate_noise(noises.speckle(np.random.default_rng(2), photograph(), 4))
    assert noise.clipped == (None, None)
    np.testing.assert_allclose(noise.deviation(np.full((9, 9), 60.0)), 30, rtol=0.3)


@needs_data
def test_a_clean_scan_is_left_nearly_as_it_is():
    scan = pf.io.read(folder("instruments") / "mni_t1.nii.gz").data[:, :, 70:110]
    assert np.std(pf.denoise(scan) - scan) < 1
