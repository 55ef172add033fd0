"""The `sense` and `reconstruct` commands, and what all commands share."""

import importlib.util
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import pocs_fast as pf
from pocs_fast.cli import main
from tests.support import run_python

STORED = Path(__file__).parents[1] / "stored" / "measurements_format_1.npz"


def boxes():
    """The image that the stored file measures, at rate 0.5 with block 16 and seed 7."""
    x = np.full((20, 24), 40, np.uint8)
    x[4:14, 3:12], x[10:18, 15:22] = 200, 120
    return x


def colour():
    return np.dstack([boxes(), 255 - boxes(), boxes()[::-1]])


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(boxes()).save("a.png")


@pytest.fixture
def refused(capsys):
    def check(command, cause):
        before = {path: path.read_bytes() for path in Path().iterdir()}
        assert main(command.split()) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("pocs-fast: ")
        assert cause in line
        assert {path: path.read_bytes() for path in Path().iterdir()} == before

    return check


def ok(command):
    assert main(command.split()) == 0


def altered(**changes):
    with np.load(STORED) as stored:
        np.savez(
            "m.npz", **{name: value for name, value in {**stored, **changes}.items() if value is not None}
        )


def test_the_stored_file_still_gives_its_image():
    assert main(["reconstruct", str(STORED), "-o", "b.png"]) == 0
    assert_allclose(np.asarray(Image.open("b.png"), float), boxes(), atol=1)


def test_the_file_holds_the_operators_measurements():
    Image.fromarray(colour()).save("a.png")
    ok("sense a.png -o m.npz --rate 0.4 --block 8 --seed 3")
    operator = pf.BlockSensing((20, 24), 8, 0.4, 3)
    with np.load("m.npz") as file:
        assert [file[name].tolist() for name in ("format", "shape", "block", "rate", "seed", "dtype")] == [
            *(1, [20, 24], 8, 0.4, 3, "uint8")
        ]
        assert_allclose(file["y"], (operator @ colour().reshape(-1, 3).astype(float)).T, atol=1e-3)


@pytest.mark.parametrize("options", ["", "--refine --threads 1", "--nonlocal", "--cost fv"])
def test_colour_orientation_and_profile_come_back(options):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(colour()).save("a.png", exif=exif, icc_profile=b"profile")
    ok("sense a.png -o m.npz --rate 0.6")
    ok(f"reconstruct m.npz -o b.PNG {options}")
    with Image.open("b.PNG") as found:
        assert (found.mode, found.getexif()[274], found.info["icc_profile"]) == ("RGB", 6, b"profile")
        assert pf.snr(colour(), np.asarray(found)) > 25


@pytest.mark.parametrize(
    "x", [boxes()[5] / 7, boxes().astype("i2") - 99, np.stack([boxes()] * 2).astype("f4")]
)
def test_signals_and_volumes_keep_their_dtype(x):
    np.save("a.npy", x)
    ok("sense a.npy -o m.npz --rate 0.7 --block 12")
    ok("reconstruct m.npz -o b.npy")
    assert np.load("b.npy").dtype == x.dtype
    assert pf.snr(x, np.load("b.npy")) > 40


def test_depth_and_photometric_come_back():
    tifffile.imwrite("a.tif", boxes().astype("u2") * 20, bitspersample=12, photometric="miniswhite")
    ok("sense a.tif -o m.npz --rate 1")
    ok("reconstruct m.npz -o b.tif")
    with tifffile.TiffFile("b.tif") as found:
        assert (found.pages[0].bitspersample, found.pages[0].photometric) == (12, 0)
        assert_array_equal(found.asarray(), tifffile.imread("a.tif"))


def test_nothing_is_dropped_silently(refused, capsys):
    Image.fromarray(np.dstack([boxes(), boxes()])).save("a.png")
    refused("sense a.png -o m.npz", "alpha")
    tifffile.imwrite("a.tif", np.stack([boxes()] * 2), imagej=True, metadata={"axes": "TYX"})
    refused("sense a.tif -o m.npz", "time points")
    np.save("a.npy", [1, np.nan])
    refused("sense a.npy -o m.npz", "NaN")
    Image.fromarray(colour()).convert("RGBA").save("a.png")
    ok("sense a.png -o m.npz")
    assert (
        capsys.readouterr().err == "pocs-fast: warning: the alpha channel is fully opaque and is left out\n"
    )


