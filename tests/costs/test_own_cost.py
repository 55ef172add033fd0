"""A cost that is written from the guide in docs/costs.md alone works in every call."""

import pickle
import pickletools

import dask.array as da
import numpy as np
import pytest
import skimage.data

import pocs_fast as pf
from bench.data import noisy
from bench.problems import blurred, gaussian
from pocs_fast import dask as chunked
from pocs_fast.cli import main
from pocs_fast.costs import Traits
from tests.costs.zoo import CASES
from tests.support import camera, hard_cases

CLEAN = camera(8)
NOISY = noisy(CLEAN, 20)
PSF = gaussian(1.2)
SHARP, SEEN = blurred(CLEAN, PSF, 2)


class SmoothTV(pf.Cost, name="smooth-tv"):
    traits = Traits(non_negative=True, shift_invariant=True, mixes_channels=True, separable=True, reach=1)

    def __init__(self, knee=2.0):
        self.knee = knee

    def __call__(self, x):
        return sum((np.hypot(np.diff(x, axis=a), self.knee) - self.knee).sum() for a in range(np.ndim(x)))

    def subgradient(self, x):
        steps = [np.diff(x, axis=a) for a in range(np.ndim(x))]
        return -sum(
            np.diff(d / np.hypot(d, self.knee), axis=a, prepend=0, append=0) for a, d in enumerate(steps)
        )


class Undeclared(pf.Cost):
    def __call__(self, x):
        return pf.TV()(x)

    def subgradient(self, x):
        return pf.TV().subgradient(x)

    def prox(self, x, weight):
        return pf.TV().prox(x, weight)


class Declared(Undeclared):
    traits = Traits(shift_invariant=True, mixes_channels=True, separable=True, takes_noise_map=True)

    def with_noise_map(self, deviation):
        return pf.TV().with_noise_map(deviation)


class Mine(pf.TV):
    pass


def test_it_denoises_by_name_in_chunks_and_from_a_file(tmp_path):
    result, info = pf.denoise(NOISY, "smooth-tv", full_output=True)
    assert pf.snr(CLEAN, result) > pf.snr(CLEAN, pf.denoise(NOISY)) - 0.3
    info.plan.save(tmp_path / "plan.json")
    plan = pf.Plan.load(tmp_path / "plan.json")
    np.testing.assert_array_equal(chunked.denoise(da.from_array(NOISY, 40), plan=plan).compute(), result)
    np.save(tmp_path / "in.npy", NOISY)
    assert not main(
        ["denoise", str(tmp_path / "in.npy"), "-o", str(tmp_path / "out.npy"), "--cost", "smooth-tv"]
    )
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), result)


@pytest.mark.parametrize(
    "cost", [SmoothTV(), Undeclared(), SmoothTV() + 0.5 * pf.TV()], ids=["no prox", "prox", "sum"]
)
def test_it_deconvolves(cost):
    assert pf.snr(SHARP, pf.deconvolve(SEEN, PSF, cost)) > pf.snr(SHARP, pf.deconvolve(SEEN, PSF, "tv")) - 0.3


def test_it_reconstructs(rng):
    steps, A = np.repeat([0.0, 300.0, 100.0], 8), rng.standard_normal((14, 24))
    assert pf.snr(steps, pf.reconstruct(A, A @ steps, SmoothTV(), tol=1e-4)) > 30


def test_its_sum_and_its_ball(rng):
    x, cost = 10 * rng.standard_normal(12), SmoothTV()
    w = pf.minimize(cost + pf.SquaredError(x), x)
    np.testing.assert_allclose(x - w, cost.subgradient(w), atol=5e-3)  # the optimality condition
    np.testing.assert_allclose(pf.Ball(cost, cost(w)).project(x, tol=1e-8), w, atol=0.01)


def test_declared_traits_give_a_users_tv_the_built_in_results():
    colour = noisy(skimage.data.astronaut()[::8, ::8].astype(float), 20)
    levels = np.linspace(1, 30, 64) * np.ones((64, 1))
    for x, options in ((colour, {"channel_axis": -1}), (NOISY, {"sigma": levels})):
        expected = pf.denoise(x, method="exact", **options)
        assert pf.snr(expected, pf.denoise(x, Declared(), **options)) > 40
    assert pf.snr(expected, pf.denoise(NOISY, Undeclared(), sigma=20)) < 30


def test_a_subclass_that_changes_nothing_is_the_built_in_cost(tmp_path):
    expected = pf.denoise(NOISY)
    np.testing.assert_array_equal(pf.denoise(NOISY, Mine()), expected)
    np.testing.assert_array_equal(chunked.denoise(da.from_array(NOISY, 40), Mine()).compute(), expected)
    pf.calibrate(NOISY, Mine()).save(tmp_path / "plan.json")
    np.testing.assert_array_equal(pf.Plan.load(tmp_path / "plan.json").apply(NOISY), expected)


def test_a_sum_deconvolves_in_about_as_many_cycles_as_its_terms():
    runs = [
        pf.deconvolve(SEEN, PSF, c, full_output=True)
        for c in (pf.TV(True), pf.TV(True) + pf.FilteredVariation())
    ]
    assert runs[1][1].iterations < 2 * runs[0][1].iterations
    assert pf.snr(SHARP, runs[1][0]) > pf.snr(SHARP, SEEN) + 1.5


@pytest.mark.parametrize("name", ["tv", "sum", "auto"])
def test_a_taken_name_is_refused(name):
    with pytest.raises(ValueError, match="is taken"):
        type("Other", (pf.Cost,), {}, name=name)


def test_pickles_name_nothing_private():
    plans = [pf.calibrate(x, **options) for x, options in hard_cases().values()]
    things = [plans, [plan.noise for plan in plans], [case.cost for case in CASES.values()], 0 * pf.TV()]
    names = {text for _, text, _ in pickletools.genops(pickle.dumps(things)) if isinstance(text, str)}
    assert {name for name in names if name.startswith("pocs_fast") and " " not in name} == {
        "pocs_fast.costs",
        "pocs_fast.denoising",
        "pocs_fast.noise",
    }
    for (x, _), plan in zip(hard_cases().values(), plans, strict=True):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(plan)).apply(x), plan.apply(x))


def test_a_name_stands_for_its_latest_class():
    for _ in range(2):  # as when a notebook's cell is run again
        latest = type("Again", (SmoothTV,), {}, name="again")
        assert type(pf.calibrate(NOISY, "again")._recipe.smoothing.cost) is latest
