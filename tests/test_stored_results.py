"""Costs, sets, solvers and reconstructions give the results of the first release.

Results that only this package's kernels compute must be the same bits. The others pass through BLAS, an
FFT or the C library's logarithm, which differ between machines, and get a tolerance. POCS_FAST_EXACT=1
asks for the same bits there too, as holds with the libraries that made the fixture.

Running this file with a release on the path writes that release's results to the file named after it.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import pocs_fast as pf
from tests.costs.zoo import CASES, Case, Hinge, Peak

STORED = Path(__file__).parent / "stored" / "results_1.npz"
ONLY_KERNELS = ("tv", "l1", "l1 complex", "l2", "l2 complex", "squared error", "multiple", "tv + l1")
# Nearly singular solves steer these searches, so they agree only to the root of their duality gap.
SENSITIVE = ("fv 1-D long bank, projections", "user's, projections", "user's + l2, projections")


class Labelled(pf.TV):
    """A subclass of a built-in cost, with attributes under names that the package also uses."""

    value = terms = solver = prepare = has_prox = "the user's"


class Renamed(pf.BlockSensing):
    """A subclass of a built-in operator."""

    structure = guess = uses_blas = "the user's"


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def reported(result):
    return result[0], result[1].iterations


def evaluate(case, dtype):
    x = case.data(dtype=dtype)
    return case.cost(x), case.cost.subgradient(x), case.cost.prox(x, 0.4)


def project(case):
    cost, x = case.cost, case.data()
    (w, t), info = cost.project_epigraph(x, 0.5, alpha=0.7, full_output=True)
    return *reported(cost.project_ball(x, 0.6 * cost(x), full_output=True)), w, t, info.iterations


def onto(region, x):
    return region.project(x), region.contains(x), region.contains(region.project(x))


def solve(function, *arguments, **options):
    return reported(function(*arguments, full_output=True, **options))


def sense(A, x, *arguments, noise=0.0, **options):
    y = A @ x.ravel()
    y = y + noise * normal(len(y), seed=3).astype(x.real.dtype)
    return y, *solve(pf.reconstruct, A, y, *arguments, shape=x.shape, sigma=noise, **options)


def calls():
    """(name, call, whether only the kernels are involved)."""
    released = {name: case for name, case in CASES.items() if "4-D" not in name}
    for name, case in {**released, "tv subclass": Case(Labelled(True), (5, 6), None)}.items():
        exact = name in ONLY_KERNELS or (name.startswith("tv ") and "+" not in name)
        yield name, partial(evaluate, case, np.float64), exact
        yield f"{name}, single", partial(evaluate, case, np.float32), exact
        yield f"{name}, projections", partial(project, case), False
    x, v, A = normal(12), normal(12, seed=1), normal(5, 12, seed=2)
    yield "l2, far point", lambda: [pf.L2().project_ball(1e9 * x, 1.0)], True
    yield "fv, zero radius", lambda: [pf.FilteredVariation([[1, -1]]).project_ball(x, 0.0)], False
    yield "no terms", lambda: [(0 * pf.TV()).prox(x, 1.0)], True
    yield "chambolle", lambda: [pf.compat.denoise_tv_chambolle(normal(7, 8))], True
    yield "chambolle 4-D", lambda: [pf.compat.denoise_tv_chambolle(normal(2, 3, 3, 4))], False

    sets = {
        "box": pf.Box(-0.5, np.abs(v)),
        "hyperplane": pf.Hyperplane(v, 1.0),
        "halfspace": pf.Halfspace(x, 1.0),
        "ball": pf.Ball("tv", 4.0),
        "user's ball": pf.Ball(Peak(), 0.5),
        "dense": pf.Affine(A, A @ v),
        "redundant": pf.Affine(A[[0, 1, 2, 0]], A[[0, 1, 2, 0]] @ v),
        "sparse": pf.Affine(scipy.sparse.csr_array(A), A @ v),
        "operator": pf.Affine(aslinearoperator(A), A @ x).with_measurements(A @ v),
    }
    for name, region in sets.items():
        yield f"set {name}", partial(onto, region, x), name in ("box", "hyperplane", "halfspace")
    three = [sets["box"], sets["hyperplane"], sets["halfspace"]]
    yield "pocs", partial(solve, pf.pocs, three, x, relaxation=1.3), True
    yield "pocs nearest", partial(solve, pf.pocs, [*three, sets["ball"]], x, nearest=True), False
    yield "pocs apart", partial(solve, pf.pocs, [pf.Box(0, 1), pf.Box(2, 3)], x, nearest=True), True
    for name, cost in {"l1": pf.L1(), "tv": pf.TV(), "hinge": Hinge(), "peak": Peak()}.items():
        start = np.zeros((3, 4))
        total = pf.SquaredError(v.reshape(3, 4)) + 0.3 * cost
        yield f"minimize {name}", partial(solve, pf.minimize, total, start), False

    rows, columns = np.indices((20, 24))
    image = 3.0 * (np.hypot(rows - 9, columns - 11) < 7) + np.sin(rows / 2) * np.cos(columns / 3)
    steps, spikes = np.repeat([0.0, 3.0, 1.0], 20), normal(60) * (np.arange(60) % 15 == 2)
    dense = normal(24, 60, seed=4)
    sparse = scipy.sparse.csr_array(dense * (normal(24, 60, seed=5) > 0.5))
    blocks = pf.BlockSensing(image.shape, 8, 0.4, seed=1)
    fourier = pf.FourierSensing((normal(20, 24) > 0.4) | (np.hypot(rows - 10, columns - 12) < 3))
    problems = {
        "dense": partial(sense, dense, steps),
        "dense, noisy": partial(sense, dense, steps, noise=0.1),
        "dense, l1": partial(sense, dense, spikes, "l1"),
        "dense, a sum": partial(sense, dense, steps, pf.TV() + 0.1 * pf.L1(), x0=np.ones(60)),
        "dense, user's": partial(sense, dense[:5, :12], x, Hinge() + pf.L2()),
        "affine": partial(solve, pf.reconstruct, pf.Affine(dense, np.zeros(24)), dense @ steps),
        "sparse": partial(sense, sparse, steps, bounds=(0, None)),
        "sparse, noisy": partial(sense, sparse, steps, noise=0.1),
        "operator": partial(sense, aslinearoperator(dense), steps, noise=0.1),
        "blocks": partial(sense, blocks, image),
        "blocks, single": partial(sense, blocks, image.astype(np.float32), "fv", max_iter=20),
        "blocks, subclass": partial(sense, Renamed(image.shape, 8, 0.9), image, Labelled()),
        "blocks, refined": partial(sense, blocks, image, refine=True, bounds=(-1, 4)),
        "fourier": partial(sense, fourier, image, noise=0.05),
        "fourier, refined": partial(sense, fourier, image, refine=True),
        "fourier, bounded": partial(sense, fourier, image, pf.TV(True), refine=True, bounds=(-1, None)),
    }
    for name, call in problems.items():
        yield f"reconstruct {name}", call, False


def run(call):
    """A call's results as real arrays."""
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        parts = [np.ravel(part) for part in call()]
    return [part.view(part.real.dtype) for part in parts]


@pytest.mark.parametrize(("name", "call", "exact"), [pytest.param(*one, id=one[0]) for one in calls()])
def test_results_are_those_of_the_release(name, call, exact):
    parts = run(call)
    with np.load(STORED) as file:
        stored = np.split(file[name], np.cumsum([len(part) for part in parts])[:-1])
    for found, expected in zip(parts, stored, strict=True):
        if exact or os.environ.get("POCS_FAST_EXACT"):
            assert found.astype(np.float64).tobytes() == expected.tobytes()
        elif found.dtype.kind != "i":  # rounding may move the iteration at which a run stops
            share = 1e-2 if name in SENSITIVE else 1e-4 if "single" in name else 1e-6
            np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


if __name__ == "__main__":
    results = {name: np.concatenate(run(call), dtype=np.float64) for name, call, _ in calls()}
    np.savez_compressed(sys.argv[1], **results)
