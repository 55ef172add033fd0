"""Masks, uneven noise, and the faults of real scans."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pocs_fast as pf
from bench import inverse_quality, scans
from bench.problems import gaussian, phantom
from pocs_fast._inverse import sinogram as _sinogram
from tests.support import camera, needs_data

SHAPES = scans.discs(56, 3)
DISCS = scans.drawn(SHAPES, 129)
SCANNER = pf.Radon(DISCS.shape, np.linspace(0, np.pi, 120, endpoint=False), detectors=129)
SINOGRAMS = scans.faulty(scans.projected(SHAPES, SCANNER), np.random.default_rng(3))


def automatic(y, A=SCANNER, truth=DISCS, **options):
    x, info = pf.reconstruct(A, y, sigma="auto", full_output=True, **options)
    return pf.snr(truth, x), info


@pytest.fixture(scope="module")
def sound():
    score, info = automatic(SINOGRAMS["sound"])
    assert score > 29
    assert info.notes == ()
    assert info.mask is None
    return score


def test_a_dead_detector_is_named_and_left_out(sound):
    with pytest.warns(UserWarning, match="detectors were left out: 80\\."):
        score, info = automatic(SINOGRAMS["dead detector"])
    assert score > sound - 0.5
    assert (info.mask == (np.arange(129) != 80)).all()
    y = np.where(info.mask, SINOGRAMS["dead detector"], np.nan)
    assert automatic(y, mask=info.mask[0])[0] == automatic(np.ma.masked_invalid(y))[0] > sound - 0.5


@pytest.mark.parametrize(
    ("where", "value"), [(np.s_[:, :16], 0), (np.s_[:, 90:99], 0), (np.s_[30:34, 60:66], -9999)]
)
def test_a_dead_band_or_patch_is_left_out(where, value):
    y, mask = SINOGRAMS["sound"].copy(), np.ones(SCANNER.dimsd, bool)
    y[where], mask[where] = value, False
    with pytest.warns(UserWarning, match="left out"):
        assert automatic(y)[0] > automatic(y, mask=mask)[0] - 0.7


def test_zingers_are_left_out(sound):
    with pytest.warns(UserWarning, match="outliers were left out"):
        score, info = automatic(SINOGRAMS["zingers"])
    assert score > sound - 0.5
    assert not info.mask[SINOGRAMS["zingers"] != SINOGRAMS["sound"]].any()


@pytest.mark.parametrize(("fault", "least", "note"), [("stripes", 25, "stripes"), ("low dose", 21, "grows")])
def test_a_fault_is_modelled(fault, least, note):
    score, info = automatic(SINOGRAMS[fault])
    assert score > least
    assert [note in one for one in info.notes] == [True]


def test_a_thin_ring_about_the_axis_is_no_fault(rng):
    ring = DISCS + 4 * (abs(np.hypot(*np.indices(DISCS.shape) - 64) - 30) < 0.7)
    assert automatic(rng.normal(SCANNER @ ring.ravel(), 0.5), truth=ring)[1].notes == ()


@pytest.mark.parametrize("seed", range(40))
def test_faulty_detectors_are_told_from_the_object_in_any_geometry(seed):
    rng = np.random.default_rng(seed)
    n, views = int(rng.integers(64, 200)), int(rng.integers(20, 200))
    angles = np.linspace(0, rng.choice([1, 2]) * np.pi, views, endpoint=False)
    A = pf.Radon((n, n), angles, detectors=n, centre=(n - 1) / 2 + seed % 2 * rng.uniform(-0.06, 0.06) * n)
    exact = scans.projected(scans.discs(0.42 * n, seed), A)[None]
    symmetric = rng.normal(A @ phantom(n).ravel(), 0.1).reshape(exact.shape)
    for y in (exact, noisy := rng.normal(exact, 1), symmetric):
        assert _sinogram.stripe_size(y, A.centre) is None
        assert not _sinogram.bad_detectors(y, A.centre).any()
    assert 1.5 / 2 < _sinogram.stripe_size(noisy + rng.normal(0, 1.5, n), A.centre) < 1.5 * 2
    dead = round(A.centre + 0.38 * n) - np.arange(1 + seed % 3)  # where the profile is steep
    noisy[..., dead] = 0
    assert set(np.flatnonzero(_sinogram.bad_detectors(noisy, A.centre))) == set(dead)


def test_an_object_wider_than_the_detector(rng):
    shapes, A = scans.discs(100, 0), pf.Radon((209, 209), SCANNER.angles, detectors=129)
    x = pf.reconstruct(A, rng.normal(scans.projected(shapes, A), 1), sigma="auto")
    assert pf.snr(scans.drawn(shapes, 209)[64:145, 64:145], x[64:145, 64:145]) > 29


@pytest.mark.parametrize("sigma", [1, "auto"])
@pytest.mark.parametrize("centre", [67, 58.5])
def test_an_axis_off_centre(centre, sigma, sound, rng):
    A = pf.Radon(DISCS.shape, SCANNER.angles, detectors=129, centre=centre)
    assert (
        pf.snr(DISCS, pf.reconstruct(A, rng.normal(scans.projected(SHAPES, A), 1), sigma=sigma)) > sound - 1
    )


@needs_data
@pytest.mark.filterwarnings("ignore:dead or faulty")
def test_a_real_neutron_scan():
    assert inverse_quality.neutrons()[0] > 24


@pytest.mark.parametrize("kind", ["blocks", "k-space", "blur"])
def test_outliers_in_other_measurements(kind, rng):
    x = camera(4)
    A = {
        "blocks": pf.BlockSensing(x.shape, 32, 0.5),
        "k-space": pf.FourierSensing(rng.random(x.shape) < 0.2 + (np.hypot(*np.indices(x.shape) - 64) < 16)),
        "blur": pf.Blur(gaussian(1.5), x.shape),
    }[kind]
    y = A @ x.ravel() + rng.normal(0, 3, A.shape[0])
    clean, info = automatic(y, A, x)
    y[::199] += 300
    with pytest.warns(UserWarning, match="outliers"):
        assert automatic(y, A, x)[0] > clean - 1.5
    assert info.notes == ()


OPERATORS = {
    "dense": lambda rng: rng.standard_normal((40, 64)),
    "sparse": lambda rng: sparse.random(40, 64, 0.3, random_state=0),
    "any": lambda rng: aslinearoperator(rng.standard_normal((40, 64))),
    "tight": lambda rng: pf.BlockSensing((8, 8), 8, 0.6),
    "rays": lambda rng: pf.Radon((8, 8), np.arange(6) * np.pi / 6 + 0.03),
    "blur": lambda rng: pf.Blur(rng.random((3, 2)), (8, 8)),
}


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kind", OPERATORS)
def test_weights_give_cvxpys_minimum(kind, noisy, rng):
    A, x = OPERATORS[kind](rng), np.kron(rng.random((4, 2)), np.ones((2, 4)))
    matrix, valid = A @ np.eye(64), rng.random(A.shape[0]) < 0.8
    sigma = rng.uniform(0.01, 0.1, len(matrix)) if noisy else 0.0
    y, w = rng.normal(matrix @ x.ravel(), sigma), cp.Variable((8, 8))
    misfit = (matrix @ cp.vec(w, "C") - y)[valid]
    fit = cp.norm(misfit / sigma[valid]) <= np.sqrt(valid.sum()) if noisy else misfit == 0
    least = cp.Problem(cp.Minimize(sum(cp.sum(cp.abs(cp.diff(w, axis=a))) for a in (0, 1))), [fit]).solve()
    options = {"shape": (8, 8), "sigma": sigma, "mask": valid, "full_output": True}
    result, info = pf.reconstruct(A, np.where(valid, y, np.nan), **options)
    assert info.converged
    assert pf.TV()(result) == pytest.approx(least, rel=2e-3)
    assert info.residual == pytest.approx(np.linalg.norm((matrix @ result.ravel() - y)[valid]), abs=1e-9)


@pytest.mark.parametrize("kind", OPERATORS)
def test_alpha_scales_the_radiuss_multiplier(kind, rng):
    A, x = OPERATORS[kind](rng), np.kron(rng.random((4, 2)), np.ones((2, 4)))
    matrix, w = A @ np.eye(64), cp.Variable((8, 8))
    y, cost = rng.normal(matrix @ x.ravel(), 0.05), sum(cp.sum(cp.abs(cp.diff(w, axis=a))) for a in (0, 1))
    squares = cp.sum_squares(matrix @ cp.vec(w, "C") - y)
    cp.Problem(cp.Minimize(cost), [fit := squares <= 0.05**2 * len(y)]).solve()
    cp.Problem(cp.Minimize(3 * cost + float(np.squeeze(fit.dual_value)) * squares)).solve()
    out = np.empty((8, 8))
    assert pf.reconstruct(A, y, shape=(8, 8), sigma=0.05, alpha=3, out=out) is out
    assert np.linalg.norm(matrix @ out.ravel() - y) == pytest.approx(np.sqrt(squares.value), rel=0.01)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_no_geometry_diverges(seed):
    rng = np.random.default_rng(seed)
    shape, detectors = tuple(rng.integers(6, 48, 2)), int(rng.integers(5, 64))
    angles = rng.uniform(0, rng.choice([0.5, np.pi, 2 * np.pi]), rng.integers(1, 60))
    A = pf.Radon(shape, angles, detectors=detectors, centre=rng.uniform(0, detectors - 1))
    scale, dtype = 10.0 ** rng.integers(-8, 9), rng.choice([np.float32, np.float64])
    x = scale * np.kron(rng.random((6, 6)), np.ones((8, 8)))[: shape[0], : shape[1]]
    y, mask = (
        rng.normal(A @ x.ravel(), 0.1 * scale).astype(dtype),
        rng.random(A.shape[0]) < rng.choice([0.7, 2]),
    )
    mask[0] = True
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pf.reconstruct(A, y, sigma=["auto", 0.11 * scale][seed % 2], mask=mask, max_iter=150)
    assert not [one for one in caught if "diverged" in str(one.message) or one.category is RuntimeWarning]
    assert abs(result).max() < 10 * scale


def test_a_run_that_diverges_returns_its_steadiest_iterate(rng):
    rows, calls = np.linalg.qr(rng.standard_normal((80, 40)))[0].T, []

    def drifting(y):  # it passes the checks, and then overshoots
        calls.append(None)
        return rows.T @ y * (1 if len(calls) < 25 else 5)

    x, A = np.repeat([0.0, 3, 1, 2], 20), LinearOperator(rows.shape, rows.dot, drifting, dtype=float)
    with pytest.warns(pf.ConvergenceWarning, match="diverged.*adjoint"):
        result, info = pf.reconstruct(A, rows @ x, full_output=True)
    assert not info.converged
    assert pf.snr(x, result) > 20


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": np.ones(7, bool)}, "mask has shape"),
        ({"mask": np.zeros(5, bool)}, "leaves no measurement"),
        ({"mask": [1, 1, 1, 1, 1]}, "NaN.*mask"),
        ({"mask": [0, 1, 1, 1, 1], "sigma": [1, 1, -1, 1, 1]}, "negative deviation"),
        ({"mask": [0, 1, 1, 1, 1], "sigma": [1, 1]}, "sigma has shape"),
        ({"mask": [0, 1, 1, 1, 1], "alpha": 2}, "sigma is 0"),
        ({"mask": [0, 1, 1, 1, 1], "out": np.empty(4)}, "out has shape"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        pf.reconstruct(np.eye(5), [np.nan, 1, 2, 3, 4], **options)
