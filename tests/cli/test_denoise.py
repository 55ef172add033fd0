"""The `denoise` command on files: options, paths and the report."""

import importlib.util
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import pocs_fast as pf
from pocs_fast._core import parallel
from pocs_fast.cli import _files, main
from pocs_fast.io import _formats
from tests.cli.support import noisy, put, report, tree
from tests.support import needs_data


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--alpha 2 --sigma 7 --threads 1", {"alpha": 2, "sigma": 7}),
        ("--nonlocal --refine", {"refine": "nonlocal"}),
        ("--refine --cost fv --jobs 2", {"refine": True, "cost": "fv"}),
        ("--keep-outliers", {"noise": "no-outliers"}),
        ("--remove-outliers", {"noise": "outliers"}),
        ("--rician", {"noise": "rician"}),
        ("--white", {"noise": "white"}),
    ],
)
def test_options_reach_the_library(denoise, flags, options):
    x = np.abs(noisy((64, 64)))
    x[3::9, 4::7] = 900
    put("a.npy", x)
    denoise("a.npy", "-o", "b.npy", *flags.split())
    assert_array_equal(np.load("b.npy"), pf.denoise(x, **options))


@pytest.mark.parametrize("flags", ["--jobs 0", "--alpha 0", "--sigma nan", "--axes QQ", "--threads x"])
def test_bad_values(denoise, flags):
    assert f"argument {flags.split()[0]}" in denoise("a.png", "-o", "b.png", *flags.split(), code=2)


def test_folders_are_mirrored(denoise):
    names = ["B.PNG", "a b/żółw 猫.TIF", "a b/deep/c.npy", "d.jpg"]
    for name in names:
        put(f"in/{name}")
    Path("in/notes.txt").write_text("stray")
    Path("in/._B.PNG").write_text("attributes")
    Path("in/a b/loop").symlink_to("..")
    Path("in/up").symlink_to("..")
    error = denoise("in", "-o", "in/out", "--jobs", 2, "--report", "r.jsonl")
    assert error.endswith(".png (1), .txt (1)\npocs-fast: 4 done, 0 skipped, 2 ignored, 0 failed\n")
    assert [line["input"] for line in report()] == [f"in/{name}" for name in sorted(names)]
    assert "0 done, 4 skipped" in denoise("in", "-o", "in/out")
    assert tree("in/out") == sorted(names)


def test_an_output_without_a_suffix_or_that_is_a_folder(denoise):
    put("a.png")
    os.mkdir("folder.png")
    for output in ("new/folder", "folder.png"):
        denoise("a.png", "-o", output)
        assert tree(output) == ["a.png"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a b -o out", "a/x.png and b/x.png"),
        ("a/x.png b/x.png -o out --overwrite", "a/x.png and b/x.png"),
        ("a c -o out", "a/x.png and c/x.png/y.png"),
        ("a -o a", "--overwrite"),
        ("a/x.png -o a/x.png", "--overwrite"),
        ("a/x.png -o b/x.png", "it exists"),
        ("a -o b/x.png", "not a plain folder"),
        ("d/d -o d --overwrite", "among the inputs"),
        ("a missing -o out", "missing: No such file"),
        ("a/x.png -o out.zarr", "from a Zarr store only"),
        ("a -o out --report a/x.png --overwrite", "--report"),
        ("a -o out --plot a/new.png", "--plot"),
        ("a -o out --plot out/x.png", "--plot"),
        ("a -o out --plot p.nonsense", "--plot"),
        ("a/x.png -o y.png --save-plan a/x.png --overwrite", "--save-plan"),
        ("a/x.png -o y.png --save-plan b/x.png", "it exists"),
        ("a/x.png -o y.png --plot b/x.png", "it exists"),
        ("a/x.png -o y.png --report y.png", "--report"),
        ("a -o out --report r --save-plan r", "both name"),
        ("a -o out --plan p --nonlocal", "cannot go with --nonlocal"),
        ("a -o out --plan p --sigma 0 --cost tv --refine", "--sigma, --refine, --cost"),
        ("a -o out --plan a/x.png", "a/x.png"),
        ("a -o out --sigma 1 --keep-outliers", "--keep-outliers"),
        ("a -o out --rician --remove-outliers", "give one"),
        ("a -o out --scheduler tcp://127.0.0.1:0", "no input is one"),
        ("a/x.png -o y.png --max-size 100", "--max-size"),
    ],
)
def test_refusals_change_nothing(denoise, arguments, words):
    for name in ("a/x.png", "b/x.png", "c/x.png/y.png", "d/d/x.png", "d/d/d/x.png"):
        put(name)
    before = {name: Path(name).read_bytes() for name in tree(".")}
    assert words in denoise(*arguments.split(), code=1)
    assert {name: Path(name).read_bytes() for name in tree(".")} == before


def test_overwrite_in_place(denoise):
    x = put("in/a.npy", noisy())
    denoise("in", "-o", "in", "--overwrite")
    assert_array_equal(np.load("in/a.npy"), pf.denoise(x))


