import numpy as np
import pytest
from scipy import ndimage

from pocs_fast._frames.holes import extend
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
        result = extend(np.where(valid, x, np.nan), valid, reach, 2)
        close(result, np.array([naive(*pair, reach) for pair in zip(x, valid, strict=True)]))
