"""TIFF, PNG and JPEG files as tifffile, ImageJ and Pillow write them."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, PngImagePlugin

import pocs_fast as pf

from .support import noisy, put, report

CLEAN = noisy(sigma=0)
RAMP = np.arange(256, dtype=np.uint8)
TABLES = [np.outer(colour, RAMP).astype(np.uint8) for colour in np.eye(3)]


def planes(count, dtype=np.uint8):
    return np.stack([noisy(seed=seed, dtype=dtype) for seed in range(count)])


def errors(data):
    return np.sqrt(np.mean((data - CLEAN) ** 2, axis=(-2, -1)))


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
def test_a_fourth_plane_is_reported_as_alpha_or_denoised_as_a_channel(denoise):
    data = planes(4, np.uint16)
    tifffile.imwrite("a.tif", data)
    denoise("a.tif", "-o", "b.tif", "--report", "r.jsonl")
    assert "--axes CYX" in report()[0]["warnings"][0]
    np.testing.assert_array_equal(tifffile.imread("b.tif")[3], data[3])
    for axes in ("CYX", "ZYX", "TYX"):
        assert "warning" not in denoise("a.tif", "-o", f"{axes}.tif", "--axes", axes)
        assert (errors(tifffile.imread(f"{axes}.tif")) < 5).all()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("count", [1, 3])
def test_imagej_tables_only_display_intensities(denoise, count, dtype):
    data, colormap = planes(count, dtype).squeeze(), TABLES[0].astype(np.uint16) << 8
    described = {"axes": "CYX", "mode": "composite", "LUTs": TABLES} if count > 1 else {}
    if dtype == np.uint8:
        table = {"colormap": colormap}
    else:  # as ImageJ writes it: 256 entries, on a grey image
        table = {"extratags": [(320, "H", colormap.size, colormap.ravel(), False)]}
    tifffile.imwrite("a.tif", data, imagej=True, metadata=described, **table)
    assert "warning" not in denoise("a.tif", "-o", "b.tif")
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("b.tif") as new:
        result = new.asarray()
        assert (result.shape, result.dtype) == (data.shape, dtype)
        assert (errors(result) < 5).all()
        assert new.pages[0].photometric == old.pages[0].photometric
        np.testing.assert_array_equal(new.pages[0].colormap, colormap)
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)


def test_an_imagej_unit_with_no_spacing_means_a_step_of_one(denoise):
    data = planes(5, np.float32)
    tifffile.imwrite("a.tif", data, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "unit": "um"})
    assert pf.io.read("a.tif").spacing == pytest.approx((1, 0.1, 0.1))
    denoise("a.tif", "-o", "b.tif")
    np.testing.assert_allclose(tifffile.imread("b.tif"), pf.denoise(data, spacing=(1, 0.1, 0.1)), atol=1e-3)


@pytest.mark.parametrize("description", [None, "dish 4"])
def test_tifffiles_own_description_is_kept_once(denoise, description):
    described = {"axes": "TYX", "exposure": 0.25, "stain": "DAPI"}
    tifffile.imwrite("a.tif", planes(2), metadata=described, description=description)
    denoise("a.tif", "-o", "b.tif")
    denoise("b.tif", "-o", "c.tif")
    with tifffile.TiffFile("c.tif") as new:
        *others, own = (tag.value for tag in new.pages[0].tags.getall(270))
    assert json.loads(own) == {"shape": [2, 32, 40], **described}
    assert others == [description] * bool(description)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_a_description_keeps_its_bytes(denoise, encoding):
    text = "ImageJ=1.54f\nimages=5\nslices=5\nunit=µm\nzunit=nm\nspacing=500\n".encode(encoding)
    tifffile.imwrite("a.tif", planes(5), description=text, metadata=None, resolution=(10, 10))
    denoise("a.tif", "-o", "b.tif")
    assert Path("b.tif").read_bytes().count(text) == 1
    assert pf.io.read("b.tif").spacing == pytest.approx((0.5, 0.1, 0.1))


@pytest.mark.parametrize("source", ["a.jpg", "a.png"])
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif"])
def test_a_dpi_held_only_in_exif_is_kept(denoise, source, target):
    exif, names = Image.Exif(), ExifTags.Base
    exif.update({names.XResolution: 300, names.YResolution: 300, names.ResolutionUnit: 2})
    Image.fromarray(noisy(dtype=np.uint8)).save(source, exif=exif)
    denoise(source, "-o", target)
    with Image.open(target) as new:
        assert tuple(map(float, new.info["dpi"])) == pytest.approx((300, 300), abs=0.01)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_png_with_megabytes_of_xmp_keeps_it(denoise, monkeypatch, zipped):
    xmp, info = "<x:xmpmeta>" + "<rdf:li/>" * 240_000 + "</x:xmpmeta>", PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", xmp, zip=zipped)
    Image.fromarray(noisy(dtype=np.uint8)).save("a.png", pnginfo=info)
    denoise("a.png", "-o", "b.png")
    monkeypatch.setattr(PngImagePlugin, "MAX_TEXT_CHUNK", len(xmp) + 1)
    with Image.open("b.png") as new:
        assert new.text["XML:com.adobe.xmp"] == xmp
        assert errors(np.asarray(new)) < 5


@pytest.mark.parametrize(
    "options", [{}, {"progressive": True}, {"restart_marker_rows": 1}, {"optimize": True, "subsampling": 0}]
)
@pytest.mark.parametrize("shape", [(70, 90), (70, 90, 3)])
def test_a_jpeg_with_its_middle_cut_out_is_refused(denoise, shape, options):
    encoded = io.BytesIO()
    Image.fromarray(noisy(shape, dtype=np.uint8)).save(encoded, "JPEG", quality=90, **options)
    whole, folder = encoded.getvalue(), Path("in")
    folder.mkdir()
    (folder / "whole.jpg").write_bytes(whole)
    for tenth in range(3, 9):
        start = len(whole) * tenth // 10
        (folder / f"{tenth}.jpg").write_bytes(whole[:start] + whole[start + len(whole) // 8 :])
        (folder / f"{tenth}-end.jpg").write_bytes(whole[:start] + whole[-2:])
    denoise("in", "-o", "out", code=1)
    assert [path.name for path in Path("out").iterdir()] == ["whole.jpg"]


@pytest.mark.parametrize("preamble", [b"", b"II*\0\x08\0\0\0"])
def test_dicom_is_refused_by_name(denoise, preamble):
    syntax = b"\x02\0\x10\0UI\x14\x001.2.840.10008.1.2.1\0"
    length = b"\x02\0\0\0UL\x04\0" + len(syntax).to_bytes(4, "little")
    Path("a.dcm").write_bytes(preamble.ljust(128, b"\0") + b"DICM" + length + syntax)
    put("b.png")
    error = denoise("a.dcm", "b.png", "-o", "out", code=1)
    assert all(words in error for words in ("DICOM", "dcm2niix", "1 done"))
