"""Small inputs with known answers, each standing for a kind of fault."""

import os
import warnings

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import pocs_fast as pf
from bench.data import noisy
from pocs_fast.costs import _coarse
from pocs_fast.costs._l1 import select_threshold
from pocs_fast.costs._projection import Level
from tests.costs.zoo import Peak
from tests.support import balls, camera

STEP = np.array([0.0, 1.0])


@pytest.mark.parametrize(
    ("cost", "x", "weight", "expected"),
    [
        (pf.TV(), STEP, 0.2, [0.2, 0.8]),
        (pf.TV(), STEP, 0.5, [0.5, 0.5]),
        (pf.TV(), STEP, 1e30, [0.5, 0.5]),
        (pf.TV(), np.uint8([255, 0]), 25.5, [229.5, 25.5]),
        (pf.TV(), np.uint16([1000, 1001]), 0.2, [1000.2, 1000.8]),
        (pf.TV(), np.broadcast_to(STEP, 2), 0.2, [0.2, 0.8]),
        (pf.TV(), STEP.astype(">f8"), 0.2, [0.2, 0.8]),
        (pf.TV(), np.array([0.0, 9.0, 1.0])[::2], 0.2, [0.2, 0.8]),
        (pf.TV(), [[[0.0], [1.0]]], 0.2, [[[0.2], [0.8]]]),
        (pf.TV(spacing=[2.0]), STEP, 0.2, [0.1, 0.9]),
        (pf.TV(weights=[[0.5, 0.1]]), [2.0, 5.0, 4.0], 1.0, [2.5, 4.4, 4.1]),
        (pf.TV(isotropic=True, channel_axis=-1), [[0.0, 0.0], [3.0, 4.0]], 1.0, [[0.6, 0.8], [2.4, 3.2]]),
        (pf.TV(), [0, 3 + 4j], 1.0, [0.6 + 0.8j, 2.4 + 3.2j]),
        (0.2 * pf.TV() + 0.1 * pf.L1(), STEP, 1.0, [0.1, 0.7]),
        (0 * pf.TV(), STEP, 1.0, STEP),
        (pf.FilteredVariation(), STEP, 1.0, STEP),
    ],
)
def test_prox(cost, x, weight, expected):
    np.testing.assert_allclose(cost.prox(x, weight), expected, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("name", ["TV", "FilteredVariation", "L1", "L2", "Entropy"])
def test_degenerate_input(name):
    cost = getattr(pf, name)()
    copy = cost.prox(STEP, 0)
    assert copy is not STEP
    np.testing.assert_array_equal(copy, STEP)
    for x in (0.0, [0.0], np.zeros((1, 1)), np.zeros(9), np.zeros((6, 7))):
        np.testing.assert_array_equal(cost.prox(x, 1), np.asarray(x), strict=True)
        np.testing.assert_array_equal(cost.subgradient(x), np.asarray(x), strict=True)
    np.testing.assert_array_equal(cost.project_ball([0.1, 0.2], 1), [0.1, 0.2])


def test_projections():
    np.testing.assert_allclose(pf.TV().project_ball(STEP, 0.5), [0.25, 0.75])
    np.testing.assert_allclose(np.append(*pf.TV().project_epigraph([0.0, 3.0])), [1, 2, 1])
    np.testing.assert_allclose(np.append(*pf.L1().project_epigraph([3.0, -1.0])), [1.5, 0, 1.5])
    np.testing.assert_array_equal(np.append(*pf.L1().project_epigraph([3.0, -1.0], 9)), [3, -1, 9])
    for cost in (pf.L1(), pf.L2()):
        np.testing.assert_array_equal(np.append(*cost.project_epigraph([3.0, -1.0], -9)), [0, 0, 0])


@pytest.mark.parametrize("shape", [(20,), (6, 7)])
def test_a_ball_of_radius_zero_holds_the_minimisers(shape, rng):
    x = rng.random(shape)
    np.testing.assert_allclose(pf.TV().project_ball(x, 0), x.mean())
    for cost in (pf.L1(), pf.L2(), pf.Entropy()):
        np.testing.assert_allclose(cost.project_ball(x, 0), 0, atol=1e-12)


def test_no_overshoot_when_cut_short():
    x = np.ones((8, 8), np.float32)
    x[3, 4] = 0
    for isotropic in (False, True):
        with pytest.warns(pf.ConvergenceWarning, match=r"duality gap is .* above tol=0.0001"):
            w = pf.TV(isotropic).prox(x, 0.01, max_iter=3)
        assert 0 <= w.min() <= w.max() <= 1


@pytest.mark.parametrize("cost", [pf.TV(), pf.TV(True), pf.FilteredVariation()])
@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (1e25, 0), (1, 3000)])
def test_scale_and_offset_do_not_matter(cost, scale, offset):
    x = noisy(camera(16), 20)
    found = cost.prox(x * np.float32(scale) + offset, 10 * scale)
    np.testing.assert_allclose((found - offset) / np.float32(scale), cost.prox(x, 10), atol=0.3)


