import cvxpy as cp
import numpy as np
import pylops
import pytest
import skimage.data
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pocs_fast as pf
from bench.data import cusp, folder, noisy, picture, spikes, table
from tests.costs.zoo import CASES
from tests.support import balls, camera, needs_data

KINDS = {"dense": np.asarray, "sparse": sparse.csc_array, "operator": aslinearoperator}
STEPS = np.repeat([0.0, 3.0, 1.0, 2.0], 16)
GAUSSIAN = np.random.default_rng(0).standard_normal((24, 64))


def projector(side, views):
    """A sparse matrix of parallel rays; each pixel is shared between the two nearest detectors."""
    row, column = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.pi * np.arange(views)[:, None] / views
    position = column * np.cos(angles) + row * np.sin(angles) + side
    cell, share = (position // 1).astype(int) + 2 * side * np.arange(views)[:, None], position % 1
    rays, pixels = np.append(cell, cell + 1), np.tile(np.arange(side**2), 2 * views)
    return sparse.csr_array((np.append(1 - share, share), (rays, pixels)))


@pytest.mark.parametrize("kind", KINDS.values())
@pytest.mark.parametrize(
    ("a", "y", "options", "expected"),
    [
        ([[1.0, -2.0]], [2.0], {}, [0, -1]),
        ([[1.0, -2.0]], [2.0], {"bounds": (0, None)}, [2, 0]),
        (np.eye(2), [3.0, 4.0], {"sigma": 0.5}, [2.5, 3.5]),
        (np.eye(2), [3.0, 4.0], {"sigma": 9}, [0, 0]),
        ([[1j]], [1.0], {}, [-1j]),
        ([[1.0, -2.0]], [0.0], {}, [0, 0]),
        ([[1.0, -2.0], [2.0, -4.0]], [2.0, 4.0], {}, [0, -1]),
    ],
)
def test_known_answers(kind, a, y, options, expected):
    np.testing.assert_allclose(pf.reconstruct(kind(np.array(a)), y, "l1", **options), expected, atol=1e-5)


def agrees_with_cvxpy(case, kind, sigma, bounds, rng):
    x = case.data()
    a = rng.standard_normal((x.size // 2, x.size)) * (rng.random((x.size // 2, x.size)) < 0.6)
    a = a + 1j * a[::-1] if case.complex else a
    y, radius = a @ (x if bounds is None else x.clip(*bounds)).ravel(), sigma * np.sqrt(len(a))

    def pose(w, cost):
        fit = cp.norm(a @ w - y) <= radius if sigma else a @ w == y
        return cost, [fit] if bounds is None else [fit, w >= bounds[0], w <= bounds[1]]

    _, least = case.optimum(pose)
    w, info = pf.reconstruct(
        kind(a), y, case.cost, shape=x.shape, sigma=sigma, bounds=bounds, full_output=True
    )
    assert info.converged
    assert info.residual == pytest.approx(np.linalg.norm(a @ w.ravel() - y), abs=1e-10)
    assert info.residual <= radius + 1e-4 * np.linalg.norm(y)
    assert case.value(w) == pytest.approx(least, rel=3e-4, abs=1e-5)
    assert bounds is None or bounds[0] <= w.min() <= w.max() <= bounds[1]


@pytest.mark.parametrize("name", CASES)
def test_every_cost_agrees_with_cvxpy(name, rng):
    agrees_with_cvxpy(CASES[name], np.asarray, 0, None, rng)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sigma", [0, 0.5])
@pytest.mark.parametrize(("name", "bounds"), [("tv 2-D", None), ("tv + l1", (-0.5, 1)), ("l1 complex", None)])
def test_every_kind_of_matrix_agrees_with_cvxpy(kind, sigma, name, bounds, rng):
    agrees_with_cvxpy(CASES[name], KINDS[kind], sigma, bounds, rng)


@pytest.mark.parametrize("kind", KINDS.values())
@pytest.mark.parametrize(("gain", "size"), [(1e-8, 1), (1e8, 1e-8), (1, 1e8)])
@pytest.mark.parametrize("sigma", [0, 0.3])
def test_scale_does_not_matter(kind, gain, size, sigma):
    y = GAUSSIAN @ STEPS
    found = pf.reconstruct(kind(gain * GAUSSIAN), gain * size * y, sigma=gain * size * sigma)
    np.testing.assert_allclose(found / size, pf.reconstruct(kind(GAUSSIAN), y, sigma=sigma), atol=1e-4)


@pytest.mark.parametrize(("n", "count", "rows"), [(128, 5, 50), (256, 25, 128)])
def test_spikes_are_recovered(n, count, rows):
    problems = [
        (spikes(n, count, seed), np.random.default_rng(99 + seed).standard_normal((rows, n)))
        for seed in range(20)
    ]
    assert sum(pf.snr(x, pf.reconstruct(a, a @ x, "l1")) > 80 for x, a in problems) >= 19


def test_a_sparse_fit_that_is_not_the_least_l1_norm_is_passed_over(rng):
    a = rng.standard_normal((30, 60))
    a[:, 0] = (a[:, 1:16] @ np.ones(15)) / 30  # one spike of 30 fits, and so do fifteen of 1
    assert np.abs(pf.reconstruct(a, 30 * a[:, 0], "l1")).sum() <= 15.001


@pytest.mark.parametrize(("rows", "least"), [(204, 45), (717, 58)])
def test_the_cusp(rows, least, rng):
    a = rng.standard_normal((rows, 1024))
    assert pf.snr(cusp(1024), pf.reconstruct(a, a @ cusp(1024), "fv")) >= least


@needs_data
@pytest.mark.parametrize("name", ["lena", "barbara", "goldhill"])
def test_table_4(name):
    x, operator = picture(folder("sensing") / f"{name}.png"), pf.BlockSensing((512, 512))
    row = next(row for row in table("4-block-sensing.csv") if row["image"] == name)
    assert pf.snr(x, pf.reconstruct(operator, operator @ x.ravel())) >= float(row["pocs_32"])
    refined = pf.reconstruct(operator, operator @ x.ravel(), refine=True)
    assert pf.snr(x, refined) > max(float(row["fowler_32"]), float(row["fowler_64"]))


@pytest.mark.parametrize("bounds", [None, (0, 255)])
def test_refine_gains_on_a_photograph_and_keeps_the_fit(bounds):
    x = camera()[100:250, 180:350]
    operator = pf.BlockSensing(x.shape)
    plain = pf.reconstruct(operator, operator @ x.ravel(), bounds=bounds)
    refined, info = pf.reconstruct(
        operator, operator @ x.ravel(), bounds=bounds, refine=True, full_output=True
    )
    assert (refined.shape, refined.dtype, info.converged) == (x.shape, np.float32, True)
    assert pf.snr(x, refined) > pf.snr(x, plain) + 0.5


def test_mri_of_a_complex_volume(rng):
    x, mask = balls(20) * (0.6 + 0.8j), rng.random((20, 20, 20)) < 0.3
    mask[9:12, 9:12, 9:12] = True
    operator = pf.FourierSensing(mask)
    assert pf.snr(x, pf.reconstruct(operator, operator @ x.ravel())) > 50
    assert pf.snr(x, pf.reconstruct(operator, operator @ x.ravel(), refine=True)) > 50
    assert pf.reconstruct(operator, operator @ abs(x).ravel(), bounds=(0, None)).dtype == np.float32


def test_few_view_tomography():
    x, a = balls(40)[20].astype(float), projector(40, 10)
    assert pf.snr(x, pf.reconstruct(a, a @ x.ravel(), shape=x.shape, bounds=(0, None))) > 60
    # Rays that miss the object measure noise alone.
    y = noisy(a @ x.ravel(), 20)
    dense, swept = (pf.reconstruct(m, y, shape=x.shape, sigma=20) for m in (a.toarray(), a))
    assert pf.snr(dense, swept) > 50


def test_a_large_pylops_operator_is_never_made_dense(rng):
    x = balls(300)[150]
    keep = pylops.Restriction(x.size, np.sort(rng.choice(x.size, x.size // 2, replace=False)))
    assert pf.snr(x, pf.reconstruct(keep, keep @ x.ravel(), shape=x.shape)) > 25


def test_a_warm_start_and_a_shared_factorisation():
    y = GAUSSIAN @ STEPS
    shared = pf.Affine(GAUSSIAN, 0 * y)
    cold, warm = (pf.reconstruct(shared, y, x0=x0, callback=lambda i, x: i == 2) for x0 in (None, STEPS))
    assert pf.snr(STEPS, warm) > pf.snr(STEPS, cold) + 3
    np.testing.assert_allclose(pf.reconstruct(shared, y, x0=warm), STEPS, atol=1e-4)


def test_the_callback_can_stop():
    _, info = pf.reconstruct(GAUSSIAN, GAUSSIAN @ STEPS, callback=lambda i, x: i == 4, full_output=True)
    assert (info.iterations, info.converged) == (4, False)


@pytest.mark.parametrize("kind", KINDS.values())
def test_contradictory_measurements_suggest_sigma(kind):
    a = np.vstack([GAUSSIAN, GAUSSIAN])
    y = a @ STEPS + np.repeat([0.1, -0.1], 24)
    with pytest.warns(pf.ConvergenceWarning, match=r"residual .* sigma"):
        _, info = pf.reconstruct(kind(a), y, full_output=True)
    assert not info.converged
    assert info.iterations < 3000
    assert pf.reconstruct(kind(a), y, sigma=0.12, full_output=True)[1].converged


def test_bounds_that_contradict_the_measurements_are_reported():
    with pytest.warns(pf.ConvergenceWarning, match="or the bounds"):
        assert pf.reconstruct([[1.0, 1.0]], [5.0], bounds=(0, 1)).max() <= 1


@pytest.mark.parametrize(
    ("a", "y", "options", "words"),
    [
        (GAUSSIAN, np.ones(5), {}, "y has 5 measurements but A has 24"),
        ([[1.0, 2.0]], [np.nan], {}, "y holds NaN"),
        ([[1.0, np.inf]], [1], {}, "A holds NaN"),
        ([[1.0, 2.0]], [1], {"shape": (3,)}, "shape"),
        ([[1.0, 2.0]], [1], {"x0": [1, 2, 3]}, "x0"),
        ([[1.0, 2.0]], [1], {"sigma": -1}, "sigma"),
        ([[1.0, 2.0]], [1], {"bounds": 0}, "bounds"),
        ([[1.0, 2.0]], [1], {"bounds": (1, 0)}, "bounds"),
        ([[1.0, 2.0]], [1], {"refine": True}, "refine"),
        (LinearOperator((3, 3), np.cumsum, np.cumsum), np.ones(3), {}, "not the adjoint"),
        (LinearOperator((3, 3), np.fft.fft, np.fft.ifft, dtype=complex), np.ones(3), {}, "not the adjoint"),
        (LinearOperator((1, 1), lambda x: 1j * x, lambda y: 1j * y), [1], {}, "not the adjoint"),
    ],
)
def test_bad_input_names_its_cause(a, y, options, words):
    with pytest.raises(ValueError, match=words):
        pf.reconstruct(a, y, **options)


def test_nonlocal_refinement_recovers_more_and_fits_the_measurements():
    clean = skimage.data.brick()[:96, :96].astype(np.float32)
    A = pf.BlockSensing(clean.shape, 32, 0.2)
    y = A @ clean.ravel()
    ours, info = pf.reconstruct(A, y, refine="nonlocal", bounds=(0, 255), full_output=True)
    assert pf.snr(clean, ours) > pf.snr(clean, pf.reconstruct(A, y, refine=True)) + 2
    assert info.converged
    assert info.residual < 1e-4 * np.linalg.norm(y)
