"""What lets an owner check a run: the output's type, the report and the plot; and runs on hostile systems."""

import _multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import pocs_fast as pf
from pocs_fast import plot
from pocs_fast.cli import main
from tests.cli.support import noisy, put, report, tree

FAINT = np.rint(np.random.default_rng(0).normal(4 + 2 * np.sin(np.arange(128) / 12), 0.4, (128, 128))).astype(
    "u1"
)


@pytest.mark.parametrize("suffix", ["tif", "zarr", "h5"])
def test_rounding_that_undoes_the_smoothing_names_the_cure(denoise, suffix):
    for name, data in (("faint", FAINT), ("strong", noisy(dtype="u1"))):
        put("a.npy", data)
        pf.io.write(f"{name}.{suffix}", pf.io.read("a.npy"))
    assert "--dtype float32" in denoise(f"faint.{suffix}", "-o", "rounded")
    assert "--dtype" not in denoise(f"strong.{suffix}", "-o", "rounded")
    assert "--dtype" not in denoise(f"faint.{suffix}", "-o", "floats", "--dtype", "float32")
    np.testing.assert_array_equal(pf.io.read(f"floats/faint.{suffix}").data, pf.denoise(FAINT))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_dataset_of_another_dtype_opens_in_xarray(denoise, version):
    heat = noisy()
    heat[:4, :4] = np.nan
    packed = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9999, "chunks": (16, 16)}
    xr.Dataset({"heat": (("y", "x"), heat)}).to_zarr("a.zarr", zarr_format=version, encoding={"heat": packed})
    denoise("a.zarr", "-o", "b.zarr", "--dtype", "float32")
    found = xr.open_zarr("b.zarr").heat
    assert (found.encoding["dtype"], found.encoding["chunks"]) == (np.float32, (16, 16))
    np.testing.assert_array_equal(found.isnull(), np.isnan(heat))
    assert np.nanstd(found.values - noisy(sigma=0)) < 4
    assert "cannot hold" in denoise("a.zarr", "-o", "c.zarr", "--dtype", "uint8", code=1)


@pytest.mark.parametrize("flags", [(), ("--dtype", "float32"), ("--dtype", "int8")])
@pytest.mark.parametrize("store", [False, True])
def test_the_report_is_true_of_the_output(denoise, store, flags):
    data, name = put("a.npy", noisy((64, 80), dtype="u1")), "a.zarr" if store else "a.npy"
    zarr.create_array("a.zarr", data=data, chunks=(32, 32))
    denoise(name, "-o", "out", "--sigma", 10, "--report", "r.jsonl", *flags)
    (line,), result = report(), pf.io.read(f"out/{name}").data.astype(float)
    assert line["axes"] == "YX"
    assert line["light"] == pytest.approx(result.sum() / data.sum())
    assert line["removed"] == pytest.approx(np.sqrt(np.mean((result - data) ** 2)) / 10)


def test_assumed_axes_are_said_once(denoise):
    Path("in").mkdir()
    for name in "abc":
        tifffile.imwrite(f"in/{name}.tif", noisy((8, 32, 40)), metadata=None, photometric="minisblack")
    assert denoise("in", "-o", "out", "--report", "r.jsonl").count("--axes TYX") == 1
    assert "taken to be" not in denoise("in", "-o", "other", "--report", "r.jsonl", "--axes", "TYX")
    assert [line["axes"] for line in report()] == ["ZYX"] * 3 + ["TYX"] * 3


@pytest.mark.parametrize(("data", "kernel"), [("nii", "tif"), ("tif", "nii"), ("nii", "nii"), ("nii", "npy")])
def test_a_psfs_axes_are_matched_by_their_letters(denoise, data, kernel):
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], [(6, 6), (3, 3), (2, 2)]), (2, 1, 0.5)).astype("f4")
    clean = np.kron(np.random.default_rng(0).random((3, 3, 3)), np.full((10, 10, 10), 100.0))
    seen = np.random.default_rng(1).normal(ndimage.convolve(clean, psf), 0.5).astype("f4")
    for name, array in ((f"a.{data}", seen), (f"psf.{kernel}", psf)):
        if name.endswith("tif"):
            tifffile.imwrite(name, array, imagej=True, metadata={"axes": "ZYX"})
        else:  # a bare array is in the data's own order
            nibabel.save(nibabel.Nifti1Image(array.T, np.eye(4)), name) if name.endswith("nii") else put(
                name, array.T
            )
    assert main(["deconvolve", f"a.{data}", "-o", f"b.{data}", "--psf", f"psf.{kernel}"]) == 0
    result = pf.io.read(f"b.{data}").data
    assert pf.snr(clean, result.T if data == "nii" else result) > pf.snr(clean, seen) + 5


def test_without_semaphores_threads_do_the_work(denoise, monkeypatch):
    class Missing(_multiprocessing.SemLock):
        def __new__(cls, *args):
            raise OSError(38, "Function not implemented")

    monkeypatch.setattr(_multiprocessing, "SemLock", Missing)
    monkeypatch.setattr("pocs_fast.cli._workers._start_method", lambda *_: "fork")
    for number in range(3):
        put(f"in/{number}.png")
    assert "3 done" in denoise("in", "-o", "out", "--jobs", 2)


