"""The TV kernels beside plain NumPy twins."""

import warnings

import numpy as np
import pytest

import pocs_fast as pf
from pocs_fast import _kernels
from pocs_fast.costs import _tv, _tv_solver
from tests.support import close, sweep


def gradient(x):
    return np.array([np.diff(x, axis=a, append=np.take(x, [-1], a)) for a in range(x.ndim)])


def transposed(field):
    return -sum(np.diff(part, axis=a, prepend=0) for a, part in enumerate(field))


def sizes(field, isotropic):
    return np.sqrt((np.abs(field) ** 2).sum(0, keepdims=True)) if isotropic else np.abs(field)


def naive_prox(x, weight, isotropic, iterations):
    axes = sum(n > 1 for n in x.shape)
    w, dual, tau = x, 0 * gradient(x), 1.5
    for _ in range(iterations):
        dual = dual + 3.8 * gradient(w) / (4 * axes * weight * tau)
        dual /= np.maximum(sizes(dual, isotropic), 1)
        w = (w + tau * (x - weight * transposed(dual))) / (1 + tau)
        tau /= np.sqrt(1 + 0.27 * tau * (1 if tau > 1 / max(x.shape) else 0.05))
    return w if np.iscomplexobj(x) else w.clip(x.min(), x.max())


def few_iterations(cost, x, weight, iterations, **options):
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        return cost.prox(x, weight, max_iter=iterations, tol=0, **options)


@pytest.mark.parametrize("isotropic", [False, True])
def test_value_and_subgradient_at_every_length(build, dtype, isotropic, rng):
    for shape in [*sweep(), (1300,), (3, 1025)]:
        x = rng.integers(-3, 4, shape).astype(dtype)
        norms = sizes(gradient(x.astype(float)), isotropic)
        assert pf.TV(isotropic)(x) == pytest.approx(norms.sum(), rel=1e-12)
        close(pf.TV(isotropic).subgradient(x), transposed(gradient(x) / np.where(norms, norms, 1)))


def test_the_value_adds_up_over_blocks(rng, monkeypatch):
    x = rng.random((20, 30, 90))
    cost = pf.TV(True, weights=[rng.random(np.diff(x, axis=a).shape) for a in range(3)])
    expected = cost(x)
    monkeypatch.setattr(_tv, "_BLOCK", 500)
    assert cost(x) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("unit", [1, 1 + 1j])
def test_prox_iterations_at_every_length(build, dtype, isotropic, unit, rng):
    for shape in [*sweep(), (9000,), (5, 1025)]:
        x = rng.standard_normal(shape).astype(dtype)
        x = x + 1j * np.flip(x) if unit != 1 else x
        if x.size > max(shape) or (unit != 1 and x.size > 1):
            expected = naive_prox(x.astype(np.result_type(x, float)), 0.4, isotropic, 7)
            close(few_iterations(pf.TV(isotropic), x, 0.4, 7), expected)


@pytest.mark.parametrize("shape", [(n, 4200) for n in (7, 8, 13, 23, 40)] + [(17, 40, 50)])
def test_wavefronts_and_seams_change_no_bit(shape, rng, monkeypatch):
    x = rng.standard_normal(shape)
    monkeypatch.setattr(_tv_solver, "_CACHE", 0)
    expected = few_iterations(pf.TV(True), x, 0.4, 11, threads=1)
    monkeypatch.setattr(_tv_solver, "_CACHE", 1 << 30)
    for threads in (1, 2, 3):
        np.testing.assert_array_equal(few_iterations(pf.TV(True), x, 0.4, 11, threads=threads), expected)


@pytest.mark.parametrize("isotropic", [False, True])
def test_the_fused_certificate_at_every_length(build, dtype, isotropic, rng):
    for shape in [*(shape for shape in sweep() if sum(n > 1 for n in shape) > 1), (3, 2100), (70, 130)]:
        x, spacing = (rng.standard_normal(shape) + 5).astype(dtype), rng.uniform(0.5, 2, len(shape))
        solver = pf.TV(isotropic, spacing=spacing)._solver_for(x, 2)
        solver.start(x, 0.4)
        solver.advance(3)
        found, slope = solver._fused_estimate(solver._w, solver._result), solver.slope().astype(float)
        w = found.point.astype(float)
        value = sizes((gradient(w).T / spacing).T, isotropic).sum()
        expected = [value, ((w - x) ** 2).sum() / 2, (slope * (x - 5 - slope / 2)).sum()]
        close(np.array(found[1:], dtype), expected, 0.05 * x.size)
        np.testing.assert_array_equal(w, solver.point())


def assert_taut(x, w, widths, tolerance):
    """The optimality conditions of the 1-D prox."""
    dual, jumps = np.cumsum(w.astype(float) - x), np.diff(w.astype(float))
    assert abs(dual[-1]) <= tolerance
    assert np.all(np.abs(dual[:-1]) <= widths + tolerance)
    assert np.all(np.abs(dual[:-1] - widths * np.sign(jumps))[np.abs(jumps) > tolerance] <= tolerance)


def test_the_way_for_short_signals_at_every_length(dtype, rng):
    # The ramp makes the quick scan give up, and the general way take over.
    for x in [*map(rng.standard_normal, range(1, 41)), np.linspace(0, 1, 3000) ** 2]:
        x = x.astype(dtype)
        assert_taut(x, pf.TV().prox(x, 0.7), 0.7, 1e3 * np.finfo(dtype).eps)


def line_prox(x, weight, weights, rereads):
    out = np.full_like(x, np.nan)
    _kernels.tv_line.prox(x[None], out[None], weight, None if weights is None else weights[None], 2, rereads)
    return out


@pytest.mark.parametrize("rereads", [0, 1, 8])  # 0 leaves all to the linear-time fallback
@pytest.mark.parametrize("weighted", [False, True])
def test_the_line_prox_is_optimal_at_every_length(dtype, rereads, weighted, rng):
    for n in range(1, 41):
        for x in (rng.standard_normal(n), rng.integers(0, 3, n), np.arange(n) ** 2 / 99):
            for weight in (0.01, 0.5, 2, 100):
                x, factors = x.astype(dtype), rng.integers(0, 3, n).astype(float) if weighted else None
                widths = weight * (factors[:-1] if weighted else 1)
                assert_taut(x, line_prox(x, weight, factors, rereads), widths, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("rereads", [0, 8])
@pytest.mark.parametrize("weight", [0.5, 20, 1e4])
@pytest.mark.parametrize("kind", ["noise", "ties", "smooth", "weighted"])
def test_long_signals_are_cut_at_true_contacts(kind, weight, rereads, rng):
    n = 200_001
    x = {"ties": rng.integers(0, 4, n) / 1.0, "smooth": np.sin(np.arange(n) / 3e4)}.get(
        kind, rng.standard_normal(n)
    )
    factors = rng.random(n) if kind == "weighted" else None
    assert_taut(
        x, line_prox(x, weight, factors, rereads), weight * (1 if factors is None else factors[:-1]), 1e-7
    )
