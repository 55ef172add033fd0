"""Samples that a blur cannot have produced are left out and named; what it explains is kept."""

import warnings

import dask.array as da
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import pocs_fast as pf
import pocs_fast.dask
from bench.problems import blurred, cells, counted, gaussian

PHOTO = skimage.data.camera()[100:372, 130:402].astype(np.float32)
PSFS = {"box": np.ones((5, 5)) / 25, "gaussian": gaussian(1.5), "streak": np.eye(7) / 7}
WEDGE = np.fromfunction(lambda row, column: row + 9 * column < 180, (256, 256))


def seen(psf, noise=1):
    clean, y = blurred(PHOTO, psf, noise)
    return clean[:256, :256], y[:256, :256].clip(0)


def at(index):
    marked = np.zeros((256, 256), bool)
    marked[index] = True
    return marked


#: Where it is, what it reads, with how much noise, and the words that name it.
FAULTS = {
    "border": (at(np.s_[:, :3]), 0, 0, "columns 0, 1, 2"),
    "frame": (~at(np.s_[5:-2, 1:-9]), 0, 0, "rows 0 to 4, 254, 255; columns 0, 247 to 255"),
    "white border": (at(np.s_[-4:]), 255, 0, "rows 252 to 255"),
    "wedge": (WEDGE, 0, 0, "dead samples"),
    "dead column": (at(np.s_[:, 140]), 0, 0, "column 140"),
    "noisy dead row": (at(np.s_[40]), 3, 1, "row 40"),
    "2 by 2": (at(np.s_[90:92, 120:122]), 4095, 0, "left out"),
    "6 by 1": (at(np.s_[90:96, 120]), 4095, 0, "left out"),
    "ragged cluster": (at(np.s_[90:93, 120:123]), 3000, 500, "left out"),
    "saturated cluster": (at(np.s_[60:63, 60:62]), 65535, 0, "left out"),
    "huge cluster": (at(np.s_[60:63, 60:62]), 1e10, 0, "left out"),
    "many clusters": (ndimage.maximum_filter(at(np.s_[20::53, 30::47]), 2), 4095, 0, "left out"),
    "fill": (at(np.s_[50:66, 70:86]), -3.4e38, 0, "fill values"),
    "small fill": (at(np.s_[50:66, 70:86]), -9999, 0, "dead samples"),
}


def far_error(result, clean, marked):
    far = ~ndimage.maximum_filter(marked, 17)
    return np.sqrt(np.mean((result - clean)[far] ** 2))


