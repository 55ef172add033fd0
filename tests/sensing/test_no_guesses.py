"""A run ends or skips work only on proof, and measurements that the model explains are kept."""

import cvxpy as cp
import numpy as np
import pytest
import spgl1
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import pocs_fast as pf
from bench.problems import phantom
from tests.support import camera


def least_tv(matrix, y, side):
    w = cp.Variable((side, side))
    cp.Problem(
        cp.Minimize(sum(cp.sum(cp.abs(cp.diff(w, axis=a))) for a in (0, 1))), [matrix @ cp.vec(w, "C") == y]
    ).solve("CLARABEL")
    return pf.TV()(w.value)


@pytest.mark.parametrize("seed", range(20))
def test_exact_fourier_samples_of_a_real_picture_are_no_contradiction(seed):
    x, mask = camera(16).astype(float), np.random.default_rng(seed).random((32, 32)) < 0.2
    mask[16, 16] = True
    A = pf.FourierSensing(mask)
    result, info = pf.reconstruct(A, A @ x.ravel(), bounds=(None, None), full_output=True)
    assert info.converged
    if seed < 2:
        matrix = np.vstack([(whole := A @ np.eye(x.size)).real, whole.imag])
        rows = np.linalg.svd(matrix, full_matrices=False)[2][: np.linalg.matrix_rank(matrix)]
        assert pf.TV()(result) == pytest.approx(least_tv(rows, rows @ x.ravel(), 32), rel=3e-3)


def test_half_filled_patterns_as_a_sparse_matrix_are_no_contradiction(rng):
    x, matrix = camera(16).astype(float), (rng.random((400, 1024)) < 0.5).astype(float)
    result, info = pf.reconstruct(
        sparse.csr_array(matrix), matrix @ x.ravel(), shape=x.shape, full_output=True
    )
    assert info.converged
    assert pf.snr(pf.reconstruct(matrix, matrix @ x.ravel(), shape=x.shape), result) > 40


@pytest.mark.parametrize("ground", ["flat", "photograph"])
def test_a_lattices_peaks_are_kept(ground, rng):
    rows, columns = np.indices((64, 64))
    x = (1 if ground == "flat" else camera(8) / 255) + 0.2 * np.cos(np.pi * columns / 2) * np.cos(
        np.pi * rows / 4
    )
    A = pf.FourierSensing(np.ones(x.shape, bool))
    y = A @ x.ravel() + rng.normal(0, 0.01, (x.size, 2)) @ [1, 1j]
    result, info = pf.reconstruct(A, y, sigma="auto", full_output=True)
    assert info.mask is None
    assert pf.snr(x, result.real) > 30


@pytest.mark.parametrize(
    ("period", "ground"), [(5, 1), (2, camera(8)[:50, :60] / 255)], ids=["flat", "finest"]
)
def test_a_gratings_peaks_are_neither_noise_nor_outliers(period, ground, rng):
    x = ground + 0.1 * np.cos(2 * np.pi * np.indices((50, 60))[0] / period)
    A = pf.FourierSensing(np.ones(x.shape, bool))
    y = A @ x.ravel() + rng.normal(0, 0.02, (x.size, 2)) @ [1, 1j]
    result, info = pf.reconstruct(A, y, sigma="auto", full_output=True)
    assert not info.notes
    assert pf.snr(x, result) > pf.snr(x, A.rmatvec(y).reshape(x.shape)) - 0.5


@pytest.mark.parametrize("dose", [0.3, 1, 10])
def test_rays_through_air_do_not_mislead_the_search(dose, rng):
    x, angles, scores = dose * phantom(96), np.linspace(0, np.pi, 90, endpoint=False), []
    for A in (pf.Radon(x.shape, angles), pf.Radon(x.shape, angles, detectors=96)):
        y = rng.poisson((A @ x.ravel()).clip(0))
        tuned = max(pf.snr(x, pf.reconstruct(A, y, weight=w * dose**0.5)) for w in (8, 16, 32))
        scores.append(pf.snr(x, pf.reconstruct(A, y, sigma="auto")) - tuned)
    assert min(scores) > -0.7


def gather():
    """Three Ricker events across 128 traces."""
    t, offset = np.ogrid[:64, :128]
    squares = [
        (np.pi * 0.08 * (t - at)) ** 2
        for at in (12 + 0.1 * offset, 50 - 0.15 * offset, np.hypot(28, 0.25 * (offset - 64)))
    ]
    return sum((1 - 2 * square) * np.exp(-square) for square in squares)


def test_a_gather_is_refined_though_it_looks_flat(rng):
    x, kept = gather(), np.broadcast_to(rng.permutation(128) < 64, (64, 128))
    A = sparse.eye(x.size, format="csr")[kept.ravel()]
    plain, refined = (pf.reconstruct(A, x[kept], shape=x.shape, refine=refine) for refine in (False, True))
    assert pf.snr(x, refined) > pf.snr(x, plain) + 6


def test_a_refinement_that_is_left_out_is_noted(rng):
    x = np.kron(rng.random((4, 4)), np.ones((16, 16)))
    A = pf.BlockSensing(x.shape, 32, 0.3)
    result, info = pf.reconstruct(A, A @ x.ravel(), refine=True, full_output=True)
    assert pf.snr(x, result) > 55
    assert "refinement was left out" in info.notes[0]


@pytest.mark.parametrize("seed", [1, 2, 3])  # with 0, spgl1 gives up 7 dB short
def test_spikes_take_no_more_products_than_spgl1(seed):
    rng, products = np.random.default_rng(seed), []
    square, x = (np.pi * 0.08 * np.arange(-20, 21)) ** 2, np.zeros((200, 10))
    x.flat[rng.choice(x.size, 50, replace=False)] = rng.standard_normal(50)

    def convolved(v):
        products.append(None)
        return ndimage.convolve1d(
            v.reshape(x.shape), (1 - 2 * square) * np.exp(-square), 0, mode="constant"
        ).ravel()

    A, y = LinearOperator((x.size, x.size), convolved, convolved, dtype=float), rng.normal(convolved(x), 0.05)
    products.clear()
    theirs, allowed = spgl1.spgl1(A, y, sigma=0.05 * x.size**0.5)[0], len(products)
    products.clear()
    ours = pf.reconstruct(A, y, "l1", sigma=0.05)
    assert len(products) <= allowed
    assert pf.snr(x.ravel(), ours) > pf.snr(x.ravel(), theirs) - 0.2


@pytest.mark.parametrize("cycles", [12, 20, 28, 36])
def test_a_search_that_is_cut_short_returns_its_best_iterate(cycles, rng):
    A = pf.Radon((64, 64), np.linspace(0, np.pi, 40, endpoint=False))
    y, x, shown = rng.normal(A @ phantom(64).ravel(), 0.5), phantom(64), []
    pf.reconstruct(A, y, sigma="auto", callback=lambda count, w: shown.append(pf.snr(x, w)))
    stopped = pf.reconstruct(A, y, sigma="auto", callback=lambda count, _: count == cycles)
    assert pf.snr(x, stopped) > max(shown[:cycles]) - 0.5
    if cycles < len(shown):
        with pytest.warns(pf.ConvergenceWarning):
            np.testing.assert_array_equal(pf.reconstruct(A, y, sigma="auto", max_iter=cycles), stopped)
