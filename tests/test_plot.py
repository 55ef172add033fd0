import numpy as np
import pytest
from matplotlib.figure import Figure

import pocs_fast as pf
from bench.data import noisy
from pocs_fast import plot
from tests.support import camera


@pytest.mark.parametrize("shape", [(20, 30), (20, 30, 3), (5, 20, 30)])
def test_compare_shows_the_residual(shape, rng):
    before, after = rng.random((2, *shape))
    shown = plot.compare(before, after, figure=Figure()).axes[2].images[0].get_array()
    residual = before - after
    np.testing.assert_allclose(
        shown, residual if len(shape) == 2 else residual[2] if shape[0] == 5 else residual.mean(-1)
    )


def test_compare_draws_signals_as_lines():
    axes = plot.compare(np.uint8([1, 2, 3]), np.uint8([2, 2, 2]), figure=Figure()).axes
    np.testing.assert_array_equal(axes[2].lines[0].get_ydata(), [-1, 0, 1])


@pytest.mark.parametrize("method", ["hyperplanes", "exact"])
def test_convergence_estimates_the_true_error(method):
    result, info = pf.denoise(noisy(camera(4), 20), method=method, full_output=True)
    distance, nrmse, cost, risk = (
        ax.lines[0].get_ydata() for ax in plot.convergence(info, figure=Figure()).axes
    )
    assert distance[0] == 0
    assert cost[risk.argmin()] == 1
    assert nrmse.min() == pytest.approx(pf.nrmse(camera(4), result), rel=0.15)
