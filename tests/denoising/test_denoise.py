import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import pocs_fast as pf
from bench.data import noisy
from pocs_fast.denoising import _recipe
from tests.support import balls, camera

CLEAN = camera(4)
NOISY = noisy(CLEAN, 20)
STAIRS = np.repeat(np.float32([0, 80, 30, 120, 60, 100]), 300)


@pytest.mark.parametrize(("clean", "gain"), [(STAIRS, 12), (camera(), 7), (balls(48), 10)])
def test_noise_is_removed(clean, gain):
    x = noisy(clean, 25)
    assert pf.snr(clean, pf.denoise(x)) > pf.snr(clean, x) + gain


@pytest.mark.parametrize("sigma", [5, 20, 50])
def test_the_stop_is_near_the_best_amount_of_smoothing(sigma):
    clean = camera()
    draws = [noisy(clean, sigma, seed) for seed in range(4)]
    scores = {
        alpha: np.mean([pf.snr(clean, pf.denoise(x, alpha=alpha)) for x in draws])
        for alpha in (0.5, 0.7, 0.85, 1, 1.2, 1.4, 2)
    }
    assert scores[1] > max(scores.values()) - 0.1


def test_the_risk_estimate_tracks_the_true_error():
    result, info = pf.denoise(NOISY, sigma=20, full_output=True)
    assert info.converged
    assert info.history["risk"][info.iterations] == pytest.approx(np.mean((result - CLEAN) ** 2), rel=0.1)


def test_alpha_above_one_smooths_more():
    roughness = [pf.TV()(pf.denoise(NOISY, alpha=alpha)) for alpha in (0.1, 0.9, 1, 1.1, 3, 1000)]
    assert np.all(np.diff(roughness) < 0)


def test_sigma_is_used():
    assert pf.denoise(NOISY, sigma=7, full_output=True)[1].noise.sigma == pytest.approx(7)
    assert pf.TV()(pf.denoise(NOISY, sigma=7)) > pf.TV()(pf.denoise(NOISY, sigma=20))
    np.testing.assert_array_equal(pf.denoise(NOISY, sigma=0), NOISY)


def test_spacing_smooths_less_along_a_coarse_axis_and_has_no_unit():
    result = pf.denoise(NOISY, spacing=(5, 1))
    assert np.abs(np.diff(result, axis=0)).mean() > 1.5 * np.abs(np.diff(result, axis=1)).mean()
    np.testing.assert_allclose(pf.denoise(NOISY, spacing=(5e-6, 1e-6)), result, atol=1e-2)


@pytest.mark.parametrize(("a", "b"), [(1e-6, 0), (1e-6, 3), (1e6, -1e9), (-1, 255), (1e-150, 0), (1e150, 0)])
def test_scale_and_offset_do_not_matter(a, b):
    x = NOISY.astype(float)
    assert pf.snr(CLEAN, (pf.denoise(a * x + b) - b) / a) == pytest.approx(
        pf.snr(CLEAN, pf.denoise(x)), abs=0.05 if a > 0 else 0.1
    )


@pytest.mark.parametrize("a", [1e-30, 1e30])
def test_float32_works_where_its_squares_do_not(a):
    result = pf.denoise(np.float32(a) * NOISY).astype(float) / a
    assert pf.snr(CLEAN, result) == pytest.approx(pf.snr(CLEAN, pf.denoise(NOISY)), abs=0.05)


@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize("x", [np.full((40, 50), 7.0), np.zeros((9, 9, 9)), [3.0], [[3.0]], 3.0, np.ones(99)])
def test_nothing_to_do(x, sigma):
    with pytest.warns(UserWarning, match="returned unchanged"):
        np.testing.assert_array_equal(pf.denoise(x, sigma=sigma), np.asarray(x), strict=True)


@pytest.mark.parametrize("x", [noisy(np.tile(STAIRS, 60), 9), noisy(camera(), 20), noisy(balls(70), 20)])
def test_the_same_bits_for_any_thread_count(x):
    first, *others = (pf.denoise(x, threads=threads) for threads in (1, 2, 3))
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_global_random_state_is_left_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    pf.denoise(NOISY)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_the_channel_axis_may_be_anywhere():
    x = noisy(np.stack([CLEAN, CLEAN.T, 255 - CLEAN]), 20)
    first = pf.denoise(x, channel_axis=0)
    for axis in (1, -1):
        np.testing.assert_array_equal(
            pf.denoise(np.moveaxis(x, 0, axis), channel_axis=axis), np.moveaxis(first, 0, axis)
        )


def test_the_callback_sees_every_step_and_can_stop():
    seen = []
    result, info = pf.denoise(NOISY, callback=lambda i, w: seen.append((i, w.copy())), full_output=True)
    assert [i for i, _ in seen] == list(range(1, info.iterations + 1))
    np.testing.assert_array_equal(seen[-1][1], result)
    np.testing.assert_array_equal(pf.denoise(NOISY), result)

    early, info = pf.denoise(NOISY, callback=lambda i, w: i == 2, full_output=True)
    assert (info.iterations, info.converged) == (2, False)
    np.testing.assert_array_equal(early, seen[1][1])
    np.testing.assert_array_equal(info.plan.apply(NOISY), early)


def test_running_out_of_steps_warns():
    with pytest.warns(pf.ConvergenceWarning, match="max_iter=2"):
        _, info = pf.denoise(NOISY, max_iter=2, full_output=True)
    assert (info.iterations, info.converged) == (2, False)


def test_a_plan_repeats_denoise_and_suits_another_frame():
    plan = pickle.loads(pickle.dumps(pf.calibrate(NOISY)))
    np.testing.assert_array_equal(plan.apply(NOISY), pf.denoise(NOISY))
    other = noisy(CLEAN[:100], 20, seed=1)
    assert pf.snr(CLEAN[:100], plan.apply(other)) > pf.snr(CLEAN[:100], pf.denoise(other)) - 0.1
    with pytest.raises(ValueError, match="3 axes"):
        plan.apply(np.ones((5, 5, 5)))


@pytest.mark.parametrize("x", [noisy(camera(), 20), noisy(balls(60), 9)])
def test_blocks_leave_no_seams(x, monkeypatch):
    plan = pf.calibrate(x, alpha=0.3)
    expected = plan.apply(x)
    monkeypatch.setattr(_recipe, "_BLOCK", 5000)
    monkeypatch.setattr(_recipe, "_STAGED_BLOCK", 5000)
    np.testing.assert_array_equal(plan.apply(x), expected)
    np.testing.assert_array_equal(plan.apply(np.asfortranarray(x)), expected)


@pytest.mark.filterwarnings("ignore:x has shape")
@given(
    hnp.arrays(
        st.sampled_from([np.float32, np.float64]),
        hnp.array_shapes(max_dims=3, max_side=20),
        elements=st.floats(-1e6, 1e6, width=32),
    ),
    st.sampled_from([None, 1.0, 1e3]),
)
def test_any_array_stays_finite_and_within_its_range(x, sigma):
    before = x.copy()
    result = pf.denoise(x, sigma=sigma)
    assert (result.shape, result.dtype) == (x.shape, x.dtype)
    assert x.min() <= result.min() <= result.max() <= x.max()
    np.testing.assert_array_equal(x, before)
