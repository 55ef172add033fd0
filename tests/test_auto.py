"""`cost="auto"` chooses the order of smoothness in all three calls, and the new costs work in each."""

import pickle

import dask.array as da
import numpy as np
import pytest
import skimage.data
from scipy import ndimage
from scipy.signal import savgol_filter

import pocs_fast as pf
import pocs_fast.dask
from bench.data import noisy
from bench.instrument_quality import Pair
from bench.order_quality import linear_gains
from tests.support import camera, needs_data

T = np.arange(1000) / 1000
SINE = np.sin(8 * np.pi * T)
STEPS = np.random.default_rng(3).normal(size=20).repeat(50)


def blobs(shape, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 4)
    return (field / field.std()).astype(np.float32)


def disc(n=128):
    rows, columns = np.mgrid[:n, :n] - (n - 1) / 2
    return np.hypot(rows, columns), np.arctan2(rows, columns)


def test_a_sine_is_as_good_as_with_a_tuned_linear_smoother():
    shortfalls = []
    for seed in range(6):
        x = noisy(SINE, 0.2, seed)
        tuned = max(pf.snr(SINE, savgol_filter(x, window, 2)) for window in range(21, 200, 10))
        result, info = pf.denoise(x, "auto", full_output=True)
        assert "TrendFilter" in info.notes[0]
        shortfalls.append(tuned - pf.snr(SINE, result))
    assert np.mean(shortfalls) < 1


@needs_data
def test_x_ray_scattering_is_as_good_as_with_a_tuned_linear_smoother():
    pair = Pair.load("saxs_1")
    assert pair.gain(pf.denoise(pair.noisy, "auto")) > max(linear_gains(pair.gain, pair.noisy)) - 1


def test_steps_keep_the_first_order():
    result, info = pf.denoise(x := noisy(STEPS, 0.2), "auto", full_output=True)
    assert "first-order" in info.notes[0]
    assert pf.snr(STEPS, result) > pf.snr(STEPS, pf.denoise(x)) - 0.2


def test_a_sigma_map_weights_a_signals_samples():
    scores = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        clean, sigma = rng.normal(0, 2, 10).repeat(100), np.exp(rng.uniform(*np.log([0.05, 2]), 1000))
        x = rng.normal(clean, sigma)
        proxes = [pf.TV().prox(x, weight, sample_weight=sigma**-2) for weight in np.geomspace(3, 100, 12)]
        scores.append([pf.snr(clean, pf.denoise(x, sigma=sigma)), max(pf.snr(clean, w) for w in proxes)])
    ours, tuned = np.mean(scores, axis=0)
    assert ours > tuned - 1.5


def test_a_short_rise_in_a_long_signal_is_kept():
    clean, kept = np.zeros(300_000), []
    clean[150_000:150_040] = 0.58
    for seed in range(4):
        kept.append(pf.denoise(noisy(clean, 0.25, seed))[150_005:150_035].mean())
    assert np.mean(kept) > 0.17


@pytest.mark.parametrize(
    ("shape", "options"),
    [((128, 128), {}), ((40, 40, 40), {"spacing": (1.2, 1, 1)}), ((96, 96, 3), {"channel_axis": -1})],
)
def test_a_smooth_scene_gets_the_second_order(shape, options):
    clean = blobs(shape[:2])[..., None] * [1, 0.8, 0.5] if "channel_axis" in options else blobs(shape)
    result, info = pf.denoise(x := noisy(clean, 0.4), "auto", full_output=True, **options)
    assert "second-order" in info.notes[0]
    assert pf.snr(clean, result) > pf.snr(clean, pf.denoise(x, **options))


@pytest.mark.parametrize("cost", ["auto", "tgv"])
def test_round_things_stay_round(cost):
    radius, angle = disc()
    ring, clean = np.abs(radius - 30) < 2, 1 / (1 + np.exp(2 * (radius - 30)))
    mean = np.mean([pf.denoise(noisy(clean, 0.6, seed), cost) for seed in range(8)], axis=0)
    assert abs(np.mean((mean - clean)[ring] * np.cos(4 * angle[ring]))) < 0.012


@pytest.mark.parametrize("cost", ["auto", "tgv", pf.TrendFilter(2), pf.L1("db2")], ids=str)
def test_a_plan_survives_its_file_and_a_pickle(cost, tmp_path):
    x = noisy(SINE if isinstance(cost, pf.TrendFilter) else blobs((70, 90)), 0.3)
    (plan := pf.calibrate(x, cost)).save(tmp_path / "plan.json")
    assert '"format": 3' in (tmp_path / "plan.json").read_text()
    for again in (pf.Plan.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))):
        np.testing.assert_array_equal(again.apply(x), pf.denoise(x, cost))


@pytest.mark.parametrize("cost", ["auto", "tgv"])
def test_chunks_leave_no_seam(cost):
    x = noisy(blobs((200, 220)), 0.4)
    chunked = pocs_fast.dask.denoise(da.from_array(x, chunks=90), cost).compute()
    np.testing.assert_array_equal(chunked, pf.denoise(x, cost))


@pytest.mark.parametrize(("clean", "order"), [(SINE, "TrendFilter"), (STEPS, "first-order")])
def test_deconvolve_chooses_for_a_signal(clean, order):
    x = noisy(ndimage.uniform_filter1d(clean, 9), 0.1)
    result, info = pf.deconvolve(x, np.ones(9), "auto", full_output=True)
    assert any(order in note for note in info.notes)
    assert pf.snr(clean, result) > pf.snr(clean, pf.deconvolve(x, np.ones(9), "tv")) - 1


def test_reconstruct_undoes_binning_better_than_cubic_interpolation():
    from scipy.sparse import eye, kron

    clean, along = camera(4), kron(eye(32), np.full((1, 4), 0.25))
    y = (A := kron(along, along).tocsr()) @ clean.ravel()
    result, info = pf.reconstruct(A, y, "auto", shape=clean.shape, full_output=True)
    cubic = ndimage.zoom(y.reshape(32, 32), 4, order=3, mode="reflect", grid_mode=True)
    assert "was chosen" in info.notes[0]
    assert pf.snr(clean, result) > pf.snr(clean, cubic)


@pytest.mark.parametrize("cost", ["tgv", pf.TrendFilter(2), pf.L1("sym4")], ids=str)
def test_a_new_cost_works_in_all_three_calls(cost):
    clean = SINE[::4] if isinstance(cost, pf.TrendFilter) else blobs((48, 48))
    psf, x = np.ones([3] * clean.ndim), noisy(clean, 0.3)
    assert pf.snr(clean, pf.denoise(x, cost)) > pf.snr(clean, x) + 3
    blurred = noisy(ndimage.uniform_filter(clean, 3), 0.3)
    assert pf.snr(clean, pf.deconvolve(blurred, psf, cost)) > pf.snr(clean, blurred) + 3
    A = np.random.default_rng(0).standard_normal((clean.size // 3, clean.size))
    assert pf.snr(clean, pf.reconstruct(A, A @ clean.ravel(), cost, shape=clean.shape)) > 14


def test_a_smooth_image_under_strong_noise_is_not_oversmoothed():
    clean = skimage.data.cell().astype(np.float32)
    x = np.random.default_rng(5).normal(clean, 50)
    assert pf.snr(clean, pf.denoise(x, "auto")) > pf.snr(clean, pf.denoise(x)) - 0.4
