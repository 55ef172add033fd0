import cvxpy as cp
import numpy as np
import pytest

import pocs_fast as pf
from tests.costs.zoo import CASES, Case, Peak, tv_twin


@pytest.mark.parametrize("relaxation", [0.5, 1, 1.7])
def test_pocs_finds_a_common_point(relaxation, dtype, rng):
    sets = [pf.Affine(rng.standard_normal((3, 30)), np.ones(3)), pf.Box(-1, 1), pf.Ball("tv", 9)]
    x, info = pf.pocs(
        sets, 3 * rng.standard_normal((5, 6)).astype(dtype), relaxation=relaxation, full_output=True
    )
    assert info.converged
    assert x.dtype == dtype
    assert all(one.contains(x, tol=1e-4) for one in sets)


def test_relaxation_speeds_a_shallow_angle():
    sets = [pf.Hyperplane([0, 1], 0), pf.Hyperplane([0.1, 1], 0)]
    plain, relaxed = (pf.pocs(sets, [9, 0], relaxation=r, full_output=True)[1].iterations for r in (1, 1.7))
    assert relaxed < plain / 3


def test_dykstra_finds_the_nearest_point(rng):
    x0, twin = 3 * rng.standard_normal((5, 6)), tv_twin((5, 6))
    sets = [pf.Ball("tv", 12), lambda x: x.clip(0, 1, out=x), pf.Halfspace(-np.ones((5, 6)), -20)]
    expected, _ = Case(None, (5, 6), twin).optimum(
        lambda w, f: (cp.sum_squares(w - x0.ravel()), [f <= 12, w >= 0, w <= 1, cp.sum(w) >= 20])
    )
    np.testing.assert_allclose(pf.pocs(sets, x0, nearest=True), expected, atol=1e-4)


def test_a_resting_dykstra_point_is_not_taken_for_disjoint_sets():
    found = pf.pocs([pf.Box(-1, 1), pf.Hyperplane([1, 1], 1)], [-49.0, 50.0], nearest=True)
    np.testing.assert_allclose(found, [0, 1], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"nearest": True}, {"relaxation": 1.5}])
@pytest.mark.parametrize("other", [pf.Box(2, 3), pf.Hyperplane([1, 1], 5)])
def test_sets_that_do_not_meet_are_reported(options, other):
    with pytest.warns(pf.ConvergenceWarning, match="do not meet"):
        _, info = pf.pocs([pf.Ball("l2", 1), other], [4.0, -1.0], full_output=True, **options)
    assert not info.converged


def test_the_papers_lasso():
    found, info = pf.minimize(pf.SquaredError([3.0, -0.5, 1.5]) + pf.L1(), np.zeros(3), full_output=True)
    np.testing.assert_allclose(found, [2, 0, 0.5], atol=1e-8)
    assert info.converged


@pytest.mark.parametrize(
    "name", ["tv 2-D", "fv 1-D", "tv + l1", "l1 dct complex", "user's", "user's with a prox"]
)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_minimize_agrees_with_cvxpy(name, scale):
    case = CASES[name]
    v = case.data()
    expected, _ = case.optimum(lambda w, f: (cp.sum_squares(w - v.ravel()) / 2 + f, []))
    np.testing.assert_allclose(
        pf.minimize(scale * (pf.SquaredError(v) + case.cost), 0 * v), expected, atol=1e-3
    )


class Regression(pf.Cost):
    """A residual norm plus an ℓ1 penalty, with no prox."""

    def __init__(self, a, y, power):
        self.a, self.y, self.power = a, y, power

    def __call__(self, x):
        return (np.abs(self.a @ x - self.y) ** self.power).sum() + np.abs(x).sum()

    def subgradient(self, x):
        misfit = self.a @ x - self.y
        return self.power * self.a.T @ (np.sign(misfit) * np.abs(misfit) ** (self.power - 1)) + np.sign(x)


@pytest.mark.parametrize(("n", "power", "level"), [(10, 1, 0), (40, 1, -1e3), (10, 2, -1e3), (40, 2, 0)])
def test_minimize_needs_only_a_value_and_a_subgradient(n, power, level, rng):
    cost = Regression(rng.standard_normal((2 * n, n)), rng.standard_normal(2 * n), power)
    _, least = Case(None, (n,), cp.norm1).optimum(
        lambda w, f: (cp.sum(cp.abs(cost.a @ w - cost.y) ** power) + f, [])
    )
    assert cost(pf.minimize(cost, np.ones(n), level=level)) == pytest.approx(least, rel=1e-7)


class Bowl(pf.Cost):
    def __call__(self, x):
        return (np.arange(1, 7) * x**2).sum()

    def subgradient(self, x):
        return 2 * np.arange(1, 7) * x


@pytest.mark.parametrize("cost", ["tv", "l1", "l2", "entropy", "fv", pf.SquaredError(2), Bowl(), Peak()])
def test_a_level_at_the_minimum_is_reached(cost, dtype):
    x = CASES["l1"].data(dtype=dtype)
    value = pf.Ball(cost, 1).cost
    assert value(pf.minimize(cost, x)) <= max(1e-8, 100 * np.finfo(dtype).eps) * value(x)
    assert value(pf.minimize(cost, 0 * x)) <= max(1e-8, 100 * np.finfo(dtype).eps) * value(x)


def test_a_level_above_the_minimum_is_reported():
    with pytest.warns(UserWarning, match="level=1 is above the minimum"):
        np.testing.assert_array_equal(pf.minimize("l1", [3.0], level=1), [0])


def test_an_unbounded_cost_is_reported():
    class Ramp(pf.Cost):
        __call__ = staticmethod(np.sum)
        subgradient = staticmethod(np.ones_like)

    with pytest.warns(UserWarning, match="level=0|bounded below") as caught:
        pf.minimize(Ramp(), [1.0, 2.0])
    assert caught[-1].category is pf.ConvergenceWarning


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: pf.pocs([], [1]), ValueError, "one or more"),
        (lambda: pf.pocs(pf.Box(0, 1), [1]), ValueError, "a list"),
        (lambda: pf.pocs([pf.L1()], [1]), TypeError, "pf.Ball"),
        (lambda: pf.pocs([np.sum], [1, 2]), ValueError, "returned shape"),
        (lambda: pf.pocs([np.abs], [1], relaxation=2), ValueError, "relaxation"),
        (lambda: pf.pocs([np.abs], [1], relaxation=1.5, nearest=True), ValueError, "relaxation"),
        (lambda: pf.minimize("l1", [1], level=2), ValueError, "level"),
        (lambda: pf.minimize("l1", [np.nan]), ValueError, "x0 holds NaN"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()
