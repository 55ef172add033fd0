import numpy as np
import pytest
from scipy.signal import convolve, correlate

from pocs_fast import _kernels
from pocs_fast.costs._filter_bank import default_filters
from tests.support import close


@pytest.mark.parametrize("uneven", [False, True])
def test_a_step_and_the_cost_match_scipy_at_every_length(build, dtype, uneven, rng):
    for shape in [*((n, 43 - n) for n in range(3, 41)), (66, 513), (65, 514), (130, 5), (3, 1040)]:
        x, noise_map = rng.standard_normal((1, *shape)).astype(dtype), rng.random((1, *shape)).astype(dtype)
        bound, expected, cost = 0.3 * noise_map[0, :-2, :-2] if uneven else 0.3, x[0].astype(float), 0
        for kernel in default_filters(2):
            outputs = convolve(x[0].astype(float), kernel, "valid", "direct")
            expected -= correlate((0.2 * outputs).clip(-bound, bound), kernel, "full", "direct")
            cost += np.abs(outputs).sum()
        _kernels.dct_steps.step(x, 0.2, 0.3, noise_map if uneven else None, found := np.empty_like(x), 2)
        close(found[0], expected)
        assert _kernels.dct_steps.value(x, np.empty(1), 2) == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (9, 2)])
def test_an_image_that_no_filter_fits_stays(build, shape, rng):
    x = rng.standard_normal((2, *shape))
    _kernels.dct_steps.step(x, 0.2, 0.3, None, found := np.empty_like(x), 2)
    np.testing.assert_array_equal(found, x)
    assert _kernels.dct_steps.value(x, np.empty(2), 2) == 0
