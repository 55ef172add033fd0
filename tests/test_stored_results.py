"""Costs, sets, solvers and reconstructions give the answers of the first release.

An iterative call is held to its answer within the tolerance that it states, and never to its iterates or
their number. Anything else is held to rounding.

Running this file with a release on the path writes that release's results to the file named after it.
"""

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
# Two runs that each stop at a relative gap of 1e-4 are within this share of the data's size of each other.
WITHIN_GAP = 2e-2
# A reconstruction stops on its change, far closer than this. A refinement has no limit, only a schedule.
RECONSTRUCTED = 2e-3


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
    """(name, call, the share of the largest value by which each result may differ)."""
    released = {name: case for name, case in CASES.items() if "4-D" not in name}
    for name, case in {**released, "tv subclass": Case(Labelled(True), (5, 6), None)}.items():
        yield name, partial(evaluate, case, np.float64), (1e-9, 1e-9, WITHIN_GAP)
        yield f"{name}, single", partial(evaluate, case, np.float32), (1e-5, 1e-5, WITHIN_GAP)
        yield f"{name}, projections", partial(project, case), WITHIN_GAP
    x, v, A = normal(12), normal(12, seed=1), normal(5, 12, seed=2)
    yield "l2, far point", lambda: [pf.L2().project_ball(1e9 * x, 1.0)], 1e-12
    yield "fv, zero radius", lambda: [pf.FilteredVariation([[1, -1]]).project_ball(x, 0.0)], 1e-6
    yield "no terms", lambda: [(0 * pf.TV()).prox(x, 1.0)], 1e-12
    yield "chambolle", lambda: [pf.compat.denoise_tv_chambolle(normal(7, 8))], WITHIN_GAP
    yield "chambolle 4-D", lambda: [pf.compat.denoise_tv_chambolle(normal(2, 3, 3, 4))], WITHIN_GAP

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
        yield f"set {name}", partial(onto, region, x), WITHIN_GAP if "ball" in name else 1e-6
    three = [sets["box"], sets["hyperplane"], sets["halfspace"]]
    yield "pocs", partial(solve, pf.pocs, three, x, relaxation=1.3), 1e-6
    yield "pocs nearest", partial(solve, pf.pocs, [*three, sets["ball"]], x, nearest=True), 1e-3
    yield "pocs apart", partial(solve, pf.pocs, [pf.Box(0, 1), pf.Box(2, 3)], x, nearest=True), 1e-6
    for name, cost in {"l1": pf.L1(), "tv": pf.TV(), "hinge": Hinge(), "peak": Peak()}.items():
        start = np.zeros((3, 4))
        total = pf.SquaredError(v.reshape(3, 4)) + 0.3 * cost
        yield f"minimize {name}", partial(solve, pf.minimize, total, start), 1e-3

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
        yield f"reconstruct {name}", call, RECONSTRUCTED


def run(call):
    """A call's results as real arrays."""
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        parts = [np.ravel(part) for part in call()]
    return [part.view(part.real.dtype) for part in parts]


@pytest.mark.parametrize(("name", "call", "shares"), [pytest.param(*one, id=one[0]) for one in calls()])
def test_answers_are_those_of_the_release(name, call, shares):
    parts = run(call)
    with np.load(STORED) as file:
        stored = np.split(file[name], np.cumsum([len(part) for part in parts])[:-1])
    for found, expected, share in zip(parts, stored, np.broadcast_to(shares, len(parts)), strict=True):
        if found.dtype.kind != "i":  # a count of iterations
            np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


if __name__ == "__main__":
    results = {name: np.concatenate(run(call), dtype=np.float64) for name, call, _ in calls()}
    np.savez_compressed(sys.argv[1], **results)
