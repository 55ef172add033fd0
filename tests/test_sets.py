import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pocs_fast as pf

KINDS = [np.asarray, sparse.csr_array, sparse.coo_matrix, aslinearoperator]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("rows", ["independent", "redundant", "zero", "tall", "orthogonal", "uneven"])
def test_affine_matches_the_pseudo_inverse(kind, unit, rows, rng):
    a = rng.standard_normal((5, 9)) + unit * rng.standard_normal((5, 9))
    a = {
        "independent": a,
        "redundant": np.vstack([a, a[0] + a[1], a[2]]),
        "zero": np.vstack([a, 0 * a[0]]),
        "tall": np.vstack([a, a**2, a**3]),
        "orthogonal": 3 * np.linalg.qr(a.T)[0].T,
        "uneven": a * np.logspace(-2, 2, 5)[:, None],
    }[rows]
    x, y = rng.standard_normal(9), a @ rng.standard_normal(9)
    np.testing.assert_allclose(
        pf.Affine(kind(a), y).project(x), x - np.linalg.pinv(a) @ (a @ x - y), atol=1e-8
    )


def test_a_factorisation_is_made_once(rng, monkeypatch):
    a, calls, cholesky = rng.standard_normal((5, 9)), [], np.linalg.cholesky
    monkeypatch.setattr(np.linalg, "cholesky", lambda gram: calls.append(1) or cholesky(gram))
    first = pf.Affine(a, np.ones(5))
    for y in rng.standard_normal((3, 5)):
        np.testing.assert_allclose(a @ first.with_measurements(y).project(np.zeros(9)), y)
    assert len(calls) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_affine_set_warns(kind):
    with pytest.warns(pf.ConvergenceWarning, match="residual is 1.41"):
        found = pf.Affine(kind(np.array([[1.0, 0], [1, 0]])), [0, 2]).project([5.0, 5.0])
    np.testing.assert_allclose(found, [1, 5])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: pf.Hyperplane([0, 0], 1), ValueError, "a is all zero"),
        (lambda: pf.Halfspace([1, 0], 1).project([1, 2, 3]), ValueError, "a's shape"),
        (lambda: pf.Box(1, 0), ValueError, "low must be at most high"),
        (lambda: pf.Box(np.nan, 0), ValueError, "NaN"),
        (lambda: pf.Box([0, 0], [1, 1, 1]), ValueError, "broadcast"),
        (lambda: pf.Box([0, 0], 1).project([1, 2, 3]), ValueError, "broadcast"),
        (lambda: pf.Box(0, 1).project([1j]), TypeError, "complex"),
        (lambda: pf.Ball("l3", 1), ValueError, "cost must be one of"),
        (lambda: pf.Ball(pf.L1, 1), TypeError, "instance"),
        (lambda: pf.Ball("l1", -1), ValueError, "radius"),
        (lambda: pf.Affine([1, 2], [1]), ValueError, "2-D"),
        (lambda: pf.Affine([[1, 2]], [1, 2]), ValueError, "y has 2"),
        (lambda: pf.Affine([[1, 2]], [1]).project([1]), ValueError, "2 columns"),
        (lambda: pf.Affine(sparse.csr_array([[np.nan]]), [1]), ValueError, "A holds NaN"),
        (lambda: pf.Affine(LinearOperator((2, 2), np.cumsum), [1, 1]), TypeError, "rmatvec"),
        (lambda: pf.Affine(np.cumsum, [1, 1]), TypeError, "shape, matvec and rmatvec"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()
