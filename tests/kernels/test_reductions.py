import numpy as np
import pytest

from pocs_fast import _kernels


def test_range_matches_numpy(build, dtype, rng):
    for n in [*range(1, 41), 64, 65, 40000]:
        x = rng.standard_normal(n).astype(dtype)
        assert _kernels.reductions.value_range(x, 2) == (x.min(), x.max())


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_range_finds_a_bad_sample_anywhere(build, dtype, bad):
    for n, at in [
        *((size, i) for size in range(1, 41) for i in (0, size // 2, size - 1)),
        (40000, 39999),
        (40000, 16384),
    ]:
        x = np.ones(n, dtype)
        x[at] = bad
        assert np.isnan(_kernels.reductions.value_range(x, 2)).all()
