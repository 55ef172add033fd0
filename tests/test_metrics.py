import math

import numpy as np
import pytest

import pocs_fast as pf


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_known_values_at_any_scale(scale):
    reference, x = scale * np.array([3.0, 4.0]), scale * np.array([3.0, 4.5])
    assert pf.snr(reference, x) == pytest.approx(20)
    assert pf.nrmse(reference, x) == pytest.approx(0.1)
    assert pf.ntv(reference, x) == pytest.approx(1.5)


def test_unsigned_and_complex_data():
    assert pf.nrmse(np.uint8([200]), np.uint8([100])) == 0.5
    assert pf.nrmse([3 + 4j], [3]) == pytest.approx(0.8)


def test_limits():
    assert pf.snr([1, 2], [1, 2]) == math.inf
    assert pf.snr([0, 0], [1, 2]) == -math.inf
    assert pf.ntv([1, 1], [2, 2]) == 1


@pytest.mark.parametrize("metric", [pf.snr, pf.nrmse, pf.ntv])
def test_shapes_must_match(metric):
    with pytest.raises(ValueError, match="shape"):
        metric([1, 2], [[1, 2]])
