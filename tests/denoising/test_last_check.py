"""What is removed must look like the noise; and what is kept is said."""

import numpy as np
import pytest
import skimage.data

import pocs_fast as pf
from bench import noises
from bench.data import noisy
from bench.noise_cases import rms
from tests.support import camera, hard_cases


def test_a_one_sided_residual_cuts_the_smoothing(rng):
    clean = noises.stars(rng, 1.5)
    with pytest.warns(UserWarning, match="is one-sided.*cut to"):
        result = pf.denoise(rng.normal(clean, 1), sigma=30)
    assert rms(clean, result) < 2.5


def test_a_residual_with_structure_cuts_the_smoothing():
    x = noisy(camera(), 5)
    with pytest.warns(UserWarning, match="holds structure"):
        cut = pf.denoise(x, sigma=60)
    assert rms(camera(), cut) < 0.8 * rms(camera(), pf.TV().prox(x, 100))


def test_a_cost_that_moves_the_mean_is_held_back():
    x = noisy(np.full((64, 64), 30, np.float32), 20)
    with pytest.warns(UserWarning, match="moves the mean"):
        assert pf.denoise(x, "l2").mean() > 0.9 * x.mean()


def test_evident_noise_that_is_left_gets_a_warning():
    with pytest.warns(UserWarning, match="noise is evident, but almost none is removed"):
        pf.denoise(noisy(camera(4) + 1000, 30), "l1")


def test_a_kept_grain_is_named_with_the_option_that_removes_it(rng):
    x = noises.blurred(rng, np.zeros((256, 256)), 10, 1.7)
    with pytest.warns(UserWarning, match="an even grain"):
        result, info = pf.denoise(x, full_output=True)
    assert result.std() > 9.5
    stated = eval(info.noise.kept[0].partition("noise=")[2].removesuffix(" removes it)"), {"pf": pf})
    assert pf.denoise(x, noise=stated).std() < 5


@pytest.mark.filterwarnings("error")
def test_sound_calibrations_get_no_warning():
    for x, options in hard_cases().values():
        assert pf.calibrate(x, **options).steps


@pytest.mark.filterwarnings("error", "ignore:noise is hard to tell", "ignore:the data are returned")
def test_clean_photographs_pass():
    for name in ("camera", "moon", "brick"):
        clean = getattr(skimage.data, name)() / 1.0
        # The moon has a grain of its own, which was enlarged with it. This bound is 39 dB.
        assert rms(clean, pf.denoise(clean)) < (2.85 if name == "moon" else 2.5)
