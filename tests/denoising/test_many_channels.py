"""Hundreds of bands, of which a few components carry the scene."""

import numpy as np
import pytest

import pocs_fast as pf
from bench.data import bands, noisy
from pocs_fast.noise import _colour


@pytest.mark.parametrize(("size", "count"), [(30, 3), (97, 8), (64, 8), (50, 1)])
def test_leading_rows_are_completed_to_a_sparse_rotation(size, count, rng):
    leading = np.linalg.qr(rng.standard_normal((size, count)))[0].T
    rotation = _colour._completed(leading)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(size), atol=1e-12)
    np.testing.assert_array_equal(rotation[:count], leading)
    assert np.count_nonzero(rotation) < count * size * (2 + np.log2(size / count))
    scaled = rotation * rng.uniform(1, 3, size)
    np.testing.assert_allclose(_colour.inverse(scaled), np.linalg.inv(scaled), atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"sigma": 15}, {"refine": True}, {"method": "exact"}])
def test_many_bands_come_near_the_best_projection_on_their_leading_components(options, tmp_path):
    clean = bands(48, 120)
    x = noisy(clean, 15)
    mean = x.mean(axis=(0, 1))
    u, s, v = np.linalg.svd((x - mean).reshape(-1, 120), full_matrices=False)
    best = max(pf.snr(clean, (u[:, :k] * s[:k] @ v[:k]).reshape(x.shape) + mean) for k in range(1, 9))
    result, info = pf.denoise(x, channel_axis=-1, full_output=True, **options)
    assert pf.snr(clean, result) > best - 0.7
    info.plan.save(tmp_path / "plan.json")
    np.testing.assert_array_equal(pf.Plan.load(tmp_path / "plan.json").apply(x), result)


def test_a_rare_spectrum_off_the_leading_components_is_kept():
    clean = bands(48, 120)
    plan, line = pf.calibrate(noisy(clean, 15), channel_axis=-1), np.s_[20:23, 20:23, 61]
    odd = clean.copy()
    odd[line] += 3000
    assert (plan.apply(noisy(odd, 15, 1)) - clean)[line].mean() > 2700
