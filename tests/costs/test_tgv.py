import cvxpy as cp
import numpy as np
import pytest

import pocs_fast as pf
from pocs_fast._core.layout import Layout
from tests.costs.test_against_cvxpy import early_and_late, half_square
from tests.costs.zoo import TGVS, Case, tv_twin


@pytest.fixture(params=TGVS)
def case(request):
    return TGVS[request.param]


def test_the_value_and_a_subgradient(case):
    x = case.data()
    value, slope = case.value(x), case.cost.subgradient(x)
    assert case.cost(x) == pytest.approx(value, rel=1e-6)
    assert np.vdot(slope, x).real == pytest.approx(value, rel=1e-6)
    assert np.vdot(slope, other := case.data(1)).real <= case.value(other) + 1e-9


@pytest.mark.parametrize("weight", [0.3, 3])
def test_the_prox_and_its_certificate(case, weight):
    x = case.data(dtype=np.float32)
    wide = x.astype(np.result_type(x, np.float64))
    expected, least = case.optimum(lambda w, f: (cp.sum_squares(w - wide.ravel()) / 2 + weight * f, []))
    np.testing.assert_allclose(case.cost.prox(wide, weight, tol=1e-8), expected, atol=1e-3)
    for w, info in early_and_late(lambda **options: case.cost.prox(x, weight, **options)):
        objective = half_square(w - wide) + weight * case.value(w)
        assert info.gap >= objective - least - 3e-7 * least
    assert info.gap <= 1.001e-4 * objective


def test_the_ball_and_the_epigraph(case):
    x, top = case.data(), cp.Variable()
    radius = 0.4 * case.value(x)
    expected = case.optimum(lambda w, f: (cp.sum_squares(w - x.ravel()), [f <= radius]))[0]
    np.testing.assert_allclose(w := case.cost.project_ball(x, radius, tol=1e-7), expected, atol=3e-3)
    assert case.value(w) <= radius * (1 + 1e-8)
    expected = case.optimum(lambda w, f: (cp.sum_squares(w - x.ravel()) + top**2, [top >= 0.3 * f]))[0]
    np.testing.assert_allclose(case.cost.project_epigraph(x, alpha=0.3, tol=1e-7)[0], expected, atol=3e-3)


def test_a_sum():
    own, plane = TGVS["tgv 2-D"], tv_twin((5, 6))
    case = Case(own.cost + 0.3 * pf.TV(), (5, 6), lambda w: own.twin(w) + 0.3 * plane(w))
    x = case.data()
    expected = case.optimum(lambda w, f: (cp.sum_squares(w - x.ravel()) / 2 + 0.5 * f, []))[0]
    np.testing.assert_allclose(case.cost.prox(x, 0.5, tol=1e-7), expected, atol=3e-3)


def test_ramps_cost_nothing_and_are_kept():
    ramp = np.add.outer(3 * np.arange(20.0), -2 * np.arange(33)) + 1000
    assert pf.TGV()(ramp) < 1e-8
    np.testing.assert_allclose(pf.TGV().project_ball(ramp + np.eye(20, 33), 0), ramp, atol=0.3)
    np.testing.assert_allclose(pf.TGV().prox(ramp, 5), ramp, atol=1e-3)


def test_rows_of_every_length_are_treated_as_columns_are(build, dtype, rng):
    for shape in [*((n % 5 + 2, n) for n in range(2, 41)), (3, 4, 17)]:
        x = rng.standard_normal(shape).astype(dtype)
        np.testing.assert_allclose(pf.TGV(0.7).prox(x, 0.2), pf.TGV(0.7).prox(x.T, 0.2).T, atol=1e-3)


@pytest.mark.parametrize("cost", [pf.TGV(0.45), pf.TV(isotropic=True)], ids=repr)
def test_a_few_fixed_iterations_come_near_the_prox(build, dtype, cost, rng):
    x, layout = rng.normal(np.tri(40, 50), 0.2).astype(dtype), Layout.of((40, 50), None)
    found = cost._make_iterate(layout)(layout.planar(x)[None], 0.2, 16, None, 1).reshape(x.shape)
    assert pf.snr(x - cost.prox(x, 0.2), x - found) > 20


@pytest.mark.parametrize("shape", [(90, 70), (20, 17, 30)])
def test_threads_change_no_bit(shape, rng):
    x = rng.standard_normal(shape).astype(np.float32)
    np.testing.assert_array_equal(*[pf.TGV().prox(x, 0.4, tol=1e-2, threads=n) for n in (1, 3)])
