import numpy as np
import pytest

from pocs_fast import _kernels

LINE, PARABOLA, TABLE = 1, 2, 3


def curves(x, variances):
    return _kernels.curves.Curves(x, np.log(variances), np.arange(len(x)) % 2 == 0)


def test_losses_match_numpy_at_every_length_and_with_ties(rng):
    for n in [*range(1, 41), 3000]:
        errors = rng.normal(0, 2, n).round(n % 3)
        centred = errors - np.sort(errors)[n // 2]
        assert _kernels.curves.loss(errors) == pytest.approx(np.abs(errors).clip(0, 3).sum())
        assert _kernels.curves.flat_loss(errors) == pytest.approx(np.abs(centred).clip(0, 3).sum())


def test_a_table_matches_numpy_but_goes_on_rising(rng):
    for n in range(1, 15):
        knots, values, x = np.sort(rng.random(n)), rng.random(n), rng.uniform(-0.5, 1.5, 200)
        rise = max(np.diff(values)[-1] / np.diff(knots)[-1], 0) if n > 1 else 0
        expected = np.interp(x, knots, values) + rise * np.maximum(x - knots[-1], 0)
        np.testing.assert_allclose(_kernels.curves.table_at(knots, values, x), expected)


@pytest.mark.parametrize("degree", [LINE, PARABOLA])
def test_a_fit_matches_weighted_least_squares_on_the_bands(degree, rng):
    x = np.linspace(0, 1, 1200)  # evenly spread, so each of the twelve bands has a hundred blocks
    variances = (1 + 2 * x + 3 * x**2) * rng.lognormal(0, 0.3, len(x))
    fit = curves(x, variances)
    (centres, medians, _), _ = fit.fitted(TABLE)
    np.testing.assert_allclose(centres, np.median(x.reshape(12, -1), 1))
    np.testing.assert_allclose(np.log(medians), np.median(np.log(variances).reshape(12, -1), 1))
    assert fit.bands() == (12, pytest.approx(np.ptp(np.log(medians))))
    expected = medians
    for _ in range(2):
        expected = np.polyval(np.polyfit(centres, medians, degree, w=1 / expected), centres)
    (knots, values, straight), _ = fit.fitted(degree)
    np.testing.assert_allclose(_kernels.curves.table_at(knots, values, centres), expected)
    assert straight == (degree == LINE)


def test_a_held_out_loss_is_that_of_each_half_on_the_others_fit(rng):
    for n in [*range(24, 65), 1000]:
        x = np.sort(rng.random(n))
        variances, expected = (1 + 4 * x) * rng.lognormal(0, 0.3, n), 0
        for half, other in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
            fit = curves(x[half].copy(), variances[half])
            if fit.bands()[0] <= TABLE:
                assert curves(x, variances).held_out(TABLE) is None
                break
            predicted = _kernels.curves.table_at(*fit.fitted(TABLE)[0][:2], x[other].copy())
            expected += np.abs(np.log(variances[other] / predicted)).sum()
        else:
            assert curves(x, variances).held_out(TABLE) == pytest.approx(expected)


def test_too_few_blocks_have_no_curve():
    for n in range(1, 8):
        fit = curves(np.arange(1.0, n + 1), np.arange(1.0, n + 1))
        assert fit.held_out(LINE) is None
        with pytest.raises(ValueError, match="too few bands"):
            fit.fitted(LINE)
