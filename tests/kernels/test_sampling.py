import numpy as np
import pytest

from pocs_fast import _kernels
from tests.support import sweep


def test_leans_match_numpy_at_every_length(build, dtype, rng):
    for shape in sweep():
        sides, corners = (1, 1, *shape)[-3:], np.array([[0, 1, 2], [2, 0, 1]], np.intp)
        x, weights = rng.random((2, *np.add(sides, 2))).astype(dtype)[..., ::-1], rng.random((2, 3, 40))
        boxes = [
            x[:, *map(slice, corner, corner + sides)].astype(float) - x[0, 0, 1, 2] for corner in corners
        ]
        expected = [
            sum(
                np.sum(box.swapaxes(a + 1, -1) * w[a, : sides[a]])
                for box, w in zip(boxes, weights, strict=True)
            )
            for a in range(3)
        ]
        assert _kernels.sampling.leans(x, corners, sides, weights) == pytest.approx(expected, abs=1e-9)
    assert _kernels.sampling.leans(0 * x, corners, sides, weights) is None


def test_a_patch_varies_if_any_channel_does(dtype):
    patches = np.ones((2, 2, 1, 3, 4), dtype)
    patches[0, 0, 0, 0, 1] = 2
    assert not _kernels.sampling.all_vary(patches)
    patches[1, 1, 0, 2, 3] = 2
    assert _kernels.sampling.all_vary(patches)


def test_a_grid_is_found_only_where_there_is_one(dtype, rng):
    levels = np.sort(rng.integers(0, 300, 200))
    assert _kernels.sampling.grid_step((7 + levels / 255).astype(dtype)) == pytest.approx(1 / 255, rel=1e-4)
    for others in (np.sqrt(levels), np.sort(rng.random(200)), [1, 1, 2]):
        assert _kernels.sampling.grid_step(np.array(others, dtype)) == 0


@pytest.mark.parametrize("side", [1, 3, 4])
def test_gradients_match_numpy_at_every_length(build, dtype, side, rng):
    for n in range(side, 41):
        x, sigmas = rng.random((2, 3, 2, 5, n)).astype(dtype), np.array([2, 0.5])
        means = x[..., :4, : n // side * side].reshape(2, 3, 2, 2, 2, -1, side).mean((4, 6), float)
        steps = np.concatenate([np.diff(means, axis=a).reshape(2, 3, -1) for a in (2, 3, 4)], -1)
        _kernels.sampling.gradients(x, (1, 2, side), sigmas, out := np.empty((2, steps[0].size)), 2)
        np.testing.assert_allclose(out, steps.reshape(2, -1) / sigmas[:, None], atol=1e-4)


def test_roughness_matches_numpy_at_every_length(build, dtype, rng):
    for shape in sweep():
        sides = (1, 1, *shape)[-3:]
        boxes = (rng.normal(size=(3, 2, *sides)) * rng.uniform(1, 9, (3, 2, 1, 1, 1))).round().astype(dtype)
        boxes[rng.random(boxes.shape) < 0.05], boxes[0, 0] = np.nan, 7
        counted, found = np.indices(sides).reshape(3, -1) < np.subtract(sides, 2)[:, None], np.empty(2)
        _kernels.sampling.roughness(boxes.reshape(3, 2, -1), sides, counted.astype(dtype), found)
        for frame, ours in zip(boxes.swapaxes(0, 1), found, strict=True):
            roots = [
                np.concatenate([np.abs(np.diff(box, 2, a)).ravel() for a in range(3)]) ** 0.5 for box in frame
            ]
            roots = [one[one > 0] for one in roots if (one > 0).any()]
            inverse = (
                np.average([one.mean() ** -4 for one in roots], weights=list(map(len, roots)))
                if roots
                else np.nan
            )
            assert ours == pytest.approx(-np.log(inverse) / 2, abs=1e-4, nan_ok=True)


def test_small_statistics_match_numpy_at_every_length(build, dtype, rng):
    for n in range(1, 41):
        x = (1e3 + rng.integers(0, 30, (2, 3, 2, 2 * n))).astype(dtype)[:, ::-1, :, ::2]
        assert _kernels.sampling.deviation(x) == pytest.approx(x.std(dtype=float))
        levels = np.unique(x[0, 0, 0])
        half = len(levels) // 2
        first = (levels[half:] - levels[: len(levels) - half]).argmin()
        assert _kernels.sampling.densest_half(x[0, 0, 0]) == (levels[first], levels[first + half])
        values, weights = rng.random((2, n), np.float32)
        expected = np.average(values < 0.4, weights=weights)
        assert _kernels.sampling.share_below(values, weights, 0.4) == pytest.approx(expected, abs=1e-6)