def test_a_corrupt_file_and_the_report(denoise):
    x = put("in/b.png")
    Path("in/a.png").write_bytes(Path("in/b.png").read_bytes()[:99])
    error = denoise("in", "-o", "out", "--report", "r.jsonl", "--save-plan", "p.json", code=1)
    assert "in/a.png: " in error
    assert "1 done, 0 skipped, 0 ignored, 1 failed" in error
    assert tree("out") == ["b.png"]
    (bad, good), plan = report(), pf.calibrate(x)
    assert bad["status"] == "failed"
    assert bad["error"] in error
    assert good.pop("seconds") >= 0
    assert (good.pop("light"), good.pop("removed")) == pytest.approx((1, 0.95), abs=0.1)
    assert good == {
        "input": "in/b.png", "output": "out/b.png", "status": "done", "noise": str(plan.noise),
        "sigma": plan.noise.sigma, "steps": plan.steps, "axes": "YX", "error": None, "warnings": [],
    }  # fmt: skip
    with open("r.jsonl", "a") as file:
        file.write("{}")  # a line that a kill cut short
    denoise("in", "-o", "out", "--report", "r.jsonl", code=1)
    assert [line.get("status") for line in report()] == ["failed", "done", None, "failed", "skipped"]


def test_warnings_go_to_their_own_file(denoise, monkeypatch):
    def read(path, *args, real=_formats.read, **kwargs):
        if int(path.stem) % 2:
            warnings.warn("odd", stacklevel=1)
        return real(path, *args, **kwargs)

    monkeypatch.setattr(_formats, "read", read)
    for i in range(6):
        put(f"in/{i}.png")
    assert "in/3.png: warning: odd" in denoise("in", "-o", "out", "--jobs", 3, "--report", "r.jsonl")
    assert [line["warnings"] for line in report()] == [[], ["odd"]] * 3


def test_one_plan_for_a_resumed_run(denoise):
    first, second = put("in/a.npy", noisy(sigma=20)), put("in/b.npy", noisy(sigma=3))
    command = ("in", "-o", "out", "--save-plan", "p.json", "--plot", "out/plot.png")
    denoise(*command)
    os.remove("out/b.npy")
    assert "1 done, 1 skipped" in denoise(*command)
    denoise("in/b.npy", "-o", "again.npy", "--plan", "p.json")
    for name in ("out/b.npy", "again.npy"):
        assert_array_equal(np.load(name), pf.calibrate(first).apply(second))
    assert "--overwrite" in denoise(*command, "--alpha", 3, code=1)
    put("colour.png", noisy((20, 20, 3), dtype=np.uint8))
    assert "the plan does not fit" in denoise("colour.png", "-o", "c.png", "--plan", "p.json", code=1)


def test_missing_samples_stay(denoise):
    x = noisy((2, 30, 30, 2))
    x[0, 3, 4, 0], x[0, 9, 9, 1], x[1, ..., 1] = np.nan, -np.inf, np.nan
    put("a.npy", x)
    denoise("a.npy", "-o", "b.npy", "--axes", "tyxc", "--plot", "p.png")
    y, valid = np.load("b.npy"), np.isfinite(x)
    assert_array_equal(y[~valid], x[~valid])
    assert_array_equal(y[0][valid[0]], pf.denoise(x[0], mask=valid[0], channel_axis=2)[valid[0]])
    assert np.diff(y[1, ..., 0]).std() < np.diff(x[1, ..., 0]).std()
    assert Image.open("p.png").format == "PNG"


def test_a_narrow_volume_gets_no_warning(denoise):
    tifffile.imwrite("a.tif", noisy((9, 20, 3)), photometric="minisblack", metadata={"axes": "ZYX"})
    assert "warning" not in denoise("a.tif", "-o", "b.tif")


def test_the_format_is_checked_before_the_work(denoise, monkeypatch):
    monkeypatch.delattr(_formats.Picture, "map_frames")
    put("a.npy", noisy())
    assert "b.png: PNG" in denoise("a.npy", "-o", "b.png", code=1)


def test_sense_takes_axes(denoise):
    put("a.npy", noisy((2, 8, 8)))
    assert main(["sense", "a.npy", "-o", "m.npz", "--axes", "CYX", "--block", "8"]) == 0
    with np.load("m.npz") as file:
        assert len(file["y"]) == 2


def test_a_single_file_gets_all_cores(denoise, monkeypatch):
    seen = []

    def process(job, smoothing, real=_files.process):
        seen.append(smoothing.threads)
        return real(job, smoothing)

    monkeypatch.setattr(parallel, "budget", lambda: 4)
    monkeypatch.setattr(_files, "process", process)
    for name in ("a", "b"):
        put(f"in/{name}.png")
        denoise("in", "-o", f"out-{name}")
    assert seen == [4, 2, 2]


def test_a_bar_on_a_terminal(denoise, monkeypatch):
    put("a.png")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0/1" in denoise("a.png", "-o", "b.png")


@pytest.mark.parametrize(("module", "extra"), [("tifffile", "cli"), ("matplotlib", "plot"), ("zarr", "dask")])
def test_a_missing_extra(denoise, monkeypatch, module, extra):
    os.mkdir("a.zarr")
    Path("a.zarr/zarr.json").touch()
    real = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == module else real(name, *a)
    )
    (line,) = denoise("a.zarr", "-o", "b.zarr", "--plot", "p.png", code=1).splitlines()
    assert f'pip install ".[{extra}]" in a clone' in line


@needs_data
def test_real_files(denoise):
    denoise(Path(os.environ["POCS_FAST_DATA"], "formats"), "-o", "out", "--report", "r.jsonl", code=1)
    lines = report()
    assert len(lines) > 100
    for line in lines:
        if line["status"] == "failed":
            assert Path(line["input"]).name == "shapes_multi_size.tif", line
            assert "differing size" in line["error"]
            continue
        a, b = (_formats.read(Path(line[key]), 1 << 30) for key in ("input", "output"))
        assert (a.data.shape, a.data.dtype, a.bits) == (b.data.shape, b.data.dtype, b.bits), line
