"""`reconstruct` with a stated weight, and with many right-hand sides."""

import cvxpy as cp
import numpy as np
import pytest

import pocs_fast as pf

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 60))
CLEAN = RNG.normal(0, 2, (3, 4)).repeat(15, axis=1)
Y = RNG.normal(CLEAN @ A.T, 0.3)


@pytest.mark.parametrize("sigma", [0, 0.5, np.linspace(0.2, 1, 40)], ids=["none", "one", "each"])
def test_a_weight_gives_cvxpys_minimiser(sigma):
    x, scale = cp.Variable(60), sigma if np.any(sigma) else 1
    cp.Problem(cp.Minimize(cp.sum_squares((A @ x - Y[0]) / scale) / 2 + 3 * cp.tv(x))).solve("CLARABEL")
    result, info = pf.reconstruct(A, Y[0], weight=3, sigma=sigma, full_output=True)
    assert pf.snr(x.value, result) > 60
    assert info.weight == pytest.approx(3)


@pytest.mark.parametrize("sigma", [0.3, "auto"])
def test_the_reported_weight_gives_the_result_again(sigma):
    result, info = pf.reconstruct(A, Y[0], sigma=sigma, full_output=True)
    again = pf.reconstruct(A, Y[0], weight=info.weight, sigma=0 if sigma == "auto" else sigma)
    assert pf.snr(result, again) > 45


def test_many_right_hand_sides_are_a_loop():
    weights = [1.0, 3.0, 9.0]
    looped = [pf.reconstruct(A, y, weight=weight) for y, weight in zip(Y, weights, strict=True)]
    result, info = pf.reconstruct(A, Y, weight=weights, axes=-1, full_output=True)
    np.testing.assert_allclose(result, looped)
    np.testing.assert_allclose(pf.reconstruct(A, Y.T, weight=weights, axes=0), result.T)
    np.testing.assert_allclose(info.weight, weights)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weight": -1}, "weight"),
        ({"weight": [1, 2], "axes": -1}, "weight has shape"),
        ({"axes": 2}, "axes must name"),
        ({"weight": 1, "cost": "auto", "axes": -1}, "each cost"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        pf.reconstruct(A, Y if "axes" in options else Y[0], **options)
