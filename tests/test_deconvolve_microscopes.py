"""Photon counts, hot pixels, measured PSFs, series and chunks."""

import warnings

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import signal

import pocs_fast as pf
from bench.problems import blurred, cells, counted, gaussian, phantom
from bench.volumes import dna, richardson_lucy, wide_field_psf
from pocs_fast import dask as chunked
from tests.support import camera, needs_data

PSF = gaussian(2)
CELLS, COUNTS = counted(cells(), PSF)
PHOTO, SEEN = blurred(camera(2), PSF, 2)


def test_the_order_of_smoothness_suits_the_scene(rng):
    result, info = pf.deconvolve(COUNTS, PSF, full_output=True)
    assert info.notes == ("second-order smoothness was chosen",)
    assert info.noise.gain == pytest.approx(1, abs=0.1)
    assert pf.snr(CELLS, result) > pf.snr(CELLS, pf.deconvolve(COUNTS, PSF, pf.TV(True))) + 3
    _, blocks = counted(np.kron(300 * rng.random((12, 12)) ** 3, np.ones((15, 15))), PSF)
    assert pf.deconvolve(blocks, PSF, full_output=True)[1].notes == ()


@pytest.mark.parametrize(("clean", "y"), [(CELLS, COUNTS), (PHOTO, SEEN)], ids=["cells", "photograph"])
def test_hot_pixels_change_little(clean, y, rng):
    hot = y.copy()
    hot.flat[rng.choice(y.size, 12, replace=False)] = 4000
    with pytest.warns(UserWarning, match="hot pixels were left out: 12"):
        assert pf.snr(clean, pf.deconvolve(hot, PSF)) > pf.snr(clean, pf.deconvolve(y, PSF)) - 0.2


@pytest.mark.parametrize("width", [0.3, 0.6, 1])
def test_stars_are_not_hot_pixels(width, rng):
    _, y = counted(10 + 1e4 * (rng.random((100, 100)) < 0.003), psf := gaussian(width))
    assert "hot" not in " ".join(pf.deconvolve(y, psf, full_output=True)[1].notes)


def test_exact_flat_graphics_come_back_sharp(rng):
    clean, y = blurred(np.kron(200 * rng.random((12, 12)), np.ones((16, 16))), psf := gaussian(1.5), 0)
    assert pf.snr(clean, pf.deconvolve(y, psf, sigma=0)) > 36


def test_under_even_noise_tv_keeps_the_rules_strength_on_a_dark_ground():
    _, y = blurred(255 * phantom(200), psf := np.ones((7, 7)), 0.5)
    assert np.array_equal(pf.deconvolve(y, psf), pf.deconvolve(y, psf, pf.TV(True)))


BEAD = np.pad(PSF / PSF.max(), 6)


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.random.default_rng(0).poisson(3000 * BEAD + 100), "background of 10.*Remove it"),
        (np.fft.ifftshift(BEAD), "centre.*fftshift"),
        (np.fft.ifftshift(PSF[1:, 1:]), "centre.*fftshift"),
        (np.fft.ifftshift(np.pad(np.eye(9) * np.linspace(3, 1, 9), 5)), "centre.*fftshift"),
        (np.pad(PSF, (0, 30)), "centre.*shifted"),
    ],
)
def test_a_faulty_psf_is_named(psf, words):
    with pytest.warns(UserWarning, match=words):
        pf.deconvolve(SEEN[:80, :80], psf)


@pytest.mark.parametrize(
    "psf", [np.ones((9, 9)), BEAD, PSF[5:-5, 5:-5], np.eye(9), np.eye(9) * np.linspace(3, 1, 9), [[2, 1]]]
)
def test_a_sound_psf_is_not(psf):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pf.deconvolve(blurred(camera(8), np.array(psf, float), 2)[1], psf)


def test_a_series_shares_one_calibration():
    series = np.stack([SEEN, SEEN.T, SEEN[::-1]], axis=1)
    high = np.reshape([255, 255, 212], (3, 1))
    result, info = pf.deconvolve(series, PSF, axes=(0, 2), bounds=(0, high), full_output=True)
    assert info.converged
    assert info.noise.sigma == pytest.approx(2, rel=0.05)
    assert pf.snr(result[:, 0], result[:, 1].T) > 50  # isotropic TV is the same transposed, not flipped
    assert result[:, 2].max() == 212
    assert pf.snr(PHOTO, result[:, 0]) > pf.snr(PHOTO, pf.deconvolve(SEEN, PSF)) - 0.1
    lazy = chunked.deconvolve(da.from_array(series, (128, 1, 128)), PSF, axes=(0, 2), bounds=(0, high))
    assert pf.snr(result, lazy.compute()) > 40


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (SEEN, {}),
        (SEEN, {"refine": True, "mask": np.random.default_rng(0).random(SEEN.shape) > 0.02}),
        (np.dstack([SEEN, 0.5 * SEEN.T]), {"channel_axis": -1}),
        (np.tile(COUNTS, (2, 2)).astype(np.uint16), {}),
    ],
    ids=["plain", "masked", "colour", "counts"],
)
def test_chunks_agree_with_the_whole(y, options):
    whole, valid = pf.deconvolve(y, PSF, **options), options.get("mask", ...)
    assert (
        pf.snr(whole[valid], chunked.deconvolve(da.from_array(y, 100), PSF, **options).compute()[valid]) > 40
    )


