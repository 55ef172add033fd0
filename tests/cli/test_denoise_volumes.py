"""NIfTI, FITS and MRC files, written and read back by their own libraries."""

import gzip
import struct
import sys
import tracemalloc
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import pocs_fast as pf
from bench.data import folder
from tests.support import needs_data

from .support import noisy, put, report, tree

TABLES = (fits.BinTableHDU, fits.TableHDU)
SHAPE = (10, 16, 20)
AFFINE = np.array([[0, -1.0, 0, 90], [2, 0, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]])
VOID = np.zeros((32, 40), bool)
VOID[:6, :8] = VOID[20, 30] = True


def assert_denoised(data, valid=...):
    assert np.sqrt(np.mean((data - noisy(data.shape, sigma=0))[valid] ** 2)) < 5


def assert_same(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=0.01)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_header_affine_scaling_and_extensions(denoise, kind, order, suffix):
    data = noisy(SHAPE)
    image = kind(data, AFFINE, kind.header_class(endianness=order), dtype=np.int16)
    image.header["descrip"] = b"T1"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"subject 7"))
    image.to_filename(f"in{suffix}")
    assert "warning" not in denoise(f"in{suffix}", "-o", f"out{suffix}")
    old, new = nibabel.load(f"in{suffix}"), nibabel.load(f"out{suffix}")
    assert new.header.binaryblock == old.header.binaryblock
    assert new.header.extensions[0].get_content() == b"subject 7"
    assert new.dataobj.slope == old.dataobj.slope != 1
    np.testing.assert_array_equal(new.affine, AFFINE)
    assert_same(new.get_fdata(), pf.denoise(old.get_fdata(dtype=np.float32), spacing=(2, 1, 3)))


def test_nifti_has_time_on_its_fourth_axis_and_may_hold_nan(denoise):
    data = np.stack([noisy(SHAPE, seed=seed) for seed in range(3)], -1)
    data[2, 3, 4, 1] = np.nan
    nibabel.Nifti1Image(data, np.eye(4)).to_filename("a.nii")
    assert pf.io.read("a.nii").axes == "XYZT"
    denoise("a.nii", "-o", "b.nii")
    result = nibabel.load("b.nii").get_fdata()
    np.testing.assert_array_equal(np.isnan(result), np.isnan(data))
    assert_same(result[..., 2], pf.denoise(data[..., 2]))


@pytest.mark.parametrize(
    ("intent", "cause"), [("label", "labels"), ("pointset", "not an image"), (3006, "not an image")]
)
def test_nifti_that_holds_no_intensities_is_refused(denoise, intent, cause):
    image = nibabel.Nifti2Image(noisy(SHAPE), np.eye(4))
    image.header.set_intent(intent, allow_unknown=True)
    image.to_filename("a.nii")
    assert cause in denoise("a.nii", "-o", "b.nii", code=1)


def test_a_nifti_pair_is_refused_by_name(denoise):
    nibabel.Nifti1Pair(noisy(SHAPE), np.eye(4)).to_filename("a.img")
    assert "NIfTI pair" in denoise("a.hdr", "-o", "b.nii", code=1)


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "uint32", "int64", "float32", "float64"])
def test_fits_keeps_its_header_dtype_and_other_extensions(denoise, dtype, suffix):
    image = fits.ImageHDU(noisy(dtype=dtype), name="SCI")
    image.header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CDELT1=-1e-4, CDELT2=1e-4, BUNIT=("Jy", "flux"))
    image.header["HISTORY"] = "flat-fielded"
    columns = [fits.Column("flux", "E", array=[1.5, 2.5])]
    others = [fits.ImageHDU(noisy(), name="ERR"), *(kind.from_columns(columns) for kind in TABLES)]
    fits.HDUList([fits.PrimaryHDU(), image, *others]).writeto(f"in{suffix}", checksum=True)
    denoise(f"in{suffix}", "-o", f"out{suffix}", "--report", "r.jsonl")
    assert report()[0]["warnings"] == ["the images in FITS extensions ERR are not denoised"]
    with fits.open(f"in{suffix}") as old, fits.open(f"out{suffix}") as new:
        new.verify("exception")
        assert [(unit.verify_checksum(), unit.verify_datasum()) for unit in new] == [(1, 1)] * 5
        assert fits.HeaderDiff(old[1].header, new[1].header, ["CHECKSUM", "DATASUM"]).identical
        assert all(fits.HDUDiff(old[index], new[index]).identical for index in (0, 2, 3, 4))
        assert new[1].data.dtype.name == dtype
        assert_denoised(new[1].data)


