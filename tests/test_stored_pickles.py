"""Plans, costs and noises that commit 75578b8 pickled still open, and give what they gave."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import pocs_fast as pf
from tests.costs.zoo import CASES

STORED = Path(__file__).parent / "stored"
PLANS, COSTS, NOISES = (
    pickle.loads((STORED / "pickles" / f"{kind}.pickle").read_bytes())
    for kind in ("plans", "costs", "noises")
)


@pytest.mark.parametrize("name", PLANS)
def test_a_pickled_plan_smooths_as_it_did(name):
    with np.load(STORED / "plans_2" / "results.npz") as stored:
        x, expected = stored[f"{name} input"], stored[name]
    for plan in (PLANS[name], pickle.loads(pickle.dumps(PLANS[name]))):
        np.testing.assert_allclose(plan.apply(x), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", NOISES)
def test_a_pickled_noise_equals_that_of_its_plan_file(name):
    assert NOISES[name] == pf.Plan.load(STORED / "plans_2" / f"{name}.json").noise


@pytest.mark.parametrize("name", COSTS)
def test_a_pickled_cost_acts_as_a_new_one(name):
    x, new = CASES[name].data(), CASES[name].cost
    assert COSTS[name](x) == pytest.approx(new(x))
    np.testing.assert_allclose(COSTS[name].prox(x, 0.4), new.prox(x, 0.4), atol=1e-9)
