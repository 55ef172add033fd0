"""The simulator is the estimator's specification, so what it says of its shots must be true."""

import numpy as np
import pytest
from scipy.fft import dctn

from pocs_fast.noise._network import Predictions
from tests.support import with_jax
from tools.noise_training import examples, levels, noises, photographs, recording, scenes, spectra
from tools.noise_training.camera import camera
from tools.noise_training.chance import Chance
from tools.noise_training.shot import Shot
from tools.noise_training.simulator import simulate

LIBRARY = photographs.samples()
RAMP = np.linspace(0, 1, 160, dtype=np.float32) * np.ones((1, 160, 1), np.float32)


def name(function):
    return getattr(function, "__name__", None)


def neighbours(e):
    """The greater size of the correlation along rows and along columns."""
    e = e / np.sqrt(np.mean(e**2, axis=1, keepdims=True) + 1e-30)
    return max(abs(np.mean(e * np.roll(e, 1, axis))) for axis in (1, 2))


@pytest.mark.parametrize(
    ("kind", "shape"),
    [*((k, (64, 80)) for k in scenes.IMAGES), *((k, (1, 700)) for k in scenes.SIGNALS)],
    ids=name,
)
def test_a_scene_spans_zero_to_one_and_follows_its_seed(kind, shape):
    drawn = [scenes.grey(Chance(seed), kind, shape, LIBRARY) for seed in (0, 0, 1, 2, 3)]
    assert all(
        (x.shape, x.dtype) == ((1, *shape), np.float32) and 0 <= x.min() <= x.max() <= 1 for x in drawn
    )
    assert max(x.max() for x in drawn) == 1
    np.testing.assert_array_equal(drawn[0], drawn[1])
    assert not np.array_equal(drawn[0], drawn[2])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", [kind for kind in noises.IMAGES if kind is not noises.none], ids=name)
def test_a_noise_is_what_its_shot_says(kind, seed):
    shot = kind(Chance(seed), RAMP)
    e = shot.noise
    np.testing.assert_allclose(shot.noisy, shot.clean + e, atol=1e-4 * np.abs(shot.noisy).max())
    assert abs(e.mean()) < 0.1 * e.std()
    if not shot.coloured:
        assert neighbours(e) < 0.04
    if not shot.follows_intensity:
        assert e[..., :50].std() == pytest.approx(e[..., -50:].std(), rel=0.15)


def test_counts_have_the_variance_of_their_mean():
    shots = (noises.photons(Chance(seed), RAMP) for seed in range(30))
    counted = [shot for shot in shots if len(np.unique(shot.noisy)) < 500]
    assert counted
    for shot in counted:
        photon = np.diff(np.unique(shot.noisy)).min()
        assert shot.noise.var() == pytest.approx(photon * shot.clean.mean(), rel=0.1)


def test_signal_to_noise_runs_from_60_to_minus_30_decibels_and_is_mostly_low():
    rng = Chance(0)
    ratios = [20 * np.log10(RAMP.std() / noises.deviation(rng, RAMP[:, :1])) for _ in range(2000)]
    assert np.histogram(ratios, np.arange(-30, 61, 5))[0].min() > 10
    assert np.median(ratios) < 10


def drawn_after(step, count):
    """Shots of white noise on the ramp, each after another draw of a step."""
    for seed in range(count):
        step(rng := Chance(seed), shot := Shot(RAMP, 0.05 * rng.white(RAMP.shape)))
        yield shot


@pytest.mark.parametrize(
    "step",
    [levels.curved, levels.toned, levels.uneven, levels.outlined, spectra.through_filter, spectra.resampled],
    ids=name,
)
def test_a_step_keeps_the_truth_apart_and_says_what_it_did(step):
    for shot in drawn_after(step, 12):
        np.testing.assert_allclose(shot.noisy, shot.clean + shot.noise, atol=1e-4 * np.abs(shot.noisy).max())
        assert abs(shot.noise.mean()) < 0.15 * shot.noise.std()
        assert shot.coloured or neighbours(shot.noise) < 0.04
        assert shot.coloured or shot.follows_intensity or shot.follows_position


