"""Turning, flipping or rescaling the data does the same to the estimate, and to the result."""

import itertools

import numpy as np
import pytest

import pocs_fast as pf
from bench import noises
from bench.data import noisy, photograph, volume
from pocs_fast._frames import sampling
from pocs_fast._frames.reading import ArrayFrames

SCENES = {
    "signal": photograph(512).ravel()[100_000:103_001],
    "long signal": photograph(512).ravel(),
    "tiny": photograph(512)[200:207, 200:207],
    "thin": photograph(512)[200:205],
    "small": photograph(512)[100:197, 150:290],
    "covered by patches": photograph(301),
    "square": photograph(512),
    "oblong": photograph(777)[:401],
    "volume": volume(70),
    "slab": volume(130)[60:70],
}


def spoilt(clean):
    """With every term: streaks whose strength follows the intensity and the position."""
    rng = np.random.default_rng(1)
    streaks = noises.blurred(rng, np.zeros(clean.shape), 1, (0.7, 0.3, 0)[: clean.ndim])
    level = np.linspace(0.5, 1.5, clean.shape[-1])
    return (clean + level * np.sqrt(2 * clean + 20) * streaks).astype(np.float32)


def poses(ndim):
    """(there, back) for each way to turn and flip; in a volume, for some."""
    orders, flips = itertools.permutations(range(ndim)), itertools.product((1, -1), repeat=ndim)
    for order, steps in list(itertools.product(orders, flips))[1 :: 7 if ndim == 3 else 1]:
        flip = tuple(slice(None, None, step) for step in steps)
        yield (
            (lambda x, o=order, f=flip: x.transpose(o)[f]),
            (lambda x, o=order, f=flip: x[f].transpose(np.argsort(o))),
        )


@pytest.mark.parametrize("name", SCENES)
def test_the_sample_holds_the_same_values_in_any_pose(name):
    def values(x):
        sample = sampling.take(ArrayFrames(x[(None,) * (4 - x.ndim)], None), [0], 1)
        return sample.orientation.posed(sample.patches).squeeze()

    x = noisy(SCENES[name], 9)
    for there, _ in poses(x.ndim):
        np.testing.assert_array_equal(values(there(x)), values(x))


def test_padding_does_not_hide_the_pose():
    x = np.pad(noisy(photograph(512)[:150, :150], 9), 200)
    for there, _ in poses(2):
        assert pf.estimate_noise(there(x)).sigma == pytest.approx(pf.estimate_noise(x).sigma, rel=1e-5)


@pytest.mark.filterwarnings("ignore:noise is")
@pytest.mark.parametrize("name", SCENES)
def test_the_noise_and_the_result_turn_with_the_data(name):
    x = spoilt(SCENES[name])
    result, info = pf.denoise(x, full_output=True)
    for there, back in poses(x.ndim):
        turned, other = pf.denoise(there(x), full_output=True)
        assert other.noise.sigma == pytest.approx(info.noise.sigma, rel=1e-4)
        assert sorted(other.noise.correlation) == pytest.approx(sorted(info.noise.correlation), abs=2e-3)
        np.testing.assert_allclose(back(other.noise.deviation(there(x))), info.noise.deviation(x), rtol=2e-3)
        assert pf.snr(SCENES[name], back(turned)) == pytest.approx(pf.snr(SCENES[name], result), abs=0.1)


@pytest.mark.parametrize("name", ["signal", "small", "square", "volume"])
def test_scale_offset_and_threads_do_not_change_the_estimate(name):
    x = spoilt(SCENES[name]).astype(float)
    noise = pf.estimate_noise(x, threads=1)
    assert pf.estimate_noise(x, threads=3) == noise
    for a, b in ((1e-9, 0), (1e7, -3e11)):
        np.testing.assert_allclose(
            pf.estimate_noise(a * x + b).deviation(a * x + b) / a, noise.deviation(x), rtol=2e-3
        )