@pytest.mark.parametrize("cost", [pf.TV(), pf.TV(True)])
def test_extreme_weights(cost, dtype):
    x = noisy(camera(16), 20).astype(dtype)
    np.testing.assert_allclose(cost.prox(x, 1e-40), x)
    np.testing.assert_allclose(cost.prox(x, 1e9), x.mean(), rtol=1e-4)


def test_a_tolerance_below_rounding_warns():
    with pytest.warns(pf.ConvergenceWarning, match="use float64"):
        pf.TV().prox(noisy(camera(32), 20), 10, tol=1e-12)


@pytest.mark.parametrize(
    ("cost", "x"),
    [
        (pf.TV(), camera().ravel()),
        (pf.TV(), camera(2)),
        (pf.TV(True), balls(40)),
        (pf.TV(), camera(2).ravel()[:30000] * 1j),
        (pf.TV(True, channel_axis=0), camera(2).reshape(2, 128, 256)),
        (pf.FilteredVariation(), camera(3)),
        (pf.L1("dct"), camera(2)),
        (pf.Entropy() + pf.L2(), camera(2)),
    ],
)
def test_the_same_bits_for_any_thread_count(cost, x):
    x = noisy(x, 10)

    def results(threads):
        yield cost(x, threads=threads)
        yield cost.subgradient(x, threads=threads)
        yield cost.prox(x, 3, tol=1e-2, threads=threads)
        yield cost.project_ball(x, 0.9 * cost(x), tol=1e-2, threads=threads)

    for one, two, three in zip(results(1), results(2), results(3), strict=True):
        np.testing.assert_array_equal(two, one)
        np.testing.assert_array_equal(three, one)


def test_out_and_callback():
    x, seen = noisy(camera(16), 20), []
    expected = pf.TV().prox(x, 10)
    _, info = pf.TV().prox(x, 10, callback=lambda i, w: seen.append((i, w.shape)) or i == 3, full_output=True)
    assert seen == [(1, x.shape), (2, x.shape), (3, x.shape)]
    assert (info.iterations, info.converged) == (3, False)
    assert pf.TV().prox(x, 10, out=x) is x
    np.testing.assert_array_equal(x, expected)


@pytest.mark.parametrize("level", [Level(3.0, 0.0), Level(0.0, 1.0), Level(-500.0, 2.0), Level(0.0, 0.0)])
def test_selection_finds_the_l1_threshold(level, rng):
    for n in range(1, 41):
        sizes = rng.integers(4, 12, n).astype(float)
        threshold = select_threshold(sizes, level)
        assert np.maximum(sizes - threshold, 0).sum() == pytest.approx(level.at(threshold), abs=1e-9)