def test_nothing_is_overwritten_unasked(refused):
    ok("sense a.png -o m.npz")
    refused("sense a.png -o m.npz --rate 1", "--overwrite")
    refused("reconstruct m.npz -o a.png", "--overwrite")
    ok("sense a.png -o m.npz --rate 1 --overwrite")
    assert np.load("m.npz")["rate"] == 1


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sense none.png -o m.npz", "none.png: No such file"),
        ("sense a.png -o none/m.npz", "folder"),
        ("sense a.png -o m.png", ".npz"),
        ("sense a.png -o m.npz --rate 2", "rate"),
        ("sense a.png -o m.npz --block 0", "block"),
        ("sense a.png -o m.npz --seed -1", "seed"),
        ("sense a.png -o m.npz --max-size 1K", "--max-size"),
        ("reconstruct a.png -o b.png", "a.png: not a usable measurement file"),
        ("reconstruct a.png -o b.png --threads 0", "--threads"),
    ],
)
def test_a_mistake_gets_one_line(refused, command, cause):
    refused(command, cause)


def test_the_output_format_is_checked_before_solving(refused, monkeypatch):
    monkeypatch.setattr(pf.sensing, "reconstruct", lambda *args, **options: pytest.fail("solved"))
    altered(dtype="uint16")
    refused("reconstruct m.npz -o b.jpg", "uint16")
    refused("reconstruct m.npz -o b.gif", "suffix")


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 2}, "upgrade"),
        ({"y": np.array([Trap()])}, "pickled"),
        ({"y": None}, "no entry 'y'"),
        ({"y": np.ones((1, 5))}, "does not suit"),
        ({"y": np.full((1, 240), np.nan)}, "NaN"),
        ({"shape": (10**9, 10**9)}, "does not suit"),
        ({"shape": (10**5, 10**5), "block": 128, "rate": 1e-9, "y": np.ones((1, 782**2))}, "--max-size"),
        ({"dtype": "object"}, "dtype"),
        ({"axes": "TX"}, "axes"),
        ({"photometric": "rgb"}, "photometric"),
        ({"bits": 12}, "bits"),
        ({"orientation": 9}, "orientation"),
    ],
)
def test_a_bad_measurement_file_is_refused(refused, changes, cause):
    altered(**changes)
    refused("reconstruct m.npz -o b.png", cause)


def test_a_damaged_or_oversized_archive_is_refused(refused):
    whole = STORED.read_bytes()
    middle = whole.index(b"y.npy") + 400
    for damaged in (b"", whole[:-30], whole[:middle] + bytes(8) + whole[middle + 8 :]):
        Path("m.npz").write_bytes(damaged)
        refused("reconstruct m.npz -o b.png", "not a usable")
    altered(y=None)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (1, 10**13)}
    )
    with zipfile.ZipFile("m.npz", "a") as archive:
        archive.writestr("y.npy", header.getvalue())
    refused("reconstruct m.npz -o b.png", "--max-size")


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_an_interrupted_write_leaves_nothing(monkeypatch, error, code):
    def fail(*args, **fields):
        raise error

    monkeypatch.setattr(np, "savez", fail)
    assert main(["sense", "a.png", "-o", "m.npz"]) == code
    assert [path.name for path in Path().iterdir()] == ["a.png"]


def test_a_missing_extra_gets_the_install_hint(refused, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    refused("sense a.png -o m.npz", 'pip install ".[cli]" in a clone')
    refused("reconstruct m.npz -o b.png", 'pip install ".[cli]" in a clone')


def test_info_and_help_need_neither_scipy_nor_the_extra():
    run = run_python("""
        import sys
        sys.modules.update(dict.fromkeys(["scipy", "PIL", "tifffile", "imagecodecs", "tqdm"]))
        from pocs_fast.cli import main
        sys.exit(main(["info"]) or main(["--help"]) or main(["sense", "--help"]))
    """)
    assert (run.returncode, run.stderr) == (0, "")
    assert f"version: {pf.__version__}" in run.stdout.splitlines()
    assert "--rate" in run.stdout


def test_the_package_runs_as_a_module():
    command = [sys.executable, "-m", "pocs_fast", "--version"]
    run = subprocess.run(
        command, cwd=Path(pf.__file__).parents[1], capture_output=True, text=True, check=True
    )
    assert run.stdout == f"pocs-fast {pf.__version__}\n"