@pytest.mark.parametrize(("count", "side"), [(600, 48), (14, 900)], ids=["processes", "threads"])
def test_after_ctrl_c_every_output_has_its_line(denoise, count, side):
    for number in range(count):  # the first is slow, so that later ones end before their turn
        put(f"in/{number:03}.npy", noisy((side, side) if number else (1100, 1100), seed=number))
    words = [
        "-m",
        "pocs_fast",
        "denoise",
        "in",
        "-o",
        "out",
        "--jobs",
        "2",
        "--nonlocal",
        "--report",
        "r.jsonl",
    ]
    env = os.environ | {"PYTHONPATH": str(Path(pf.__file__).parents[1])}
    with subprocess.Popen([sys.executable, *words], env=env, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and len(list(Path().glob("out/*.npy"))) < 3:
            time.sleep(0.005)
        run.send_signal(signal.SIGINT)
    assert run.returncode == 130
    assert sorted(Path(line["output"]).name for line in report()) == [
        name for name in tree("out") if name[0] != "."
    ]


def test_escape_codes_do_not_reach_the_terminal(denoise):
    Path("in").mkdir()
    Path("in/\x1b[2J\x9b\r.png").write_bytes(b"no picture")
    Path("in/a.\x1b]0;x\x07").touch()
    said = denoise("in", "-o", "out", code=1) + denoise("in", "-o", "out", "--\x1b[2J", code=2)
    assert "\\x1b[2J\\x9b\\r.png" in said
    assert said.replace("\n", "").isprintable()


def test_dicom_names_a_converter(denoise):
    Path("a.dcm").write_bytes(bytes(128) + b"DICM" + bytes(100))
    assert "dcm2niix" in denoise("a.dcm", "-o", "b.nii", code=1)
    Path("in").mkdir()
    Path("a.dcm").rename("in/a.dcm")
    assert "dcm2niix" in denoise("in", "-o", "out", code=1)


def test_the_residual_over_the_local_noise_is_even():
    clean = np.repeat([10.0, 1000], 64) * np.ones((128, 1))
    counts = np.random.default_rng(0).poisson(clean)
    figure = plot.compare(counts, clean, deviation=np.sqrt(clean), zoom=True, figure=Figure())
    whole, close = (ax.images[0].get_array() for ax in figure.axes if "residual" in ax.get_title())
    assert [whole[:, :64].std(), whole[:, 64:].std()] == pytest.approx([1, 1], abs=0.05)
    assert close.shape == (43, 43)
    assert np.ptp(figure.axes[4].images[0].get_array()) == 1  # the close-up holds the edge


@pytest.mark.parametrize("shape", [(300,), (64, 80), (40, 50, 3), (12, 30, 30)])
def test_the_commands_plot_has_a_close_up(denoise, shape):
    put("a.npy", noisy(shape))
    denoise("a.npy", "-o", "b.npy", "--plot", "p.png")
    assert Image.open("p.png").height >= 600


def scaled_nifti(name, values):
    image = nibabel.Nifti1Image(values, np.eye(4))
    image.set_data_dtype(np.uint8)
    nibabel.save(image, name)
    return nibabel.load(name).get_fdata()


def test_a_coarser_scale_is_in_the_report(denoise):
    stars, psf = np.zeros((48, 48)), np.zeros((11, 11))
    stars[12::12, 12::12], psf[5, 5] = 50_000, 1
    np.save("psf.npy", ndimage.gaussian_filter(psf, 1.5))
    before = scaled_nifti(
        "a.nii", np.random.default_rng(0).normal(ndimage.gaussian_filter(stars, 1.5) + 50, 5)
    )
    assert main(["deconvolve", "a.nii", "-o", "b.nii", "--psf", "psf.npy", "--report", "r.jsonl"]) == 0
    (line,) = report()
    assert line["light"] == pytest.approx(nibabel.load("b.nii").get_fdata().sum() / before.sum(), abs=1e-4)
    assert any("step grows" in text and "--dtype float32" in text for text in line["warnings"])


def test_scaled_integers_are_not_rounded_in_a_format_that_gets_floats(denoise):
    scaled_nifti("a.nii", noisy((64, 64), sigma=0.15) + np.linspace(0, 3, 64))
    assert "undoes" in denoise("a.nii", "-o", "b.nii", "--sigma", 0.18)
    assert "undoes" not in denoise("a.nii", "-o", "b.tif", "--sigma", 0.18)


def test_a_frame_that_is_all_missing_does_not_speak_for_the_others(denoise):
    put("a.npy", np.stack([noisy(), np.full((32, 40), np.nan)]))
    assert "unchanged" not in denoise("a.npy", "-o", "b.npy", "--axes", "TYX")


def test_the_plot_shows_thin_frames_and_faint_backgrounds():
    frame = np.tile(np.linspace(0, 1, 640), (2, 1))
    frame[0, 0] = 1000
    ax = plot.compare(frame, frame, zoom=True, figure=Figure()).axes[0]
    assert ax.get_aspect() == "auto"
    assert np.ma.median(ax.images[0].get_array()) == pytest.approx(0.5, abs=0.01)
