import numpy as np
from scipy import ndimage

from pocs_fast import _kernels
from tests.kernels.test_filters import planar
from tests.support import close, sweep


def naive(x, limit):
    """Label a grid twice as fine, whose points between the samples say which are joined."""
    samples, grid = (slice(None, None, 2),) * 3, np.zeros([2 * n - 1 for n in x.shape], bool)
    grid[samples] = True
    for axis in range(3):
        grid[*samples[:axis], 1::2, *samples[axis + 1 :]] = np.abs(np.diff(x, axis=axis)) <= limit
    labels = ndimage.label(grid)[0][samples].ravel() - 1
    return (np.bincount(labels, x.ravel()) / np.bincount(labels))[labels]


def test_regions_match_scipy_at_every_length(dtype, rng):
    for shape in [*sweep(), (90, 200), (9, 20, 30)]:
        x = np.stack([planar(rng.random(shape).astype(dtype)) for _ in range(2)])
        out = np.empty(x.size, dtype)
        assert _kernels.plateaus.level(x, 0.25, x.size, out)
        close(out, np.concatenate([naive(channel, 0.25) for channel in x]))


def test_too_many_runs_are_given_up(rng):
    x = rng.random((1, 1, 30, 30))
    assert not _kernels.plateaus.level(x, 0.01, 100, np.empty(x.size))
