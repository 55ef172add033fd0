import numpy as np
import pytest
from scipy import ndimage

from pocs_fast import _kernels
from pocs_fast._frames.sampling import Orientation
from tests.kernels.test_noise_maps import SHAPES, batch_of, local_mean
from tests.support import close

UPRIGHT = Orientation()


def draw(data, axes=2, orientation=UPRIGHT, count=1, threads=2, **terms):
    probes = np.empty((count, *data.shape), data.dtype)
    return probes, _kernels.probes.draw(data, probes, axes, orientation, 0, (0.1, 0.1), threads, **terms)


@pytest.mark.parametrize("skew", [0, -0.3, 0.05, 0.8])
def test_draws_are_white_and_have_the_skewness_asked_for(skew, rng):
    (first, second), (size, *_) = draw(rng.random((1, 1, 700, 600)), count=2, skew=skew)
    assert [np.mean(first**k) for k in (1, 2, 3)] == pytest.approx([0, 1, 10 * skew], rel=0.05, abs=0.01)
    assert size == pytest.approx(1, abs=0.02)
    for other in (second, np.roll(first, 1, -1), np.roll(first, 2, -1), np.roll(first, 1, -2)):
        assert abs(np.mean(first * other)) < 0.01


def test_a_probe_turns_with_the_data(rng):
    data, pose = rng.random((2, 4, 9, 30)), Orientation((2, 0, 1), (1,))
    upright = draw(np.ascontiguousarray(pose.posed(data)), 3)[0]
    np.testing.assert_array_equal(pose.posed(draw(data, 3, pose)[0]), upright)


def test_maps_and_twin_maps_match_numpy_at_every_length(build, dtype, rng):
    for shape in (shape for shape in SHAPES if shape[-1] > 1):
        data, noise_map, shares, events = batch_of(rng, shape, dtype, 4)
        (probe,), (size, mean, *_) = draw(data, len(shape), noise_map=noise_map, shares=shares)
        close(size * np.abs(probe), noise_map * shares**0.5, 30)
        assert mean == pytest.approx(noise_map.mean(), rel=1e-5)
        twins = np.empty((1, *data.shape), dtype)
        (probe,), (size, _, skew, *_) = draw(
            data, len(shape), noise_map=noise_map, events=events, perturbed_maps=twins
        )
        expected = np.maximum(noise_map**2 + 0.1 * events * local_mean(size * probe, len(shape)), 0)
        close(twins[0] ** 2, expected, 1000)
        assert skew == pytest.approx(np.sum(events * noise_map) / np.sum(noise_map**2), rel=1e-5)


def test_flat_places_have_no_noise(build, dtype, rng):
    data = (rng.random((2, 1, 40, 600)) < 0.1).astype(dtype)
    low, high = (
        f(data, (1, 1, 3, 3), mode="nearest") for f in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    np.testing.assert_array_equal(draw(data)[0][0] == 0, low == high)


def test_threads_and_builds_give_the_same_bits(build, use_build, rng):
    data, noise_map, events = batch_of(rng, (70, 530), np.float32, 3)
    found = draw(data, threads=3, noise_map=noise_map, events=events)
    use_build("baseline")
    np.testing.assert_equal(found, draw(data, threads=1, noise_map=noise_map, events=events))
