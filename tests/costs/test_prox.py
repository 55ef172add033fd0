"""The prox as a building block: batches, weights on the data, bounds and warm starts."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import pocs_fast as pf
from tests.costs.test_against_cvxpy import early_and_late
from tests.costs.zoo import CASES, LATER, TGVS

ALL = CASES | LATER | TGVS
POSED = [
    "tv 1-D",
    "tv 2-D",
    "tv 2-D isotropic",
    "tv colour",
    "fv 2-D",
    "l1 dct",
    "l1 frame",
    "trend 3 uneven",
]
POSED += ["tgv 2-D", "tv + l1", "user's with a prox"]


@pytest.mark.parametrize("name", POSED)
@pytest.mark.parametrize("terms", ["weights", "missing", "bounds", "both"])
def test_weights_and_bounds_against_cvxpy(name, terms, rng):
    case, options = ALL[name], {}
    x, w, low = case.data(), np.ones(case.shape), np.full(case.shape, -1e3)
    if terms != "bounds":
        options["sample_weight"] = w = rng.uniform(0.1, 5, case.shape) * (
            rng.random(case.shape) > 0.2 * (terms == "missing")
        )
    if terms in ("bounds", "both"):
        options["bounds"] = (low := rng.uniform(-1, 0, case.shape), 0.5)
    high = 0.5 if "bounds" in options else 1e3
    least = case.optimum(
        lambda u, f: (w.ravel() @ cp.square(u - x.ravel()) / 2 + 0.4 * f, [u >= low.ravel(), u <= high])
    )[1]
    step = pf.Prox(case.cost, **options)
    u, info = step(np.where(w, x, np.nan), 0.4, full_output=True)
    objective = (w * (u - x) ** 2).sum() / 2 + 0.4 * case.value(u)
    assert info.converged
    assert ((low <= u) & (u <= high)).all()
    assert objective - least * (1 + 1e-7) <= info.gap <= 1.01e-4 * objective


def test_a_gap_with_weights_is_a_bound_from_the_first_iteration(rng):
    case, w = ALL["tv 2-D"], rng.uniform(0.1, 5, (5, 6))
    x = case.data()
    least = case.optimum(lambda u, f: (w.ravel() @ cp.square(u - x.ravel()) / 2 + f, []))[1]
    for u, info in early_and_late(lambda **options: case.cost.prox(x, 1, sample_weight=w, **options)):
        assert info.gap >= (w * (u - x) ** 2).sum() / 2 + case.value(u) - least - 1e-7


@pytest.mark.parametrize(
    ("cost", "shape", "axes"),
    [
        (pf.TV(), (70, 20, 21), (-2, -1)),
        (2 * pf.TV(True, spacing=[1, 3]), (9, 4, 8, 2), (0, 2)),
        (pf.TV(), (5, 4, 3, 6), (1, 2, 3)),
        (pf.TV(), (30, 4, 2), 0),
        (pf.TrendFilter(2), (5, 40), -1),
        (pf.TV(True, channel_axis=3), (3, 6, 7, 2), (1, 2)),
        (pf.TGV(), (3, 6, 7), (1, 2)),
        (pf.L1("dct") + pf.L2(), (4, 9), 1),
    ],
    ids=repr,
)
def test_a_batch_is_a_loop_with_a_weight_for_each_item(cost, shape, axes, dtype, rng):
    x = (50 + rng.standard_normal(shape) * rng.uniform(0.5, 3, shape[:1] + (1,) * (len(shape) - 1))).astype(
        dtype
    )
    inner = {*np.mod(np.atleast_1d(axes), len(shape)).tolist(), cost.traits.channel_axis}
    outer = [axis for axis in range(len(shape)) if axis not in inner]
    weights = rng.uniform(0.1, 1, [shape[axis] for axis in outer])
    weights.flat[1] = 0
    found, info = cost.prox(x, weights, axes=axes, full_output=True)
    one = cost if cost.traits.channel_axis is None else pf.TV(True, channel_axis=-1)
    excess = 0
    for at in np.ndindex(weights.shape):
        given, u = (np.moveaxis(a, outer, range(len(outer)))[at].astype(float) for a in (x, found))
        ours, least = (
            np.square(w - given).sum() / 2 + weights[at] * one(w)
            for w in (u, one.prox(given, weights[at], tol=1e-7))
        )
        assert ours <= least * (1 + 1.1e-4)
        excess += ours - least
    assert info.converged
    assert excess <= info.gap + 1e-5 * found.size * (dtype == np.float32) + 1e-9
    spread = np.expand_dims(weights, [axis for axis in range(len(shape)) if axis not in outer])
    np.testing.assert_array_equal(cost.prox(x, spread, axes=axes, threads=1), found)


@pytest.mark.parametrize("options", [{}, {"bounds": (0.2, None)}, {"axes": (1, 2)}], ids=str)
@pytest.mark.parametrize("cost", [pf.TV(), pf.TV(True), pf.TGV(), pf.FilteredVariation()], ids=repr)
def test_a_warm_prox_gives_the_same_answers_in_fewer_iterations(cost, options, rng):
    x, step, counts, kept = rng.random((2, 20, 24)), pf.Prox(cost, **options), [], []
    for turn in range(6):
        x += 0.002 * rng.standard_normal(x.shape)
        (warm, ours), (cold, theirs) = (
            step(x, 0.1, full_output=True),
            cost.prox(x, 0.1, full_output=True, **options),
        )
        assert np.linalg.norm(warm - cold) <= np.sqrt(2 * ours.gap) + np.sqrt(2 * theirs.gap)
        counts += [(ours.iterations, theirs.iterations)] * (turn > 1)
        kept.append((warm, warm.copy()))
    assert np.sum(counts, axis=0)[0] <= np.sum(counts, axis=0)[1]
    assert all(np.array_equal(*pair) for pair in kept)
    far = 9 * rng.random(x.shape)
    np.testing.assert_allclose(step(far, 2.0), cost.prox(far, 2.0, **options), atol=0.3)


def test_a_prox_keeps_to_one_shape_until_it_is_reset():
    step = pf.Prox("tv", bounds=(0, 1))
    step(np.eye(4), 0.1)
    with pytest.raises(ValueError, match=r"shape \(5, 5\).*first called with shape \(4, 4\)"):
        step(np.eye(5), 0.1)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(step))([3.0, 0], 0.1), [1, 0.1])
    step.reset()
    assert step(np.eye(5), 0.1).shape == (5, 5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pf.TrendFilter(positions=[0, 1, 1, 2]), "must rise, but entry 2"),
        (lambda: pf.TrendFilter(4), "from 0 to 3"),
        (lambda: pf.TrendFilter(positions=[0, 1, 2])([1, 2]), "3 positions"),
        (lambda: pf.TrendFilter()(np.eye(3)), "for signals"),
        (lambda: pf.L1(weights=[1, -1]), "negative"),
        (lambda: pf.L1(weights=[0, 0]), "zero everywhere"),
        (lambda: pf.L1(weights=[1, 2])([1, 2, 3]), "broadcast"),
        (lambda: pf.L1(group_axis=2)(np.eye(2)), "group_axis=2"),
        (lambda: pf.L1("bior2.2"), "not orthogonal"),
        (lambda: pf.L1("nothing"), "PyWavelets"),
        (lambda: pf.L1(np.tri(4)), "tight frame"),
        (lambda: pf.TGV(0), "ratio"),
        (lambda: pf.TV().prox([1, 2], 1, sample_weight=[1, -1]), "negative"),
        (lambda: pf.TV().prox([1, 2], 1, sample_weight=[0, 0]), "zero everywhere"),
        (lambda: pf.TV().prox(np.eye(2), 1, sample_weight=[[1], [0]], axes=1), "item 1"),
        (lambda: pf.TV().prox([1, 2], 1, sample_weight=[1, 1, 1]), "broadcast"),
        (lambda: pf.TV().prox(np.eye(2), [1, 2, 3], axes=1), "weight has shape"),
        (lambda: pf.TV().prox(np.eye(2), [1, -2], axes=1), "negative"),
        (lambda: pf.TV().prox(np.eye(2), 1, axes=(0, -2)), "different axes"),
        (lambda: pf.TV().prox([1, 2], 1, bounds=(2, 1)), "empty"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("shape", [(60, 100), (37,), (7, 9, 11), (1, 5)])
def test_a_wavelet_is_orthonormal_at_any_size(shape, rng):
    cost, x = pf.L1("db2"), rng.standard_normal(shape)
    np.testing.assert_allclose(cost.prox(x, 1e-13), x, atol=1e-10)
    w = cost.prox(x, 0.5)  # for a norm, what its prox removes supports it there
    assert np.vdot(x - w, w) == pytest.approx(0.5 * cost(w))


@pytest.mark.parametrize("order", range(4))
def test_a_long_trend_at_a_huge_weight_is_the_least_squares_polynomial(order, rng):
    t = np.linspace(0, 1, 20_000)
    x = rng.normal(1e3 + np.sin(3 * t), 0.1)
    found = pf.TrendFilter(order).prox(x, 1e18)
    np.testing.assert_allclose(found, np.polynomial.Legendre.fit(t, x, order)(t), rtol=0, atol=1e-4)


def test_the_arrays_of_jax_are_taken_but_not_its_tracers():
    jax = pytest.importorskip("jax")
    x = jax.numpy.array([0.0, 1.0], jax.numpy.bfloat16)
    np.testing.assert_allclose(pf.TV().prox(x, 0.25), [0.25, 0.75])
    with pytest.raises(TypeError, match="has no gradients"):
        jax.grad(lambda x: pf.TV()(x))(x)


def test_the_tensors_of_pytorch_are_taken_unless_they_need_gradients():
    torch = pytest.importorskip("torch")
    x = torch.tensor([0.0, 1.0], dtype=torch.bfloat16)
    np.testing.assert_allclose(pf.TV().prox(x, 0.25), [0.25, 0.75])
    with pytest.raises(TypeError, match=r"x.detach\(\)"):
        pf.denoise(x.requires_grad_())


@pytest.mark.parametrize("cost", [pf.TV(), pf.TGV()], ids=repr)
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_warm_start_does_not_linger_in_a_constant(cost, missing, level, rng):
    x = rng.random((20, 20)).cumsum(axis=0)
    step = pf.Prox(cost, sample_weight=rng.random(x.shape) > 0.3 if missing else None)
    step(x, 0.5)
    result, info = step(np.full(x.shape, level), 0.1, full_output=True)
    np.testing.assert_allclose(result, level, atol=1e-9)
    assert info.converged
    assert info.iterations < 200


def test_a_ramp_after_a_nearby_image_is_its_own_prox(rng):
    ramp, step = np.add.outer(np.arange(20.0), np.arange(24.0)) / 10, pf.Prox(pf.TGV())
    step(ramp + 0.3 * rng.random(ramp.shape), 0.02)
    np.testing.assert_allclose(step(ramp, 0.02), ramp, atol=1e-9)