def test_curves_rise_and_fall():
    ratios = [
        one.noise[..., -40:].std() / one.noise[..., :40].std() for one in drawn_after(levels.curved, 60)
    ]
    assert min(ratios) < 0.5
    assert max(ratios) > 2


def test_some_spectra_linger_along_one_axis():
    far = [
        [np.mean(one.noise * np.roll(one.noise, 12, axis)) / one.noise.var() for axis in (1, 2)]
        for one in drawn_after(spectra.through_filter, 150)
    ]
    assert any(down > 0.1 > 5 * abs(along) for down, along in far)
    assert any(along > 0.1 > 5 * abs(down) for down, along in far)


@pytest.mark.parametrize("seed", range(5))
def test_a_cameras_noise_is_correlated_and_its_picture_has_eight_bits(seed):
    shot = camera(Chance(seed), np.repeat(0.2 + RAMP / 2, 3, axis=0))
    assert neighbours(shot.noise) > 0.05
    np.testing.assert_allclose(255 * shot.noisy, np.round(255 * shot.noisy), atol=1e-3)
    assert np.std(shot.noisy - shot.clean) == pytest.approx(shot.noise.std(), rel=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_recording_keeps_the_truth_apart(seed):
    rng = Chance(seed)
    clipped, spoilt, holed = (noises.weak_white(rng, RAMP) for _ in range(3))
    noise = clipped.noise.copy()
    recording.clip(rng, clipped)
    np.testing.assert_array_equal(clipped.noise, noise)
    piles = [np.mean(clipped.noisy == end) > 1e-3 for end in (clipped.noisy.min(), clipped.noisy.max())]
    assert list(clipped.clipped) == piles
    recording.contaminate(rng, spoilt)
    assert np.mean(spoilt.noisy != spoilt.clean + spoilt.noise) == pytest.approx(spoilt.lone[0], rel=0.01)
    recording.lose(rng, holed)
    np.testing.assert_allclose(holed.noisy[holed.valid], (holed.clean + holed.noise)[holed.valid], atol=1e-5)


def test_an_example_holds_the_noises_own_variances():
    shot = noises.white(rng := Chance(0), RAMP)
    spectra.through_filter(rng, shot)
    (example,) = examples.examples(rng, shot)
    view = examples.view_of((160, 160))
    blocks = shot.noise.ravel()[view.starts[:, None] + view.offsets].reshape(-1, 16, 16)
    np.testing.assert_allclose(
        np.ptp(np.sort(example.variances) - np.log(np.sort(np.mean(blocks**2, axis=(1, 2))))), 0, atol=1e-3
    )
    power = np.mean(dctn(blocks, axes=(1, 2), norm="ortho") ** 2, axis=0)
    assert np.exp(example.spectrum[3]) == pytest.approx(power[0, 4:8].mean() / power.mean(), rel=1e-3)
    assert not Predictions(*example.predictions).curve


@pytest.mark.parametrize(
    "shape", [shape for some in examples.SHAPES.values() for shape in some if np.prod(shape) < 2e4], ids=str
)
def test_examples_are_finite_and_seeded(shape):
    first, second = (examples.batch(3, shape, 40, LIBRARY) for _ in range(2))
    assert all(np.isfinite(part).all() for part in first[:-1])
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_every_verdict_is_simulated_both_ways():
    predictions = examples.batch(0, (40, 48), 500, LIBRARY).predictions[
        :, : Predictions._fields.index("log_share")
    ]
    assert predictions.any(axis=0).all()
    assert not predictions.all(axis=0).any()
    assert {len(simulate(Chance(seed), (20, 20), LIBRARY).clean) for seed in range(40)} == {1, 3}


def held_out_losses():
    from tools.noise_training.training import train

    return [loss for _, loss in train(1, {(1, 256): examples.batch(0, (1, 256), 600, LIBRARY)}, 300, 0, 30)]


def test_a_little_training_lowers_the_loss_on_other_examples():
    first, *_, last = with_jax(held_out_losses)
    assert last < 0.7 * first
