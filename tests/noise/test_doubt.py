"""Facts bound the estimate, and a doubt or an untouched input is said."""

import warnings

import numpy as np
import pytest
import skimage.data

import pocs_fast as pf
from bench.noise_cases import field, photograph, rms
from pocs_fast.cli import main
from pocs_fast.noise import _network


@pytest.fixture
def misread(monkeypatch):
    """A function that makes the network misjudge every variance by a factor, and say some predictions."""

    def patch(factor, **predictions):
        def wrong(*args, read=_network.read):
            found = read(*args)
            found.judged[0] += np.log(factor)
            return found._replace(predictions=found.predictions._replace(**predictions))

        monkeypatch.setattr(_network, "read", wrong)

    return patch


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_noise_is_no_larger_than_the_spread(misread, rng):
    misread(100)
    x = rng.normal(np.tri(128), 0.5)
    assert pf.estimate_noise(x).sigma == pytest.approx(x.std(), rel=0.1)


def test_noise_is_no_smaller_than_the_rounding():
    ramp = np.add.outer(np.linspace(50, 110, 200), np.linspace(0, 13, 200))
    with pytest.warns(UserWarning, match="nearly unchanged: no noise was found but their rounding"):
        result, info = pf.denoise(ramp.round(), full_output=True)
    assert info.noise.sigma == pytest.approx(12**-0.5, rel=0.05)
    assert rms(ramp, result) < 0.6 * rms(ramp, ramp.round())


@pytest.mark.parametrize("sign", [1, -1])
def test_an_empty_baseline_rules_out_additive_noise(sign, misread, rng):
    misread(1e4, noisy=9, curve=-9, coloured=-9, tails=0, clipped_below=-9, clipped_above=-9)
    places = rng.integers(20, 4076, (16, 1))
    x = sign * rng.poisson(np.sum(3000 * np.exp(-(((np.arange(4096) - places) / 1.8) ** 2) / 2), axis=0))
    assert pf.estimate_noise(x).sigma < 1


def test_a_doubt_is_said_and_the_named_option_works(misread, rng):
    clean = 0.4 * field(rng, (200, 200), 6)
    x = rng.normal(clean)
    sound = rms(clean, pf.denoise(x))
    misread(0.05, error=0.0)
    with pytest.warns(UserWarning, match='hard to tell.*noise="white"'):
        assert rms(clean, pf.denoise(x)) > 3 * sound
    with warnings.catch_warnings(action="error"):
        assert rms(clean, pf.denoise(x, noise="white")) < 1.2 * sound


def test_noise_that_is_missed_is_said_and_the_named_option_works(misread, rng):
    x = rng.normal(clean := photograph(), 25)
    misread(1, noisy=-9)
    with pytest.warns(UserWarning, match='returned unchanged: no noise was found.*noise="white"'):
        np.testing.assert_array_equal(pf.denoise(x), x)
    assert rms(clean, pf.denoise(x, noise="white")) < 11


def test_the_command_names_its_own_flag(misread, rng, tmp_path, capsys):
    np.save(source := tmp_path / "in.npy", rng.normal(photograph(), 25))
    misread(1, noisy=-9)
    assert main(["denoise", str(source), "-o", str(tmp_path / "out.npy"), "--jobs", "1"]) == 0
    assert "pass --white" in capsys.readouterr().err


def test_texture_that_may_be_noise_is_doubted(rng):
    with pytest.warns(UserWarning, match='noise="white"'):
        pf.denoise(rng.normal(skimage.data.grass()[::2, ::2], 5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sigma", [5, 15, 50])
def test_plain_noise_raises_no_doubt_and_white_measures_it(sigma, rng):
    x = rng.normal(photograph(), sigma)
    assert pf.calibrate(x).steps
    assert pf.calibrate(x, noise="white").noise.sigma == pytest.approx(sigma, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_one_who_states_that_there_is_no_noise_is_not_told(rng):
    np.testing.assert_array_equal(pf.denoise(x := rng.random((30, 30)), sigma=0), x)
