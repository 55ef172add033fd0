import warnings

import cvxpy as cp
import numpy as np
import pytest

import pocs_fast as pf
from tests.costs.zoo import CASES, LATER, Hinge


@pytest.fixture(params=CASES | LATER)
def case(request):
    return (CASES | LATER)[request.param]


def half_square(x):
    return np.sum(np.abs(x.astype(np.result_type(x, np.float64))) ** 2) / 2


def early_and_late(call):
    """(result, info) when cut short, and when converged."""
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        yield from (call(max_iter=n, full_output=True) for n in (1, 2, 7))
    yield call(full_output=True)


def test_value(case, dtype):
    x = case.data(dtype=dtype)
    assert case.cost(x) == pytest.approx(case.value(x), rel=100 * float(np.finfo(dtype).eps))


def test_the_subgradient_supports_the_cost(case):
    for x in (case.data(), case.data().round()):
        slope = case.cost.subgradient(x)
        for seed, size in enumerate([1e-4, -1e-4, 1e-2, 1, 10]):
            move = size * case.data(1 + seed // 2)
            assert case.value(x + move) >= case.value(x) + np.vdot(slope, move).real - 1e-10


@pytest.mark.parametrize("weight", [0.3, 3])
def test_prox(case, weight):
    x = case.data(dtype=np.float32)  # exact in both precisions
    wide = x.astype(np.result_type(x, np.float64))
    expected, least = case.optimum(lambda w, f: (cp.sum_squares(w - wide.ravel()) / 2 + weight * f, []))
    if isinstance(case.cost, Hinge):
        np.testing.assert_allclose(case.cost.prox(wide, weight), expected, atol=1e-4)
        return
    np.testing.assert_allclose(case.cost.prox(wide, weight, tol=1e-9), expected, atol=3e-4)
    for data in (x, wide):
        for w, info in early_and_late(lambda data=data, **options: case.cost.prox(data, weight, **options)):
            objective = half_square(w - wide) + weight * case.value(w)
            assert info.gap >= objective - least - 1e-8 * least
        assert info.converged
        assert info.gap <= 1.0001e-4 * objective


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_ball(case, share):
    x = case.data()
    radius = share * case.value(x)
    expected, least = case.optimum(lambda w, f: (cp.sum_squares(w - x.ravel()) / 2, [f <= radius]))
    np.testing.assert_allclose(case.cost.project_ball(x, radius, tol=1e-8), expected, atol=1e-3)
    for w, info in early_and_late(lambda **options: case.cost.project_ball(x, radius, **options)):
        assert info.gap == np.inf or case.value(w) <= radius * (1 + 1e-12)
        assert info.gap >= half_square(w - x) - least * (1 + 1e-7)
    assert info.gap <= 1.0001e-4 * half_square(w - x)


@pytest.mark.parametrize(("height", "alpha"), [(0, 1), (0.5, 0.3), (-2, 2)])
def test_epigraph(case, height, alpha):
    x, top = case.data(), cp.Variable()
    expected, least = case.optimum(
        lambda w, f: ((cp.sum_squares(w - x.ravel()) + (top - height) ** 2) / 2, [top >= alpha * f])
    )
    w, t = case.cost.project_epigraph(x, height, alpha=alpha, tol=1e-9)
    np.testing.assert_allclose(np.append(w, t), np.append(expected, top.value), atol=2e-3)
    for (w, t), info in early_and_late(
        lambda **options: case.cost.project_epigraph(x, height, alpha=alpha, **options)
    ):
        assert t >= alpha * case.value(w) - 1e-10
        assert info.gap >= half_square(w - x) + (t - height) ** 2 / 2 - least * (1 + 1e-7)
    assert info.converged
