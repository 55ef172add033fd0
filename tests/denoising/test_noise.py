import numpy as np
import pytest

import pocs_fast as pf
from bench.data import noisy
from tests.support import balls, camera


@pytest.mark.parametrize("sigma", [5, 25])
@pytest.mark.parametrize(
    "clean", [camera(), camera().ravel()[:30000], balls(64), camera()[:3], camera()[:, :5]]
)
def test_white_noise_is_measured(clean, sigma):
    assert pf.estimate_noise(noisy(clean, sigma)).sigma == pytest.approx(sigma, rel=0.1)


def test_each_channel_has_its_own_level():
    noise = pf.estimate_noise(np.dstack([noisy(camera(2), s, s) for s in (6, 30)]), channel_axis=-1)
    assert [channel.sigma for channel in noise.channels] == pytest.approx((6, 30), rel=0.07)
    assert noise.sigma == pytest.approx(np.sqrt((36 + 900) / 2), rel=0.07)
