"""Back-projection, stacks that are calibrated on a few slices, and stacks done slab by slab."""

import re

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import pocs_fast as pf
import pocs_fast.dask
from bench import scans
from bench.volumes import photon_scan
from pocs_fast.sensing import _stack

A, Y, CLEAN = photon_scan(28, 64, 60, 5000)
SHAPES = scans.discs(56, 3)
DISCS = scans.drawn(SHAPES, 129)


@pytest.fixture(autouse=True)
def _thin_calibration(monkeypatch):
    monkeypatch.setattr(_stack, "_FEWEST_SAMPLES", 6 * 64 * 64)


@pytest.mark.parametrize("window", ["ramp", "hann"])
@pytest.mark.parametrize(("turn", "centre"), [(np.pi, None), (2 * np.pi, 66.3)])
def test_fbp_is_as_good_as_scikit_images(turn, centre, window):
    one = pf.Radon(DISCS.shape, np.linspace(0, turn, 201), detectors=129, centre=centre)
    y, inside = scans.projected(SHAPES, one), np.hypot(*np.indices(DISCS.shape) - 64) < 60
    theirs = scans.back_projected(y, one.angles, one.centre, window)
    assert pf.snr(DISCS[inside], one.fbp(y, window)[inside]) > pf.snr(DISCS[inside], theirs[inside]) - 0.5


def test_fbp_weighs_uneven_views():
    one = pf.Radon(DISCS.shape, np.pi * np.linspace(0, 1, 300, endpoint=False) ** 1.7)
    assert pf.snr(DISCS, one.fbp(scans.projected(SHAPES, one))) > 24


def test_fbp_of_a_stack_is_that_of_its_slices():
    one = pf.Radon(A.dims[1:], A.angles, detectors=A.detectors)
    result = A.fbp(Y)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result[5], one.fbp(Y[5].ravel()))
    dead = np.broadcast_to(np.arange(64) == 20, Y.shape)
    assert pf.snr(result, A.fbp(np.ma.array(np.where(dead, np.nan, Y), mask=dead))) > 20
    with pytest.raises(ValueError, match="views as rows"):
        A.fbp(Y.swapaxes(0, 1))


@pytest.fixture(scope="module")
def whole():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_stack, "_FEWEST_SLICES", len(Y))
        return pf.snr(CLEAN, pf.reconstruct(A, Y, pf.TV(True), sigma="auto"))


def test_a_few_slices_calibrate_as_well_as_all(whole):
    result, info = pf.reconstruct(A, Y, "auto", sigma="auto", full_output=True)
    assert pf.snr(CLEAN, result) > whole - 0.4
    assert info.converged
    assert info.iterations < 40


def test_threads_change_no_bit():
    np.testing.assert_array_equal(*[pf.reconstruct(A, Y, weight=0.01, tol=0.02, threads=n) for n in (1, 2)])


def faulty():
    y = Y + np.random.default_rng(0).normal(0, 0.03, (len(Y), 1, 64)).astype(np.float32)
    y[..., 20], y[22, :, 50], y[2, 7::9, 11::13] = 0, 0, 6
    return y


def test_faults_are_found_in_slices_that_were_not_calibrated_on():
    with pytest.warns(
        UserWarning, match="20 of slices 0 to 27; 50 of slice 22|50 of slice 22; 20 of slices 0 to 27"
    ):
        result, info = pf.reconstruct(A, faulty(), pf.TV(True), sigma="auto", full_output=True)
    assert not info.mask[2, 7::9, 11::13].any()
    assert "stripes" in " ".join(info.notes)
    with pytest.warns(UserWarning, match="20 of slices") as caught:
        slabs = pocs_fast.dask.reconstruct(A, faulty(), pf.TV(True), sigma="auto", slab=10).compute()
    assert any("50 of slice 22" in str(one.message) for one in caught)
    assert pf.snr(CLEAN, slabs) > pf.snr(CLEAN, result) - 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": "auto"},
        {"sigma": 0.035, "bounds": (0, None)},
        {"weight": 0.3, "tol": 2e-3, "mask": np.arange(64) != 9},
        {"weight": 0.3, "tol": 2e-3, "sigma": "auto"},
    ],
    ids=str,
)
def test_slabs_leave_no_seam(options):
    together = pf.reconstruct(A, Y, **options)
    slabs = pocs_fast.dask.reconstruct(A, da.from_array(Y, (5, 30, 64)), slab=7, **options)
    assert slabs.chunks[0] == (7, 7, 7, 7)
    errors = [np.linalg.norm(x - CLEAN, axis=(1, 2)) for x in (slabs.compute(), together)]
    assert np.linalg.norm(errors[0]) < 1.035 * np.linalg.norm(errors[1])
    if "bounds" not in options:  # a radius for the whole is shared out in another way
        assert (errors[0] / errors[1]).max() < 1.1


def test_slabs_of_air_end_soon():
    y = np.concatenate(
        [Y[:12], np.random.default_rng(0).normal(0, 0.014, (24, 60, 64)).astype(np.float32), 0 * Y[:16]]
    )
    one = pf.Radon(A.dims[1:], A.angles, detectors=64)
    result = pocs_fast.dask.reconstruct(one, y, sigma="auto", slab=8, max_iter=100).compute()
    assert pf.snr(CLEAN[:10], result[:10]) > 20
    assert np.abs(result[16:]).max() < 0.1 * CLEAN.max()


def test_two_processes_go_from_and_to_zarr_and_hdf5(tmp_path):
    expected = pocs_fast.dask.reconstruct(A, Y, sigma="auto", slab=8).compute()
    source = zarr.create_array(tmp_path / "y.zarr", data=Y, chunks=(4, 60, 64))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster, Client(cluster), h5py.File(tmp_path / "scan.h5", "w") as file:
        file["y"] = Y
        out = file.create_dataset("x", CLEAN.shape, "f4")
        assert pocs_fast.dask.reconstruct(A, source, sigma="auto", slab=8, out=out) is out
        np.testing.assert_array_equal(out[...], expected)
        pocs_fast.dask.reconstruct(A, file["y"], sigma="auto", slab=8).to_zarr(tmp_path / "x.zarr")
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "x.zarr")[...], expected)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"sinograms": Y.swapaxes(0, 1)}, ValueError, "swapaxes"),
        ({"radon": np.eye(3)}, TypeError, "pf.Radon"),
        ({"cost": "l2"}, ValueError, "separable"),
        ({"callback": print}, ValueError, "callback"),
        ({"overlap": -1}, ValueError, "overlap"),
        ({"out": np.empty((3, 3))}, ValueError, "out has shape"),
        ({"noise": "white"}, TypeError, "not an option"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        pocs_fast.dask.reconstruct(**{"radon": A, "sinograms": Y} | change)


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: pf.reconstruct(A, Y, sigma="auto", **options),
        lambda **options: pf.deconvolve(Y[:3], np.ones((3, 3)), axes=(1, 2), **options),
        lambda **options: pocs_fast.dask.reconstruct(A, Y, weight=0.3, out=np.empty(A.dims), **options),
    ],
)
def test_progress_shows_a_bar_with_a_total(call, capsys):
    call()
    assert capsys.readouterr().err == ""
    call(progress=True)
    counts = [tuple(map(int, pair)) for pair in re.findall(r"(\d+)/(\d+)", capsys.readouterr().err)]
    assert any(done < total for done, total in counts)
    assert counts[-1][0] == counts[-1][1] > 1