def test_l1_ball_on_sizes_that_are_slow_for_newton():
    sizes = np.concatenate([np.full(int(1.35 ** (36 - k)), 1 - 0.3**k) for k in range(36)])
    assert np.abs(pf.L1().project_ball(sizes, 1e-9)).sum() == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: pf.TV().prox(STEP, -1), ValueError, "weight"),
        (lambda: pf.TV().prox(STEP, np.nan), ValueError, "weight"),
        (lambda: pf.TV().prox([0, np.nan], 1), ValueError, "x holds NaN"),
        (lambda: pf.TV().prox(np.array([np.inf, 0]), 1.0), ValueError, "x holds NaN"),
        (lambda: pf.TV().prox(np.zeros(0), 1.0), ValueError, "x is empty"),
        (lambda: pf.TV()([0, np.inf]), ValueError, "x holds NaN"),
        (lambda: pf.L1()(np.ma.masked_equal(STEP, 0)), ValueError, "masked"),
        (lambda: pf.TV().prox(STEP, 1, tol=-1), ValueError, "tol"),
        (lambda: pf.TV().prox(STEP, 1, out=np.empty(3)), ValueError, "out"),
        (lambda: pf.FilteredVariation()(np.ones((2, 2, 2, 2))), ValueError, "at most 3"),
        (lambda: pf.TV(0.1), TypeError, "isotropic"),
        (lambda: pf.TV(weights=2), TypeError, "weights"),
        (lambda: pf.TV(weights=[[-1]]), ValueError, "weights"),
        (lambda: pf.TV(weights=[[1, 1]])(STEP), ValueError, "weights for axis 0"),
        (lambda: pf.TV(weights=[1, 1])(STEP), ValueError, "weights has 2"),
        (lambda: pf.FilteredVariation([1, -2, 1]), ValueError, "filters"),
        (lambda: pf.FilteredVariation([np.ones((2, 2))])(STEP), ValueError, "filters have 2 axes"),
        (lambda: pf.L1("fft"), ValueError, "transform"),
        (lambda: pf.L1(aslinearoperator(np.diag([1.0, 2, 1]))), ValueError, "orthonormal"),
        (lambda: pf.L1(aslinearoperator(np.eye(3)))(STEP), ValueError, "transform takes 3"),
        (lambda: pf.SquaredError([1, 2, 3])(STEP), ValueError, "shape"),
        (lambda: -1 * pf.TV(), ValueError, "factor"),
        (lambda: pf.TV() + 1, TypeError, "unsupported"),
        (lambda: pf.L1().project_ball(STEP, -1), ValueError, "radius"),
        (lambda: Peak().project_ball(STEP, -1), ValueError, "radius=-1 is below the least cost"),
        (lambda: (pf.SquaredError(5) + pf.L1()).project_ball(STEP, 1), ValueError, "below the least cost"),
        (lambda: pf.L1().project_epigraph(STEP, alpha=0), ValueError, "alpha"),
        (lambda: pf.Cost().prox(STEP, 1), NotImplementedError, "must define"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.skipif(
    "POCS_FAST_HUGE" not in os.environ, reason="set POCS_FAST_HUGE=1 to map an 8 GiB sparse file"
)
def test_more_samples_than_32_bits_can_count(tmp_path):
    x = np.memmap(tmp_path / "huge", np.float32, "w+", shape=(1300, 1300, 1300))
    x[-2, -2, -2] = 1
    assert pf.TV()(x) == 6


def test_the_ends_of_the_number_range():
    for scale in (1e-200, 1e200):
        np.testing.assert_allclose(
            pf.L2().prox(np.multiply([3, 4], scale), scale), np.multiply([2.4, 3.2], scale)
        )
    np.testing.assert_allclose(pf.L2().project_ball([3e17, 4e17], 1), [0.6, 0.8])
    for cost in (pf.TV(), pf.L1(), pf.L2()):
        with pytest.raises(ValueError, match="squares overflow"):
            cost.project_ball([0, 1e200], 5e199)


def test_a_vanishing_weight_and_radius(rng):
    x = rng.standard_normal((6, 7))
    np.testing.assert_allclose(pf.TV().prox(x.astype(np.float32), 1e-40), x, atol=1e-6)
    np.testing.assert_allclose(pf.FilteredVariation().project_ball(x, 0), x.mean(), atol=1e-3)


@pytest.mark.parametrize("weight", [1e-40, 1e-3, 0.1, 0.3, 1, 3])
def test_the_gap_certifies_the_returned_array_where_rounding_dominates(weight, rng):
    steps = rng.integers(0, 3, (20, 20)).astype(float)

    def objective(w):
        return np.sum((w - steps) ** 2) / 2 + weight * pf.TV()(w)

    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        w, info = pf.TV().prox(np.float32(steps + 1e7), weight, max_iter=2, full_output=True)
    assert info.gap >= objective(w.astype(float) - 1e7) - objective(pf.TV().prox(steps, weight))


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(
    ("shape", "options"),
    [((131, 140), {}), ((2, 70, 65), {"channel_axis": 0, "spacing": (1, 2)}), ((64, 65, 64), {})],
)
def test_a_coarse_start_reaches_the_same_prox_sooner(shape, options, isotropic, rng, monkeypatch):
    cost, x = pf.TV(isotropic, **options), rng.normal(10 * np.tri(*shape[-2:]), 1, shape)
    found, info = cost.prox(x, 20, tol=1e-3, full_output=True)
    monkeypatch.setattr(_coarse, "pays", lambda *_: False)
    plain, cold = cost.prox(x, 20, tol=1e-3, full_output=True)
    assert np.linalg.norm(found - plain) <= np.sqrt(2 * info.gap) + np.sqrt(2 * cold.gap)
    assert info.iterations < cold.iterations


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("weight", [1e3, 2e4, 1e6])
def test_single_precision_does_not_stall_on_ripples_at_huge_weights(isotropic, weight):
    x = noisy(camera(2), 30)
    found, info = pf.TV(isotropic).prox(x, weight, max_iter=1500, full_output=True)
    closer, bound = pf.TV(isotropic).prox(x.astype(float), weight, tol=1e-5, full_output=True)
    assert info.converged
    assert np.linalg.norm(found - closer) <= np.sqrt(2 * info.gap) + np.sqrt(2 * bound.gap)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("even", [True, False])
def test_tv_along_one_axis_of_a_stack_is_solved_directly(axis, even, rng):
    x, weights = rng.standard_normal((11, 13, 9)), [0, 0, 0]
    weights[axis] = 2 if even else rng.random(np.diff(x, axis=axis).shape)
    found, info = pf.TV(weights=weights).prox(x, 0.4, full_output=True)
    assert info.iterations == 1
    # The optimality condition: the running sum of what was removed is a subgradient of the differences.
    flow, steps = np.delete(np.cumsum(found - x, axis), -1, axis) / 0.4, np.diff(found, axis=axis)
    assert (np.abs(flow) <= weights[axis] + 1e-9).all()
    assert np.sum(flow * steps) == pytest.approx(np.sum(weights[axis] * np.abs(steps)))
    np.testing.assert_allclose(found.sum(axis), x.sum(axis))


def test_a_short_prox_takes_and_checks_every_keyword(rng):
    x, tv = rng.standard_normal(64), pf.TV()
    expected, out = tv.prox(x, 0.3, full_output=True)[0], x.copy()
    assert tv.prox(out, 0.3, out=out, threads=1, tol=1e-3, max_iter=5) is out
    np.testing.assert_array_equal(out, expected)
    for wrong in ({"threads": 0}, {"out": out[:5]}, {"out": out.astype("f")}, {"tol": -1.0}, {"max_iter": 0}):
        with pytest.raises((ValueError, TypeError), match=next(iter(wrong))):
            tv.prox(x, 0.3, **wrong)