def test_a_large_store_is_calibrated_on_windows_and_read_in_blocks(monkeypatch):
    y = np.tile(SEEN, (5, 4))
    store, sizes, read = zarr.create_array({}, data=y, chunks=(256, 256)), [], zarr.Array.__getitem__
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda *args: sizes.append((part := read(*args)).size) or part
    )
    result = chunked.deconvolve(store, PSF).compute()
    assert max(sizes) < y.size / 2
    assert pf.snr(pf.deconvolve(y, PSF), result) > 40


def test_noise_that_is_stated_too_low_is_not_sharpened_without_end(rng):
    scene = 80 * np.kron(rng.random((10, 10)) < 0.2, np.ones((9, 9)))
    clean, y = blurred(scene, PSF, 2)
    assert pf.snr(clean, pf.deconvolve(y, PSF, sigma=1.4)) > pf.snr(clean, y) + 3
    with pytest.warns(UserWarning, match="far above what was stated"):
        assert pf.snr(clean, pf.deconvolve(y, PSF, sigma=1)) > pf.snr(clean, y)
    _, info = pf.deconvolve(COUNTS, PSF, noise=pf.Noise(0, gain=1), full_output=True)
    assert info.notes == ("second-order smoothness was chosen",)


def test_filled_holes_do_not_pass_for_detail(rng):
    clean, y = blurred(camera(3), PSF, 0.01)
    masked = pf.deconvolve(y, PSF, sigma=0.01, mask=rng.random(y.shape) > 0.3)
    assert pf.snr(clean, masked) > pf.snr(clean, pf.deconvolve(y, PSF, sigma=0.01)) - 1


def test_both_calls_leave_out_hot_pixels_and_outliers(rng):
    A, inner = pf.Blur(PSF, camera(2).shape), (slice(8, -8),) * 2
    hot, pairs = SEEN.copy(), SEEN.copy()
    hot.flat[rng.choice(hot.size, 12, replace=False)] = 4000
    for row, column in rng.integers(9, 230, (12, 2)):  # too wide for a hot pixel
        pairs[row : row + 2, column : column + 2] += 150
    calls = {
        "deconvolve": lambda y: pf.deconvolve(y, PSF),
        "reconstruct": lambda y: pf.reconstruct(A, y, sigma="auto")[inner],
    }
    for call in calls.values():
        sound = pf.snr(PHOTO, call(SEEN))
        for y, words in ((hot, "hot pixels were left out: 12"), (pairs, "outliers were left out")):
            with pytest.warns(UserWarning, match=words):
                assert pf.snr(PHOTO, call(y)) > sound - 0.5


def test_each_channel_may_have_its_own_psf():
    psfs = [gaussian(1), np.ones((7, 7))]
    y = np.stack([blurred(camera(4), psf, 1)[1][:120, :120] for psf in psfs], axis=1)
    result, info = pf.deconvolve(y, psfs, channel_axis=1, full_output=True)
    for channel, psf in enumerate(psfs):
        np.testing.assert_array_equal(result[:, channel], pf.deconvolve(y[:, channel], psf))
    assert len(info.noise.channels) == 2
    assert pf.snr(result, chunked.deconvolve(da.from_array(y, 70), psfs, channel_axis=1).compute()) > 40
    high = np.reshape([100, 150], (2, 1))
    stated = pf.deconvolve([y, y], psfs, channel_axis=2, axes=(1, 3), sigma=[1, 2], bounds=(0, high))
    np.testing.assert_array_equal(stated.max(axis=(0, 1, 3)), [100, 150])
    with pytest.raises(ValueError, match="3 PSFs, but x has 2 channels"):
        pf.deconvolve(y, [*psfs, PSF], channel_axis=1)
    with pytest.raises(ValueError, match="pass channel_axis"):
        pf.deconvolve(y[:, 0], psfs)


def test_a_wide_field_stack_is_sharpened_from_a_coarse_start(rng):
    scene, psf = np.zeros((32, 64, 64), np.float32), wide_field_psf((32, 64, 64), (0.3, 0.15, 0.15))
    scene[10:22, 14:50, 14:50] = 2000 * np.kron(rng.random((3, 9, 9)) < 0.2, np.ones((4, 4, 4)))
    y = rng.poisson(signal.fftconvolve(scene, psf)[16:48, 32:96, 32:96].clip(0) + 1)
    result, info = pf.deconvolve(y, psf, full_output=True)
    assert info.iterations < 30
    assert pf.snr(scene, result) > pf.snr(scene, richardson_lucy(y, psf))


@needs_data
def test_a_refinement_adds_no_light():
    y, psf = dna()
    y = (y[:, 25:105, 25:105] - 650.0).clip(0).astype(np.float32)
    plain, refined = (
        pf.deconvolve(y, psf[:, 25:105, 26:106], refine=refine).sum() for refine in (False, True)
    )
    assert refined < 1.02 * plain