@pytest.mark.parametrize(
    ("scale", "zero", "blank"),
    [(1, 0, -32768), (1, 32768, 32767), (0.5, 100, -32768), (1, 0, 70), (2, 0, 35)],
)
def test_fits_blanks_stay_and_no_result_joins_them(denoise, scale, zero, blank):
    stored = np.round((noisy() - zero) / scale).astype(np.int16)
    stored[VOID] = blank
    image = fits.PrimaryHDU(stored)
    image.header.update(BSCALE=scale, BZERO=zero, BLANK=blank, DATAMIN=0, DATAMAX=255)
    image.writeto("a.fits")
    denoise("a.fits", "-o", "b.fits")
    result, header = fits.getdata("b.fits", header=True, do_not_scale_image_data=True)
    assert [header[key] for key in ("BITPIX", "BSCALE", "BZERO", "BLANK")] == [16, scale, zero, blank]
    np.testing.assert_array_equal(result == blank, stored == blank)
    values = result * float(scale) + zero
    assert_denoised(values, stored != blank)
    assert header["DATAMAX"] == values[stored != blank].max()


@pytest.mark.parametrize("dtype", ["int16", "uint16", "float32"])
def test_tile_compressed_fits_becomes_a_plain_extension(denoise, dtype):
    data = noisy(dtype=dtype)
    image = fits.CompImageHDU(data, name="SCI")
    if dtype == "float32":
        data[VOID] = np.nan
    elif dtype == "int16":
        data[VOID] = image.header["BLANK"] = -99
    image.header["OBJECT"] = "M31"
    image.writeto("a.fits", checksum=True)
    denoise("a.fits", "-o", "b.fits")
    with fits.open("b.fits") as new:
        new.verify("exception")
        assert new["SCI"].verify_checksum()
        assert new["SCI"].header["OBJECT"] == "M31"
        np.testing.assert_array_equal(np.isnan(new["SCI"].data), VOID & (dtype != "uint16"))
        assert_denoised(new["SCI"].data, ~VOID)


@pytest.mark.parametrize(
    ("cards", "axes", "spacing"),
    [
        ({}, "ZYX", None),
        ({"CDELT1": -1, "CDELT2": 2, "CDELT3": 4}, "ZYX", (4, 2, 1)),
        ({"CDELT1": 2, "CDELT2": 1, "CTYPE3": "TIME"}, "TYX", (1, 2)),
        ({"CD1_2": 2, "CD2_1": -3, "CTYPE3": "UTC"}, "TYX", (2, 3)),
        ({"CDELT1": 1, "CDELT2": 1, "CTYPE3": "STOKES"}, "CYX", (1, 1)),
        ({"CDELT1": 1e-4, "CDELT2": 1e-4, "CDELT3": 1e6, "CTYPE3": "FREQ"}, "ZYX", None),
    ],
)
def test_fits_axes_and_spacing_come_from_the_header(tmp_path, cards, axes, spacing):
    fits.writeto(tmp_path / "a.fits", noisy(SHAPE), fits.Header(cards))
    image = pf.io.read(tmp_path / "a.fits")
    assert (image.axes, image.spacing) == (axes, spacing)


def test_fits_with_cards_that_break_the_standard_is_done(denoise):
    fits.writeto("a.fits", noisy(), fits.Header({"OBSERVER": "Jose", "EXPOSURE": 1.25}), checksum=True)
    Path("a.fits").write_bytes(
        Path("a.fits").read_bytes().replace(b"Jose", b"Jos\xe9").replace(b"1.25", b"1.2x")
    )
    assert "question marks" in denoise("a.fits", "-o", "b.fits")
    assert fits.getval("b.fits", "OBSERVER") == "Jos?"
    assert_denoised(fits.getdata("b.fits"))


