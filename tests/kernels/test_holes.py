import numpy as np
import pytest
from scipy import ndimage

from pocs_fast import _kernels
from pocs_fast._core.tiling import whole
from pocs_fast._frames.holes import extended, interpolated
from tests.kernels.test_filters import planar
from tests.support import close, sweep


def naive(x, valid, reach):
    x, valid = np.where(valid, x, 0).astype(float), valid.copy()
    for layer in range(max(reach)):
        taps = [[0.5, 1, 0.5] if layer < depth else [1] for depth in reach]
        kernel = np.einsum("i,j,k", *taps)
        total, weight = (ndimage.convolve(one, kernel, mode="constant") for one in (x, valid.astype(float)))
        front = ~valid & (weight > 0)
        x[front], valid[front] = total[front] / weight[front], True
    return x


@pytest.mark.parametrize("reach", [(0, 0, 5), (0, 3, 3), (1, 4, 2)])
def test_holes_close_layer_by_layer_at_every_length(dtype, reach, rng):
    for shape in [*sweep(), (200, 300)]:
        x = np.stack([planar(rng.standard_normal(shape).astype(dtype))] * 2)
        valid = rng.random(x.shape) < rng.choice([0, 0.02, 0.5, 1])
        result = extended(np.where(valid, x, np.nan)[None], valid[None], whole(x.shape[1:]), reach, 2)[0]
        close(result, np.array([naive(*pair, reach) for pair in zip(x, valid, strict=True)]))


@pytest.mark.parametrize("side", [3, 12, 40])
def test_a_box_is_extended_as_the_whole_array_is(side, rng):
    x, valid = rng.standard_normal((1, 1, 1, 90, 90)), np.ones((1, 1, 1, 90, 90), bool)
    valid[..., 29 : 29 + side, 58 : 58 + side] = False
    box = np.s_[0:1, 30:60, 30:60]
    expected = extended(x, valid, whole((1, 90, 90)), (0, 9, 9), 1)[:, :, *box]
    np.testing.assert_array_equal(extended(x, valid, box, (0, 9, 9), 1), expected)


def diffused(x, valid):
    known, axes = np.where(valid, x, 0), [a for a in range(3) if x.shape[a] > 1]
    if valid.all():
        return known
    sums, counts = known, 1.0 * valid
    for axis in axes:
        sums, counts = (np.add.reduceat(a, np.arange(0, x.shape[axis], 2), axis) for a in (sums, counts))
    guess = diffused(sums / np.maximum(counts, 1), counts > 0)
    guess = np.where(valid, known, guess[np.ix_(*(np.arange(n) // 2 for n in x.shape))])
    for _ in range(16):
        guess = np.where(valid, known, guess + 0.45 / (3 - axes[0]) * ndimage.laplace(guess, mode="nearest"))
    return guess


def test_holes_are_interpolated_from_coarse_grids_at_every_length(dtype, rng):
    for shape in [*sweep(), (200, 300)]:
        x = planar(rng.standard_normal(shape).astype(dtype))
        valid = rng.random(x.shape) < rng.choice([0.02, 0.5, 0.98])
        valid.flat[rng.integers(valid.size)] = True
        result = interpolated(np.where(valid, x, np.nan)[None, None], valid[None, None], 2)
        close(result[0, 0], diffused(x.astype(float), valid))


def test_the_range_of_the_valid_samples(build, dtype, rng):
    for n in [*range(1, 41), 9000]:
        x, valid = rng.standard_normal(n).astype(dtype), np.append(True, rng.random(n - 1) < 0.7)
        x[~valid] = np.nan
        found = _kernels.reductions.valid_range(x, valid.view(np.uint8), x[0], 2)
        assert found == (np.nanmin(x), np.nanmax(x))
        x[np.flatnonzero(valid)[-1]] = np.inf
        assert np.isnan(_kernels.reductions.valid_range(x, valid.view(np.uint8), x[0], 2)).all()