@pytest.mark.parametrize("psf", PSFS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_does_no_harm_far_from_it(fault, psf, rng):
    (marked, value, noise, words), (clean, y) = FAULTS[fault], seen(psf := PSFS[psf])
    sound = pf.deconvolve(y, psf)
    y[marked] = np.abs(rng.normal(value, noise, marked.sum())) if noise else value
    with pytest.warns(UserWarning, match=words):
        result, info = pf.deconvolve(y, psf, full_output=True)
    assert far_error(result, clean, marked) < 1.06 * far_error(sound, clean, marked)
    assert info.noise.sigma == pytest.approx(1, abs=0.2)
    assert info.mask[marked].mean() < 0.02
    assert np.count_nonzero(~info.mask & ~marked) < 0.01 * y.size
    assert -1 < result.min() <= result.max() < 400


@pytest.mark.parametrize("fault", ["border", "noisy dead row", "2 by 2", "fill"])
def test_reconstruct_leaves_the_same_faults_out(fault, rng):
    (marked, value, noise, words), (clean, y) = FAULTS[fault], seen(psf := PSFS["box"])
    A, inner = pf.Blur(psf, (260, 260)), np.s_[2:-2, 2:-2]
    sound = pf.reconstruct(A, y, sigma="auto")[inner]
    y[marked] = rng.normal(value, noise, marked.sum())
    with pytest.warns(UserWarning, match=words):
        result = pf.reconstruct(A, y, sigma="auto")[inner]
    assert far_error(result, clean, marked) < 1.15 * far_error(sound, clean, marked)


@pytest.mark.parametrize("cost", ["tv", "tgv"])
@pytest.mark.parametrize("cluster", [np.s_[30:32, 40:42], np.s_[:2, 20:22]], ids=["inside", "at the border"])
@pytest.mark.parametrize("psf", ["box", "gaussian"])
def test_cross_validation_does_not_fit_a_cluster(psf, cluster, cost):
    y = (A := pf.Blur(PSFS[psf], (x := PHOTO[:70, :90] + 10).shape)) @ x.ravel()
    y = np.random.default_rng(0).normal(y, 1).reshape(A.dimsd)
    sound = pf.reconstruct(A, y, cost, sigma="auto")
    y[cluster] = 4095
    with pytest.warns(UserWarning, match="left out"):
        assert pf.snr(x, pf.reconstruct(A, y, cost, sigma="auto")) > pf.snr(x, sound) - 0.5


@pytest.mark.parametrize("fault", ["border", "2 by 2", "fill"])
@pytest.mark.parametrize("way", ["series", "chunks", "channels"])
def test_faults_are_left_out_whichever_way_the_frames_come(way, fault):
    (marked, value, _, _), (clean, y) = FAULTS[fault], seen(psf := PSFS["gaussian"])
    sound, spoilt = pf.deconvolve(y, psf), np.where(marked, value, y).astype(np.float32)
    calls = {
        "series": lambda: pf.deconvolve([spoilt, y, y.T], psf, axes=(1, 2))[0],
        "chunks": lambda: pocs_fast.dask.deconvolve(da.from_array(spoilt, 128), psf).compute(
            scheduler="sync"
        ),
        "channels": lambda: pf.deconvolve([y.T, spoilt], [psf, psf], channel_axis=0)[1],
    }
    with pytest.warns(UserWarning, match="left out"):
        assert far_error(calls[way](), clean, marked) < 1.08 * far_error(sound, clean, marked)


@pytest.mark.parametrize("channel", range(3))
def test_a_cluster_in_one_colour_does_not_pass_for_its_noise(channel):
    x, psf = skimage.data.astronaut()[60:160, 150:270].astype(float), gaussian(1.2)
    y = np.random.default_rng(0).normal(ndimage.convolve(x, psf[..., None]), 1).clip(0)
    sound = pf.deconvolve(y, psf, channel_axis=-1)
    y[30:32, 30:32, channel] = 4095
    with pytest.warns(UserWarning, match="outliers were left out"):
        assert pf.snr(x, pf.deconvolve(y, psf, channel_axis=-1)) > pf.snr(x, sound) - 0.2


def test_a_dead_plane_and_a_dead_column_in_photon_counts():
    scene = np.stack([3 + cells(80, 300, seed) for seed in (0, 1)]).repeat(12, axis=0)
    _, y = counted(scene, psf := gaussian(1, 3))
    y[7], y[..., 30] = 0, 0
    with pytest.warns(UserWarning, match="plane 7; column 30"):
        pf.deconvolve(y, psf)


def stars(seed, sky, flux):
    rng = np.random.default_rng(seed)
    return sky + flux * (rng.random((140, 140)) < 0.002) * rng.random((140, 140)) ** 3


SOUND = {
    "bright stars": lambda psf: blurred(stars(0, 10, 1e5), psf, 1)[1],
    "counted stars": lambda psf: counted(stars(1, 10, 3e4), psf)[1],
    "stars on black": lambda psf: counted(stars(2, 0, 1e4), psf)[1],
    "cells": lambda psf: counted(cells(), psf)[1],
    "exact bars": lambda psf: blurred(np.kron(np.eye(9), np.ones((9, 13))) * 200, psf, 0)[1].round(),
    "clipped text": lambda psf: (
        blurred(300.0 * (skimage.data.text() < 90) - 20, psf, 2)[1].clip(0, 255).round()
    ),
    "8 bits": lambda psf: seen(psf, 0.3)[1].round(),
}


@pytest.mark.parametrize("psf", PSFS)
@pytest.mark.parametrize("scene", SOUND)
def test_what_a_blur_explains_is_kept(scene, psf):
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        assert pf.deconvolve(SOUND[scene](PSFS[psf]), PSFS[psf], full_output=True)[1].mask is None


def test_samples_beyond_the_bounds_are_no_outliers():
    assert pf.deconvolve(seen(psf := PSFS["box"])[1], psf, bounds=(30, 200), full_output=True)[1].mask is None


def test_rounding_is_noise_too():
    ramp = np.rint(np.linspace(50, 110, 256) * np.ones((256, 1))).astype(np.uint8)
    result, info = pf.deconvolve(ramp, PSFS["box"], full_output=True)
    assert info.noise.sigma >= 12**-0.5 - 1e-9
    assert np.abs(result - ramp).max() < 1.5


@pytest.mark.parametrize("cost", ["tv", "tgv"])
def test_cross_validation_does_not_fit_the_stairs_of_rounding(cost):
    ramp = np.rint(np.linspace(-30, 20, 200)[:, None] * np.ones(150))
    result = pf.reconstruct(pf.Blur(PSFS["box"], (204, 154)), ramp, cost, sigma="auto")
    assert np.abs(result[2:-2, 2:-2] - ramp).max() < 1.5


def test_the_stairs_of_a_ramp_down_the_rows_are_no_cliffs():
    ramp = np.rint(np.linspace(25, 55, 200)[:, None] * np.ones(90)).astype(np.uint8)
    assert pf.deconvolve(ramp, PSFS["box"], full_output=True)[1].mask is None
