"""What every prox and projection must satisfy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import pocs_fast as pf
from tests.costs.zoo import CASES, Case

RNG = np.random.default_rng(1)
A, Y = RNG.standard_normal((4, 12)), RNG.standard_normal(4)
REAL, COMPLEX = Case(None, (3, 4), None), Case(None, (3, 4), None, True)
SETS = {
    "hyperplane": (pf.Hyperplane(A[0].reshape(3, 4), 9), REAL),
    "complex hyperplane": (pf.Hyperplane((A[0] + 1j * A[1]).reshape(3, 4), 9), COMPLEX),
    "halfspace": (pf.Halfspace(A[0].reshape(3, 4), -30), REAL),
    "box": (pf.Box([-0.1, 0, 0.3, -np.inf], 0.3), REAL),
    "dense": (pf.Affine(A, Y), REAL),
    "redundant": (pf.Affine(np.vstack([A, A[:2]]), np.append(Y, Y[:2])), REAL),
    "complex dense": (pf.Affine(A + 1j * A[::-1], Y), COMPLEX),
    "sparse": (pf.Affine(sparse.csr_array(A * (A > 0)), Y), REAL),
    "operator": (pf.Affine(aslinearoperator(A), Y), COMPLEX),
    **{
        f"ball of {name}": (pf.Ball(case.cost, 0.5 * case.value(case.data())), case)
        for name, case in CASES.items()
    },
}


@pytest.mark.parametrize("name", SETS)
def test_sets(name, dtype):
    convex, case = SETS[name]
    x, other = case.data(0, dtype), case.data(1, dtype)
    before, w, v = x.copy(), convex.project(x), convex.project(other)
    assert (w.shape, w.dtype) == (x.shape, x.dtype)
    np.testing.assert_array_equal(x, before)
    assert convex.contains(w)
    assert not convex.contains(x)
    np.testing.assert_allclose(convex.project(w), w, atol=100 * np.finfo(dtype).eps)
    assert np.linalg.norm(w - v) <= np.linalg.norm(x - other)
    # The angle at the projection is obtuse, and the set is convex.
    assert np.vdot(x - w, v - w).real <= 0.01 * np.linalg.norm(x - w) * np.linalg.norm(v - w)
    inside = (w + v) / 2
    np.testing.assert_allclose(convex.project(inside), inside, atol=100 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(convex))(x), w)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 99), weight=st.floats(0.01, 10), dtype=st.sampled_from([np.float32, np.float64]))
def test_costs(name, seed, weight, dtype):
    case = CASES[name]
    cost, x, other = pickle.loads(pickle.dumps(case.cost)), case.data(seed, dtype), case.data(seed + 1, dtype)
    x.flags.writeable = False
    w, (lifted, t) = cost.prox(x, weight), cost.project_epigraph(x)
    for result in (w, lifted):
        assert (result.shape, result.dtype) == (x.shape, x.dtype)
    assert np.linalg.norm(w - cost.prox(other, weight)) <= 1.01 * np.linalg.norm(x - other)
    np.testing.assert_allclose(np.append(*cost.project_epigraph(lifted, t)), np.append(lifted, t), atol=1e-5)
    np.testing.assert_array_equal(cost.project_epigraph(x, cost(x) + 1)[0], x)