def test_fits_with_no_image_is_refused(denoise):
    fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])]).writeto("a.fits")
    assert "no image" in denoise("a.fits", "-o", "b.fits", code=1)


@pytest.mark.parametrize("suffix", [".mrc", ".map.gz"])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f2", "<i2", ">u2"])
def test_mrc_keeps_its_header_and_has_new_statistics(denoise, dtype, suffix):
    data = noisy(SHAPE).astype(dtype)
    with mrcfile.new(f"in{suffix}", data, compression="gzip" if "gz" in suffix else None) as file:
        file.voxel_size, file.header.origin = (1, 2, 3), (4, 5, 6)
        file.set_extended_header(np.frombuffer(b"tilt" * 20, "V1"))
        file.header.exttyp = b"CCP4"
    assert "warning" not in denoise(f"in{suffix}", "-o", f"out{suffix}")
    with mrcfile.open(f"in{suffix}") as old, mrcfile.open(f"out{suffix}") as new:
        changed = {name for name in old.header.dtype.names if np.any(old.header[name] != new.header[name])}
        assert changed <= {"dmin", "dmax", "dmean", "rms"}
        assert new.header.dmax == new.data.max()
        assert new.header.rms == pytest.approx(new.data.std(dtype=float))
        assert new.extended_header.tobytes() == b"tilt" * 20
        assert new.data.dtype == data.dtype
        np.testing.assert_allclose(new.data, pf.denoise(data, spacing=(3, 2, 1)), atol=0.51)


def test_mrc_axes_and_spacing_come_from_the_header(tmp_path):
    def found(shape, stack=False, **fields):
        with mrcfile.new(tmp_path / "a.mrc", noisy(shape), overwrite=True) as file:
            if stack:
                file.set_image_stack()
            file.voxel_size = (1, 2, 3)
            for name, value in fields.items():
                file.header[name] = value
        image = pf.io.read(tmp_path / "a.mrc")
        return image.axes, image.spacing

    assert found((8, 8)) == ("YX", (2, 1))
    assert found(SHAPE, stack=True) == ("TYX", (2, 1))
    assert found((2, *SHAPE)) == ("TZYX", (3, 2, 1))
    assert found((8, 8, 8), mapc=3, mapr=1, maps=2) == ("ZYX", (2, 1, 3))
    with pytest.raises(ValueError, match="version 20300"):
        found(SHAPE, nversion=20300)


@pytest.mark.parametrize("suffix", [".nii", ".fits", ".mrc"])
def test_a_stack_goes_into_each_format_and_back_with_its_spacing(denoise, suffix):
    described = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite("a.tif", noisy(SHAPE), imagej=True, resolution=(1, 0.5), metadata=described)
    assert "metadata" in denoise("a.tif", "-o", f"b{suffix}", "--sigma", 0)
    read = {
        ".nii": lambda name: nibabel.load(name).get_fdata().T,
        ".fits": fits.getdata,
        ".mrc": mrcfile.read,
    }
    np.testing.assert_array_equal(read[suffix](f"b{suffix}"), noisy(SHAPE))
    image = pf.io.read(f"b{suffix}")
    micron = 10_000 if suffix == ".mrc" else 1
    assert dict(zip(image.axes, image.spacing, strict=True)) == {
        "X": micron,
        "Y": 2 * micron,
        "Z": 3 * micron,
    }
    assert "header" in denoise(f"b{suffix}", "-o", "c.tif", "--sigma", 0)
    np.testing.assert_array_equal(tifffile.imread("c.tif"), noisy(SHAPE))


def whole_file(suffix):
    """The bytes of a small volume."""
    name, data = Path(f"whole{suffix}"), noisy(SHAPE)
    if suffix == ".nii":
        nibabel.Nifti1Image(data, np.eye(4)).to_filename(name)
    else:
        (fits.writeto if suffix == ".fits" else mrcfile.write)(name, data)
    return name.read_bytes()


