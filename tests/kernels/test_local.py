import numpy as np
import pytest
from scipy import ndimage

from pocs_fast import _kernels
from pocs_fast.denoising._neighbours import ranks
from tests.kernels.test_filters import planar
from tests.support import sweep


def test_confine_matches_scipy_at_every_length(build, dtype, rng):
    for shape in [*sweep(), (2, 513), (2, 1026)]:
        x, w = (planar(part) for part in rng.standard_normal((2, *shape)).astype(dtype))
        w *= 3
        expected = w.clip(ndimage.minimum_filter(x, 5), ndimage.maximum_filter(x, 5))
        _kernels.local.confine(x, w, 2)
        np.testing.assert_array_equal(w, expected)


@pytest.mark.parametrize("third", [False, True])
def test_ranks_match_scipy_at_every_length(build, dtype, third, rng):
    for shape in [*((1, n) for n in range(5, 41)), *((3, n) for n in range(2, 41)), (90, 200)]:
        x, ring = rng.standard_normal(shape).astype(dtype), np.arange(9).reshape(min(shape[0], 3), -1) != 4
        mode = "reflect" if third else "mirror"
        low, high = (
            ndimage.rank_filter(x, rank, footprint=ring, mode=mode) for rank in (1 + third, 6 - third)
        )
        excess, spread = ranks(x[None], min(shape[0], 2), 2, third)
        np.testing.assert_array_equal(excess[0], x - x.clip(low, high))
        np.testing.assert_array_equal(spread[0], high - low)
