"""The compiled searches against the kernels that plans run, NumPy, and the true error."""

import numpy as np
import pytest

import pocs_fast as pf
from pocs_fast import _kernels
from pocs_fast._core.tiling import whole
from pocs_fast.costs._tv_steps import TVStepper
from tests.kernels.test_reductions import described
from tests.support import sweep


def stepped(stepper, x, lengths, strides, noise_map):
    out = np.empty_like(x)
    stepper.run(x, whole(x.shape[1:]), out, lengths, 1, noise_map, strides)
    return out.astype(float)


@pytest.mark.parametrize("uneven", [False, True])
def test_trial_steps_match_those_of_a_plan_at_every_length(build, dtype, uneven, rng):
    for shape in [*(shape for shape in sweep() if min(shape) > 1), (30, 64), (3, 700), (5, 40, 30)]:
        x, probe = rng.standard_normal((2, 3, *(1, 1, *shape)[-3:])).astype(dtype)
        probe = np.sign(probe)
        noise_map = rng.uniform(0.5, 1.5, x.shape).astype(dtype)
        maps = (noise_map, noise_map + probe / 100) if uneven else (None, None)
        scales = [1.0, 0.5, 0.8][: len(shape)]
        stepper, plain = TVStepper(scales), 1 if len(shape) == 2 else 9
        search = _kernels.step_search.StepSearch(x.size, 0.1, 0.1, 0.05, np.inf, plain, 0, 4)
        *moments, correlations = _kernels.step_search.run_tv(
            search, 2 * x, 2, probe, *maps, stepper.terms, 2, 2
        )
        if search.best < 4:  # by chance, among a few samples; the schedule is then not the one that was tried
            assert x.size < 100
            continue
        w = stepped(stepper, x, *search.schedule(1), maps[0])
        twin = stepped(stepper, x + probe / 10, *search.schedule(1), maps[1])
        distance = np.mean((w - x) ** 2)
        cost = sum(s * np.abs(np.diff(w, axis=a - len(shape))).sum() for a, s in enumerate(scales)) / x.size
        risk = distance + 20 * np.mean(probe * (twin - w)) - 1
        assert search.curves()[-1] == pytest.approx([risk, distance, cost], abs=1e-4)
        assert moments + correlations == pytest.approx(described((x - w)[::2]), abs=1e-3)


def test_the_last_step_ends_where_the_risk_is_least():
    search, travelled = _kernels.step_search.StepSearch(1, 1, 1, 1, np.inf, 99, 0, 99), 0
    while length := search.next_length(1 + ((travelled - 5.3) ** 2 - 5.3**2) / 99, 0, 9, 1):
        travelled += length
    assert (search.best, search.taken) == (5, 7)
    assert sum(search.schedule(2)[0]) == pytest.approx(10.6)


@pytest.mark.parametrize("first", [0.01, 1, 30])
def test_the_weight_of_least_risk_is_found_from_either_side(first):
    search = _kernels.weight_search.WeightSearch(1, 1, 4)
    weight = search.first_weight(1 / first)
    while weight:
        weight = search.next_weight(np.log(weight / 0.7) ** 2 / 99, 0, 0)
    assert search.best_weight() == pytest.approx(0.7)


@pytest.mark.parametrize("probes", ["none", "linear", "twins"])
def test_a_signals_risk_estimate_follows_its_true_error(dtype, probes, rng):
    clean = rng.normal(0, 4, (4, 250)).repeat(40, axis=1)
    x, search = rng.normal(clean, 2).astype(dtype), _kernels.weight_search.WeightSearch(clean.size, 3, 4)
    draws = None if probes == "none" else rng.choice([-1, 1], (2, *x.shape)).astype(dtype)
    epsilon = 0.01 * (probes == "twins")
    cost, (*moments, correlations) = _kernels.weight_search.run_tv(
        search, x, 2, draws, None, None, epsilon, 1, 2
    )
    assert cost == pytest.approx(np.abs(np.diff(x)).sum() / 2, rel=1e-5)

    def prox(weight):
        return np.array([pf.TV().prox(row.astype(float), 2 * weight) for row in x])

    for risk, distance, _, weight in search.curves():
        assert distance == pytest.approx(np.mean((prox(weight) - x) ** 2) / 4, rel=1e-5)
        assert risk == pytest.approx(np.mean((prox(weight) - clean) ** 2) / 4, abs=0.025)
    removed = (x - prox(search.best_weight()))[:, None, None] / 2
    assert moments + correlations == pytest.approx(described(removed), abs=1e-5)