def claiming(whole, suffix, side):
    """A file whose header claims a cube."""
    if suffix == ".fits":
        cards = "".join(str(fits.Card(f"NAXIS{number}", side)) for number in (1, 2, 3)).encode()
        return whole[:240] + cards + whole[480:]
    start, sides = (
        (42, struct.pack("=3h", *[side] * 3)) if suffix == ".nii" else (0, struct.pack("=3i", *[side] * 3))
    )
    return whole[:start] + sides + whole[start + len(sides) :]


@pytest.mark.parametrize("zipped", ["", ".gz"])
@pytest.mark.parametrize("suffix", [".nii", ".fits", ".mrc"])
def test_damaged_files_are_refused_without_allocating_and_the_others_are_done(denoise, suffix, zipped):
    whole, pack = whole_file(suffix), gzip.compress if zipped else bytes
    cases = {
        "header": (pack(whole[:300]), "truncated"),
        "half": (pack(whole)[: len(pack(whole)) // 2], "truncated"),
        "large": (pack(claiming(whole, suffix, 1000)), "truncated"),
        "outsized": (pack(claiming(whole, suffix, 30000)), "--max-size"),
        "negative": (pack(claiming(whole, suffix, -5)), "header"),
        "whole": (pack(whole), None),
    }
    Path("in").mkdir()
    for name, (content, _) in cases.items():
        Path("in", name + suffix + zipped).write_bytes(content)
    denoise(f"whole{suffix}", "-o", "warm")  # so that imports are not counted
    tracemalloc.start()
    try:
        denoise("in", "-o", "out", "--report", "r.jsonl", "--jobs", 1, code=1)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert tree("out") == [f"whole{suffix}{zipped}"]
    for line in report():
        _, cause = cases[Path(line["input"]).name.split(".")[0]]
        assert cause is None or cause in line["error"], line


@pytest.mark.parametrize("suffix", [".nii", ".fits", ".mrc"])
def test_the_limit_holds_for_what_a_compressed_file_unpacks_to(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    whole = whole_file(suffix)
    Path("a.gz").write_bytes(gzip.compress(whole))
    Path("tail.gz").write_bytes(gzip.compress(whole + bytes(1 << 20)))
    size = noisy(SHAPE).nbytes
    assert pf.io.read("a.gz", max_size=size).data.nbytes == size
    for name, limit in (("a.gz", size - 1), ("tail.gz", size)):
        with pytest.raises(ValueError, match="over the limit"):
            pf.io.read(name, max_size=limit)


def test_the_limit_holds_for_tile_compressed_fits(tmp_path):
    fits.CompImageHDU(np.zeros((400, 400), np.int16)).writeto(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="320,000 bytes"):
        pf.io.read(tmp_path / "a.fits", max_size=100_000)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [(".nii", "nibabel", "nifti"), (".fits", "astropy", "fits"), (".mrc", "mrcfile", "mrc")],
)
def test_a_missing_extra_is_named_and_the_other_files_are_done(denoise, monkeypatch, suffix, module, extra):
    whole_file(suffix)
    put("a.png")
    for name in [name for name in sys.modules if name.split(".")[0] == module]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"pocs_fast.io._{extra}", raising=False)
    error = denoise(f"whole{suffix}", "a.png", "-o", "out", code=1)
    assert f'pip install ".[{extra}]" in a clone' in error
    assert tree("out") == ["a.png"]


@needs_data
def test_a_real_star_field_keeps_its_header_and_its_light(denoise):
    source = folder("instruments") / "gc_2mass_k.fits"
    denoise(source, "-o", "b.fits")
    (old, before), (new, after) = (fits.getdata(name, header=True) for name in (source, "b.fits"))
    assert fits.HeaderDiff(before, after, ["DATAMIN", "DATAMAX"]).identical
    assert new.mean() == pytest.approx(old.mean(), rel=1e-3)
    assert np.abs(new - old).max() < 0.05 * old.max()
    assert pf.estimate_noise(old).kept  # the crowd leaves no sky to measure
