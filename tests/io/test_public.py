"""Reading, denoising and writing from a script."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image

import pocs_fast as pf
from pocs_fast.cli import main
from pocs_fast.io import _npy
from tests.cli.support import noisy, put, tree
from tests.support import run_python


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def colour_png(name):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(noisy((32, 40, 3), dtype=np.uint8)).save(name, exif=exif, dpi=(72, 72))


def imagej(name):
    metadata = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(name, noisy((6, 24, 24), dtype="u2"), imagej=True, resolution=(2, 2), metadata=metadata)


def holes(name):
    data = noisy()
    data[3, 4:6] = np.nan, -np.inf
    np.save(name, data)


def pyramid(name, version=3):
    axes = [{"name": "c", "type": "channel"}] + [{"name": n, "type": "space"} for n in "yx"]
    datasets = [
        {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [1, 3 * s, s]}]}
        for i, s in enumerate((1, 2))
    ]
    described = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    group = zarr.create_group(name, zarr_format=version, attributes=described)
    data = noisy((2, 24, 24), dtype=np.uint16)
    group.create_array("0", data=data, chunks=(1, 16, 16))
    group.create_array("1", data=data[:, ::2, ::2])
    return data


@pytest.mark.parametrize(
    ("name", "make", "axes", "spacing"),
    [
        ("a.png", colour_png, "YXC", None),
        ("a.jpg", colour_png, "YXC", None),
        ("a.tif", imagej, "ZYX", (2, 0.5, 0.5)),
        ("a.npy", holes, "YX", None),
    ],
)
def test_a_script_writes_the_commands_bytes(name, make, axes, spacing):
    make(name)
    image = pf.io.read(name)
    assert (image.axes, image.spacing, image.mask is None) == (axes, spacing, make is not holes)
    channel_axis = axes.index("C") if "C" in axes else None
    clean = pf.denoise(image.data, channel_axis=channel_axis, spacing=image.spacing, mask=image.mask)
    pf.io.write(f"script-{name}", image.with_data(clean))
    assert main(["denoise", name, "-o", f"command-{name}"]) == 0
    assert Path(f"script-{name}").read_bytes() == Path(f"command-{name}").read_bytes()
    assert pf.io.read(f"script-{name}").metadata == image.metadata
    assert_array_equal(image.data, pf.io.read(Path(name)).data)


def test_metadata():
    Image.fromarray(noisy((8, 9, 4), dtype=np.uint8)).save("a.png")
    image = pf.io.read("a.png")
    assert image.metadata == {"photometric": "rgb", "extras": ("alpha",), "orientation": 1}
    assert image.data.shape == (8, 9, 4)
    with pytest.raises(TypeError):
        image.metadata["orientation"] = 3


def test_new_samples_are_rounded_clipped_and_copied():
    tifffile.imwrite("a.tif", np.zeros((2, 2), np.uint16), bitspersample=12)
    image = pf.io.read("a.tif")
    assert_array_equal(
        image.with_data([[-3, 1.6], [5000, np.inf]]).data, np.uint16([[0, 2], [4095, 4095]]), strict=True
    )
    put("a.npy", noisy())
    own = noisy(seed=1)
    assert not np.shares_memory(pf.io.read("a.npy").with_data(own).data, own)


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        (np.zeros((40, 32)), ValueError, "the image's shape"),
        (np.full((32, 40), np.nan), ValueError, "NaN"),
        (np.zeros((32, 40), complex), TypeError, "complex"),
        (None, TypeError, "numbers"),
    ],
)
def test_bad_samples(data, error, words):
    put("a.png")
    with pytest.raises(error, match=words):
        pf.io.read("a.png").with_data(data)


@pytest.mark.parametrize(
    ("path", "options", "error", "words"),
    [
        ("none.png", {}, FileNotFoundError, "none.png"),
        ("folder", {}, IsADirectoryError, "not a Zarr store"),
        ("text.png", {}, ValueError, "text.png: not a PNG"),
        ("four.npy", {}, ValueError, "pass axes="),
        ("four.npy", {"axes": "YX"}, ValueError, "do not fit"),
        ("four.npy", {"axes": (0, 1)}, TypeError, "one letter an axis"),
        ("four.npy", {"max_size": 10}, ValueError, "see max_size="),
        ("four.npy", {"max_size": "4G"}, TypeError, "max_size"),
        ("a.zarr", {"max_size": 2000}, ValueError, "the array would take"),
        ("a.zarr", {"axes": "QX"}, ValueError, "TZCYX"),
        ("a.zarr", {}, ValueError, "a.zarr: unreadable Zarr store"),
        (3, {}, TypeError, "path"),
    ],
)
def test_bad_input(path, options, error, words):
    os.mkdir("folder")
    Path("text.png").write_text("words")
    put("four.npy", np.ones((2, 2, 2, 2)))
    zarr.create_array("a.zarr", data=noisy(), chunks=(16, 16))
    Path("a.zarr/c/1/1").write_bytes(b"junk")
    with pytest.raises(error, match=words):
        pf.io.read(path, **options)


@pytest.mark.parametrize(
    ("path", "error", "words"),
    [
        ("b.png", ValueError, "b.png: PNG holds uint8"),
        ("b.bmp", ValueError, r"\.npy, .*\.zarr, .*not '\.bmp'"),
        ("none/b.npy", FileNotFoundError, "folder does not exist"),
        ("folder.tif", IsADirectoryError, "folder"),
        ("folder.zarr", ValueError, "not a Zarr store"),
        ("a.zarr/b.zarr", ValueError, "lies within"),
    ],
)
def test_a_refused_write_leaves_nothing(path, error, words):
    zarr.create_array("a.zarr", data=noisy())
    put("folder.tif/kept.png")
    put("folder.zarr/kept.png")
    before = tree(".")
    with pytest.raises(error, match=words):
        pf.io.write(path, pf.io.read("a.zarr"))
    assert tree(".") == before


def test_an_array_is_not_an_image():
    with pytest.raises(TypeError, match="with_data"):
        pf.io.write("a.npy", noisy())


def test_a_failed_write_keeps_the_old_file(monkeypatch):
    def write(file, picture):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    old = put("a.npy")
    monkeypatch.setattr(_npy, "write", write)
    with pytest.raises(OSError, match="No space"):
        pf.io.write("a.npy", pf.io.read("a.npy").with_data(old * 0))
    assert tree(".") == ["a.npy"]
    assert_array_equal(np.load("a.npy"), old)


@pytest.mark.parametrize(("version", "described"), [(2, ".zarray"), (3, "zarr.json")])
@pytest.mark.parametrize("target", ["a.zarr", "b.zarr"])
def test_a_zarr_array_keeps_its_metadata(version, described, target):
    data = noisy((2, 20, 24), dtype=np.uint8)
    zarr.create_array("a.zarr", data=data, chunks=(1, 8, 8), zarr_format=version, attributes={"who": "é"})
    before, image = Path("a.zarr", described).read_bytes(), pf.io.read("a.zarr", axes="tyx")
    assert (image.axes, image.metadata) == ("TYX", {"attributes": {"who": "é"}})
    pf.io.write(target, image.with_data(data + 200.2))
    assert_array_equal(zarr.open(target)[:], (data + 200.0).clip(0, 255))
    assert Path(target, described).read_bytes() == before
    assert zarr.open(target).attrs["who"] == "é"
    assert set(os.listdir()) == {"a.zarr", target}


@pytest.mark.parametrize("version", [2, 3])
def test_a_pyramid(version):
    data, image = pyramid("a.zarr", version), pf.io.read("a.zarr")
    assert (image.axes, image.spacing) == ("CYX", (3, 1))
    with pytest.warns(UserWarning, match="1 is copied unchanged"):
        pf.io.write("b.zarr", image.with_data(data + 1))
    again = pf.io.read("b.zarr")
    assert (again.spacing, again.metadata) == (image.spacing, image.metadata)
    assert_array_equal(again.data, data + 1)
    with pytest.warns(UserWarning, match="spacing is not carried"):
        pf.io.write("b.tif", image)
    assert pf.io.read("b.tif").axes == "CYX"
    shutil.rmtree("a.zarr")
    with pytest.raises(ValueError, match="gone or has changed"):
        pf.io.write("c.zarr", image)


def test_a_file_becomes_a_store():
    data = put("a.png", noisy((8, 9, 3), dtype=np.uint8))
    pf.io.write("a.zarr", pf.io.read("a.png"))
    assert zarr.open("a.zarr").metadata.dimension_names == ("y", "x", "c")
    pf.io.write("b.png", pf.io.read("a.zarr"))
    assert_array_equal(Image.open("b.png"), data)


def test_a_missing_library_names_its_extra(monkeypatch):
    zarr.create_array("a.zarr", data=noisy())
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match="dask extra"):
        pf.io.read("a.zarr")


def test_it_loads_lazily_and_npy_needs_only_numpy():
    put("a.npy")
    run = run_python("""
        import sys, pocs_fast as pf
        assert "pocs_fast.io" not in sys.modules
        pf.io.write("b.npy", pf.io.read("a.npy"))
        print(*{"scipy", "PIL", "tifffile", "zarr", "pocs_fast.denoising"} & set(sys.modules))
    """)
    assert (run.stdout, run.stderr) == ("\n", "")
