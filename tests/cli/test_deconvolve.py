from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import pocs_fast as pf
from bench.problems import blurred, gaussian
from pocs_fast.cli import _report, main
from tests.cli.support import put, report, tree
from tests.support import camera

PSF = gaussian(1)
SEEN = blurred(camera(8), PSF, 2)[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    put("psf.npy", PSF)
    put("a.npy", SEEN)

    def command(words, code=0):
        found, error = main(words.split()), capsys.readouterr().err
        assert found == code, error
        return error

    return command


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--nonlocal --alpha 2 --sigma 3", {"refine": "nonlocal", "alpha": 2, "sigma": 3}),
        (
            "--cost tv --bounds 20 none --remove-outliers",
            {"cost": "tv", "bounds": (20, None), "noise": "outliers"},
        ),
    ],
)
def test_it_is_the_librarys_result(run, flags, options):
    run(f"deconvolve a.npy --psf psf.npy -o b.npy {flags}")
    np.testing.assert_array_equal(np.load("b.npy"), pf.deconvolve(SEEN, PSF, **options))


def test_a_psf_for_each_channel_and_an_offset(run):
    stars = 2000.0 * (np.random.default_rng(0).random((80, 80)) < 0.01)
    psfs, axes = [PSF, np.pad(np.ones((3, 3)), 3)], {"imagej": True, "metadata": {"axes": "CYX"}}
    y = np.float32([100 + blurred(stars, psf, 3)[1] for psf in psfs])
    tifffile.imwrite("a.tif", y, **axes)
    tifffile.imwrite("both.tif", np.float32(psfs), **axes)
    put("other.npy", psfs[1])
    expected = pf.deconvolve(y - 100, psfs, channel_axis=0, bounds=(0, None))
    for out, flags in (("b.tif", "--psf both.tif"), ("c.tif", "--psf psf.npy --psf other.npy")):
        run(f"deconvolve a.tif -o {out} {flags} --offset 100")
        assert tifffile.imread(out).min() == 100
        assert pf.snr(expected, tifffile.imread(out) - 100) > 35
    assert "--offset" in run("deconvolve a.tif -o d.tif --psf psf.npy --offset 1 --bounds 0 9", 1)


def test_a_folder_is_done_resumed_and_reported(run):
    put("in/colour.png", np.dstack([SEEN] * 3).clip(0, 255).astype(np.uint8))
    tifffile.imwrite("in/series.tif", np.stack([SEEN, SEEN]), imagej=True, metadata={"axes": "TYX"})
    put("in/line.npy", SEEN[0])
    zarr.create_array("in/store.zarr", data=SEEN)
    error = run("deconvolve in --psf psf.npy -o out --report r.jsonl --plot p.png", 1)
    assert "line.npy: the PSF has 2 axes but this has 1" in error
    assert [line["status"] for line in report()] == ["done", "failed", "done", "done"]
    assert report()[2]["sigma"] == pytest.approx(2, rel=0.15)
    np.testing.assert_array_equal(tifffile.imread("out/series.tif")[1], pf.deconvolve(SEEN, PSF))
    assert pf.snr(pf.deconvolve(SEEN, PSF), zarr.open_array("out/store.zarr")[:]) > 40
    assert "0 done, 3 skipped" in run("deconvolve in --psf psf.npy -o out", 1)


def test_missing_samples_stay(run):
    holes = put("a.npy", np.where(np.eye(len(SEEN)), np.nan, SEEN))
    run("deconvolve a.npy --psf psf.npy -o b.npy")
    np.testing.assert_array_equal(np.isnan(np.load("b.npy")), np.isnan(holes))


def test_results_that_the_file_cannot_hold_get_a_warning(run):
    put("star.png", np.pad(PSF / PSF.max() * 250, 20).astype(np.uint8))
    assert "cut off at 255" in run("deconvolve star.png --psf psf.npy -o b.png")


@pytest.mark.parametrize(
    ("psf", "words"), [(PSF * np.nan, "NaN"), (PSF - PSF.mean(), "sum of zero"), (None, "psf.npy")]
)
def test_a_bad_psf_is_refused_before_any_work(run, psf, words):
    Path("psf.npy").unlink() if psf is None else put("psf.npy", psf)
    assert words in run("deconvolve a.npy --psf psf.npy -o out", 1)
    assert "out" not in tree(".")


def test_the_psf_is_never_overwritten(run):
    assert "--psf" in run("deconvolve a.npy --psf psf.npy -o psf.npy --overwrite", 1)


def test_long_runs_show_progress_and_short_ones_none(run, monkeypatch):
    run("sense a.npy -o m.npz")
    zarr.create_array("a.zarr", data=SEEN)
    commands = {
        "deconvolve a.npy --psf psf.npy -o b.npy": "a.npy: cycle 3, after",
        "reconstruct m.npz -o b.npy": "m.npz: cycle 3, after",
        "denoise a.npy --refine -o b.npy": "a.npy: block 1 of 1, after",
        "denoise a.zarr -o b.zarr": "block 1 of 1, after",
    }
    for wait, shown in ((3600, False), (0, True)):
        monkeypatch.setattr(_report, "FIRST_WAIT", wait)
        for words, line in commands.items():
            assert (line in run(f"{words} --overwrite")) == shown
