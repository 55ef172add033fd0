"""Only pictures are smoothed, their axes mean what the data shows, and a run that does nothing fails."""

import json
import os
import shutil
import stat
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from scipy import ndimage

import pocs_fast as pf
from pocs_fast.cli import main

from .support import noisy, put, report, tree

fits = pytest.importorskip("astropy.io.fits")


def error(x, clean):
    return np.sqrt(np.mean(np.square(x - clean.astype(float))))


def parcels(shape=(48, 48, 48), count=1000):
    seeds = np.zeros(shape, np.int16)
    seeds.flat[np.random.default_rng(0).choice(seeds.size, count, replace=False)] = np.arange(1, count + 1)
    return seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1])]


def brain():
    inside = np.linalg.norm(np.indices((64, 80, 80)).T - (32, 40, 40), axis=-1).T < 31
    return np.where(inside, noisy(inside.shape) + 20, 0).astype(np.float32)


def particles(count=24):
    rng = np.random.default_rng(0)
    clean = 300 * ndimage.gaussian_filter(rng.normal(size=(count, 64, 64)), (0, 4, 4))
    return rng.normal(clean, 10).astype(np.float32)


def bayer(shape=(64, 80)):
    clean = np.tile([[200, 120], [120, 40]], shape)[: shape[0], : shape[1]] + 300 * np.tri(*shape)
    return clean, np.random.default_rng(0).normal(clean + 0.0, 8).round().astype(np.uint16)


def ome_zarr(path, data, axes="yx", **extra):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=data, chunks=(16,) * data.ndim)
    group.attrs.update(
        multiscales=[{"version": "0.3", "axes": [*axes], "datasets": [{"path": "0"}]}], **extra
    )


def changed(old, new):
    with fits.open(old) as before, fits.open(new, checksum=True) as after:
        assert [(hdu.name, hdu.ver) for hdu in before] == [(hdu.name, hdu.ver) for hdu in after]
        return [
            n
            for n, (a, b) in enumerate(zip(before, after, strict=True))
            if not np.array_equal(a.data, b.data)
        ]


@pytest.fixture
def chips(denoise):
    names = [("D2IMARR", 1), ("DQ", 1)] + [(name, chip) for chip in (1, 2, 3, 4) for name in ("SCI", "ERR")]
    images = [fits.ImageHDU(noisy(seed=n), name=name, ver=ver) for n, (name, ver) in enumerate(names)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("in.fits", checksum=True)


@pytest.mark.parametrize(
    ("hdus", "expected"),
    [([], [3, 5, 7, 9]), (["sci,2"], [5]), (["2", "ERR"], [2, 4, 6, 8, 10])],
)
def test_every_science_image_is_done_and_nothing_else(denoise, chips, hdus, expected):
    denoise("in.fits", "-o", "out.fits", "--report", "r.jsonl", *(f"--hdu={hdu}" for hdu in hdus))
    assert changed("in.fits", "out.fits") == expected
    assert "D2IMARR" in report()[0]["warnings"][0]


def test_a_script_reads_the_first_science_image(chips):
    assert np.array_equal(pf.io.read("in.fits").data, fits.getdata("in.fits", "SCI", 1))


def test_an_hdu_that_is_no_image_is_refused(denoise, chips):
    assert "SCI" in denoise("in.fits", "-o", "out.fits", "--hdu", "0", code=1)


def test_without_sci_the_names_of_flags_and_errors_decide(denoise):
    names = ["CCD1", "VAR_POISSON", "CCD2", "MASK", "CONTINUUM"]
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(noisy(), name=name) for name in names)]).writeto(
        "in.fits"
    )
    denoise("in.fits", "-o", "out.fits")
    assert changed("in.fits", "out.fits") == [1, 3, 5]
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(noisy(), name="WHT")]).writeto("weights.fits")
    assert "--hdu" in denoise("weights.fits", "-o", "no.fits", code=1)


@pytest.mark.parametrize("shape", [(64, 80), (63, 81)])
def test_a_bayer_mosaic_keeps_its_colours(denoise, shape):
    clean, raw = bayer(shape)
    fits.writeto("in.fits", raw, fits.Header({"BAYERPAT": "RGGB"}))
    pattern = [(33421, "H", 2, (2, 2), True), (33422, "B", 4, (0, 1, 1, 2), True)]
    tifffile.imwrite("in.tif", raw, photometric="cfa", extratags=pattern)
    denoise("in.fits", "in.tif", "-o", "out")
    assert error(fits.getdata("out/in.fits"), clean) < 0.6 * error(raw, clean)
    with tifffile.TiffFile("out/in.tif") as tiff:
        assert (tiff.pages[0].photometric.name, tiff.pages[0].tags[33422].value) == ("CFA", b"\0\1\1\2")
        assert np.array_equal(tiff.asarray(), fits.getdata("out/in.fits"))


def test_three_fits_planes_of_no_type_are_colours(denoise):
    fits.writeto("rgb.fits", noisy((3, 32, 40)))
    assert pf.io.read("rgb.fits").axes == "CYX"
    put("volume.npy", noisy((3, 32, 40)))
    denoise("volume.npy", "-o", "volume.fits")
    assert pf.io.read("volume.fits").axes == "ZYX"


def test_unlike_fits_axes_without_units_have_no_spacing(denoise):
    cards = {"CTYPE1": "LAMBDA", "CDELT1": 0.5, "CTYPE2": "LINEAR", "CDELT2": 40.0}
    fits.writeto("slit.fits", noisy(), fits.Header(cards))
    fits.writeto("plane.fits", noisy(), fits.Header(cards | {"CTYPE1": "LINEAR"}))
    assert (pf.io.read("slit.fits").spacing, pf.io.read("plane.fits").spacing) == (None, None)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_parcellation_is_left_alone_unless_its_noise_is_stated(denoise, dtype):
    labels = parcels().astype(dtype)
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4)), "in.nii")
    assert "labels" in denoise("in.nii", "-o", "out.nii")
    assert np.array_equal(nibabel.load("out.nii").dataobj, labels)
    denoise("in.nii", "-o", "forced.nii", "--sigma", 50)
    assert (np.asarray(nibabel.load("forced.nii").dataobj) != labels).mean() > 0.5


def test_a_channel_of_labels_beside_a_picture_is_left_alone(denoise):
    data = np.stack([noisy((64, 64), dtype=np.uint8), parcels((64, 64), 30).astype(np.uint8)])
    tifffile.imwrite("in.tif", data, imagej=True, metadata={"axes": "CYX"})
    assert "channel 2" in denoise("in.tif", "-o", "out.tif")
    assert [np.array_equal(a, b) for a, b in zip(data, tifffile.imread("out.tif"), strict=True)] == [
        False,
        True,
    ]


def test_labels_in_a_store_are_refused(denoise):
    ome_zarr("in.zarr", noisy())
    zarr.open_group("in.zarr/labels", mode="w", zarr_format=2).attrs["labels"] = ["cells"]
    ome_zarr("in.zarr/labels/cells", noisy(dtype=np.uint8), **{"image-label": {}})
    assert "labels" in denoise("in.zarr/labels/cells/0", "-o", "out.zarr", code=1)
    zarr.create_array("bare.zarr", data=parcels())
    assert "labels" in denoise("bare.zarr", "-o", "out.zarr", code=1)


def saved(name, data):
    if name.endswith(".zarr"):
        zarr.create_array(name, data=data, chunks=(16,) * data.ndim)
    else:
        np.save(name, data)


def loaded(name):
    return zarr.open(name)[...] if name.endswith(".zarr") else np.load(name)


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_a_stripped_background_stays_zero(denoise, suffix):
    saved("in" + suffix, data := brain())
    denoise("in" + suffix, "-o", "out" + suffix)
    result = loaded("out" + suffix)
    assert np.array_equal(result != 0, data != 0)
    assert np.abs(np.diff(result)).sum() < 0.7 * np.abs(np.diff(data)).sum()
    denoise("in" + suffix, "-o", "all" + suffix, "--nodata", "none", "--sigma", 10)
    assert np.count_nonzero(loaded("all" + suffix)) > np.count_nonzero(data)


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_nodata_names_samples_that_stay(denoise, suffix):
    data = noisy(dtype=np.uint8)
    saved("in" + suffix, data)
    denoise("in" + suffix, "-o", "out" + suffix, "--nodata", 70)
    result = loaded("out" + suffix)
    assert np.array_equal(result == 70, data == 70)
    assert (result != data).mean() > 0.8


@pytest.mark.parametrize("rate", [0.02, 0.3, 2])
def test_the_gaps_between_sparse_counts_are_smoothed(denoise, rate):
    clean = rate * (1 + np.tri(128))
    counts = put("in.npy", np.random.default_rng(0).poisson(clean).astype(np.float32))
    assert "left as it is" not in denoise("in.npy", "-o", "out.npy")
    assert np.array_equal(np.load("out.npy"), pf.denoise(counts))


def test_one_file_of_a_set_of_ome_tiffs_is_refused(denoise):
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
        ' UUID="urn:uuid:1"><BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:2"/></OME>'
    )
    tifffile.imwrite("in.ome.tif", noisy(), description=xml, metadata=None)
    assert "several files" in denoise("in.ome.tif", "-o", "out.tif", code=1)


@pytest.mark.parametrize("name", ["in.mrcs", "in.mrc", "in.tif", "in.npy", "in.zarr"])
def test_unrelated_particles_are_not_blended(denoise, name):
    data = particles()
    write = {"s": mrcfile.write, "c": mrcfile.write, "f": tifffile.imwrite}.get(name[-1], saved)
    write(name, data)
    said = denoise(name, "-o", "out" + name[2:])
    assert ("--axes ZYX" in said) == (name != "in.mrcs")
    assert np.array_equal(pf.io.read("out" + name[2:]).data[5], pf.denoise(data[5]))


def test_related_planes_are_a_volume_and_doubtful_ones_get_a_warning(denoise):
    smooth = ndimage.gaussian_filter1d(particles(), 2, axis=0)
    put("volume.npy", data := np.random.default_rng(1).normal(smooth, 10).astype(np.float32))
    assert "warning" not in denoise("volume.npy", "-o", "out.npy")
    assert np.array_equal(np.load("out.npy"), pf.denoise(data))
    stack = particles(25)
    put("doubt.npy", stack[1:] + 0.25 * stack[:-1])
    assert "--axes TYX" in denoise("doubt.npy", "-o", "doubtful.npy")


def test_a_plan_saved_from_unrelated_planes_is_for_planes(denoise):
    put("in.npy", data := particles())
    denoise("in.npy", "-o", "out.npy", "--save-plan", "plan.json")
    assert np.array_equal(np.load("out.npy")[3], pf.Plan.load("plan.json").apply(data[3]))


def test_mrc_bytes_are_unsigned_if_the_headers_range_says_so(denoise):
    data = noisy(dtype=np.uint8)
    with mrcfile.new("in.mrc", data.view(np.int8)) as file:
        file.header.dmin, file.header.dmax = data.min(), data.max()
    assert np.array_equal(pf.io.read("in.mrc").data, data)


@pytest.mark.parametrize("order", "<>")
def test_an_mrc_with_no_stamp_or_signature_is_read_with_a_warning(denoise, order):
    data = noisy()
    mrcfile.write("in.mrc", data.astype(order + "f4"))
    with open("in.mrc", "r+b") as file:
        file.seek(208)
        file.write(bytes(8))
    assert "machine stamp" in denoise("in.mrc", "-o", "out.mrc")
    assert np.array_equal(mrcfile.read("out.mrc"), pf.denoise(data))


def test_voxel_sizes_are_converted(denoise):
    sizes = {
        f"PhysicalSize{axis}{key}": value for axis in "XYZ" for key, value in (("", 1.2), ("Unit", "nm"))
    }
    tifffile.imwrite("in.ome.tif", noisy((8, 32, 40)), metadata={"axes": "ZYX", **sizes})
    for name in ("out.mrc", "out.nii", "out.fits"):
        denoise("in.ome.tif", "-o", name)
    with mrcfile.open("out.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((12, 12, 12))
    header = nibabel.load("out.nii").header
    assert (header.get_xyzt_units()[0], header.get_zooms()) == ("micron", pytest.approx((0.0012,) * 3))
    header = fits.getheader("out.fits")
    assert (header["CUNIT1"], header["CDELT1"]) == ("um", pytest.approx(0.0012))
    for name in ("out.mrc", "out.nii", "out.fits"):
        denoise(name, "-o", "back.ome.tif", "--overwrite")
        with tifffile.TiffFile("back.ome.tif") as tiff:
            pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["SizeZ"], pixels["PhysicalSizeZ"]) == (8, pytest.approx(0.0012))


def test_a_voxel_size_without_a_unit_gets_a_warning(denoise):
    nibabel.save(nibabel.Nifti1Image(noisy((8, 32, 40)), np.diag([2, 1, 1, 1])), "in.nii")
    assert "no known unit" in denoise("in.nii", "-o", "out.mrc")


def test_imagej_becomes_ome(denoise):
    described = {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite("in.tif", noisy((6, 2, 32, 40)), imagej=True, resolution=(2, 2), metadata=described)
    denoise("in.tif", "-o", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert (tiff.is_ome, tiff.is_imagej, tiff.series[0].axes) == (True, False, "ZCYX")
    assert pf.io.read("out.ome.tif").spacing == (2, 0.5, 0.5)


def test_a_vendors_text_is_kept_and_what_is_lost_is_named(denoise):
    tags = [(34682, "s", 0, "[Scan]\r\nPixelWidth=1.2e-009\r\n", True), (65001, "I", 1, 8, True)]
    with tifffile.TiffWriter("in.tif") as writer:
        for page in range(6):
            writer.write(noisy(seed=page), description=f"z={page}", metadata=None, extratags=tags)
    said = denoise("in.tif", "-o", "out.tif")
    assert "65001" in said
    assert "descriptions" in said
    assert "34682" not in said
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.fei_metadata["Scan"]["PixelWidth"] == 1.2e-9
    assert "34682" in denoise("in.tif", "-o", "out.npy")


def test_a_vendors_text_that_differs_by_page_gets_a_warning(denoise):
    with tifffile.TiffWriter("in.tif") as writer:
        for page in range(5):
            tags = [(34682, "s", 0, f"[Stage]\r\nZ={page}\r\n", False)]
            writer.write(noisy(seed=page), metadata=None, extratags=tags)
    assert "vendors' texts" in denoise("in.tif", "-o", "out.tif")


def test_chunks_that_the_metadata_does_not_find_are_refused(denoise):
    zarr.create_array(
        "in.zarr", data=noisy(), zarr_format=2, chunk_key_encoding={"name": "v2", "separator": "/"}
    )
    described = json.loads(Path("in.zarr/.zarray").read_text())
    del described["dimension_separator"]
    Path("in.zarr/.zarray").write_text(json.dumps(described))
    assert "dimension_separator" in denoise("in.zarr", "-o", "out.zarr", code=1)
    with pytest.raises(ValueError, match="dimension_separator"):
        pf.io.read("in.zarr")
    shutil.rmtree("in.zarr/0")
    assert "none of its chunks" in denoise("in.zarr", "-o", "out.zarr", code=1)
    assert not os.path.exists("out.zarr")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("dims", [("time", "y", "x"), ("y", "time", "x")])
def test_a_chunk_that_spans_time_is_written_once(denoise, monkeypatch, dims):
    data = np.stack([noisy(sigma=2 + time, seed=time) for time in range(7)])
    field = xr.DataArray(data, dims=("time", "y", "x"), name="t").transpose(*dims)
    field.to_zarr("in.zarr", encoding={"t": {"chunks": [4 if dim == "time" else 16 for dim in dims]}})
    written, put_chunk = [], zarr.storage.LocalStore.set
    monkeypatch.setattr(zarr.storage.LocalStore, "set", lambda *a: written.append(a[1]) or put_chunk(*a))
    denoise("in.zarr", "-o", "out.zarr")
    assert len(written) == len(set(written)) == 2 * 2 * 3
    result = xr.open_zarr("out.zarr").t.transpose("time", "y", "x").values
    assert np.array_equal(result, [pf.denoise(frame) for frame in data])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "said", [{"units": "hPa"}, {"units": "hectopascals"}, {"standard_name": "air_pressure"}]
)
def test_an_axis_of_pressure_is_vertical(denoise, said):
    level = xr.Variable("level", np.arange(8.0), said)
    xr.DataArray(noisy((8, 32, 40)), {"level": level}, ("level", "lat", "lon"), "t").to_zarr("in.zarr")
    assert pf.io.read("in.zarr").axes == "ZYX"


def test_a_folder_is_done_as_far_as_it_can_be_read(denoise):
    os.mkdir("in")
    Path("in/a.dcm").write_bytes(bytes(128) + b"DICM")
    said = denoise("in", "-o", "out", code=1)
    assert ".dcm (1)" in said
    assert "nothing was done" in said
    data = noisy(dtype=np.int16)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(data)]).writeto("in/b.fits.fz")
    mrcfile.write("in/c.rec", data)
    assert ".dcm (1)" in denoise("in", "-o", "out")
    assert np.array_equal(fits.getdata("out/b.fits.fz"), mrcfile.read("out/c.rec"))
    assert not np.array_equal(mrcfile.read("out/c.rec"), data)


def test_a_read_only_store_gives_a_writable_one(denoise):
    ome_zarr("in.zarr", noisy())
    zarr.create_array("in.zarr/notes", data=np.ones((4, 4)), zarr_format=2)
    for path in Path("in.zarr").rglob("*"):
        path.chmod(0o555)
    denoise("in.zarr", "-o", "out")
    denoise("in.zarr", "-o", "out", "--overwrite")
    assert all(path.stat().st_mode & stat.S_IWUSR for path in Path("out").rglob("*"))
    assert {name.split("/")[0] for name in tree("out")} == {"in.zarr"}


def test_max_size_limits_the_unpacked_samples(denoise):
    tifffile.imwrite("in.tif", np.ones((64, 64), np.uint8), compression="zlib")
    assert "--max-size" in denoise("in.tif", "-o", "out.tif", "--max-size", 4095, code=1)
    denoise("in.tif", "-o", "out.tif", "--max-size", "4K")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_the_report_names_it(denoise):
    put("in.npy")
    assert "/dev/full" in denoise("in.npy", "-o", "out.npy", "--report", "/dev/full", code=1)


def test_a_saved_plan_passes_on_the_warnings_of_its_calibration(denoise):
    np.save("in.npy", np.kron(np.random.default_rng(0).integers(0, 5, (8, 8)), np.ones((8, 8))).astype("u1"))
    assert "smoothing is cut" in denoise("in.npy", "-o", "out.npy", "--sigma", 1, "--save-plan", "plan.json")


def test_nodata_may_be_negative_with_an_exponent(denoise):
    x = np.random.default_rng(0).normal(100, 5, (64, 64)).astype("f")
    x[5, 5] = -1e30
    np.save("in.npy", x)
    denoise("in.npy", "-o", "out.npy", "--nodata", "-1e30")
    result = np.load("out.npy")
    assert result[5, 5] == x[5, 5]
    assert result[6:].std() < 2


@pytest.mark.parametrize("rate", [0.6, 1])
def test_a_volume_of_counts_has_no_flat_region(denoise, rate):
    counts = put("in.npy", np.random.default_rng(0).poisson(rate, (24, 48, 48)).astype(np.float32))
    assert "left as it is" not in denoise("in.npy", "-o", "out.npy")
    assert np.array_equal(np.load("out.npy"), pf.denoise(counts))


def test_a_stores_zero_counts_are_not_missing_for_its_padding(denoise):
    counts = np.random.default_rng(0).poisson(2, (96, 128)).astype(np.float32)
    counts[:, :64] = 0
    saved("in.zarr", counts)
    assert "--nodata 0" in denoise("in.zarr", "-o", "out.zarr")
    assert loaded("out.zarr")[:, 72:].std() < 0.5


@pytest.mark.parametrize("options", [(), ("--save-plan", "plan.json")])
def test_a_huge_undeclared_fill_does_not_hide_the_noise(denoise, options):
    data = np.random.default_rng(0).normal(100, 5, (64, 64)).astype(np.float32)
    data[:20] = 1e20
    put("in.npy", data)
    assert "1e+20" in denoise("in.npy", "-o", "out.npy", *options)
    result = np.load("out.npy")
    assert np.array_equal(result[:20], data[:20])
    assert error(result[20:], np.array(100)) < 2


def test_deconvolve_gives_a_flat_region_no_say(denoise):
    data = noisy((64, 64))
    data[:20] = 0
    put("in.npy", data)
    put("psf.npy", ndimage.gaussian_filter(np.pad([[1.0]], 3), 1))
    for name, options in (("auto.npy", []), ("told.npy", ["--nodata", "0"])):
        assert main(["deconvolve", "in.npy", "-o", name, "--psf", "psf.npy", *options]) == 0
    assert np.array_equal(np.load("auto.npy"), np.load("told.npy"))


def test_deconvolve_refuses_a_mosaic(denoise, capsys):
    fits.writeto("in.fits", bayer()[1], fits.Header({"BAYERPAT": "RGGB"}))
    put("psf.npy", np.ones((3, 3)))
    assert main(["deconvolve", "in.fits", "-o", "out.fits", "--psf", "psf.npy"]) == 1
    assert "demosaic" in capsys.readouterr().err


def test_warnings_name_flags(denoise, capsys):
    data = noisy((64, 64))
    data[40, 10] = 5000
    put("in.npy", data)
    put("psf.npy", ndimage.gaussian_filter(np.pad([[1.0]], 3), 1))
    assert main(["deconvolve", "in.npy", "-o", "out.npy", "--psf", "psf.npy"]) == 0
    assert "--keep-outliers" in capsys.readouterr().err


def test_pockets_of_the_background_stay_too(denoise):
    data = brain()
    data[30:34, 38:42, 38:42] = 0
    put("in.npy", data)
    denoise("in.npy", "-o", "out.npy")
    assert np.array_equal(np.load("out.npy") != 0, data != 0)


def test_small_and_thin_parcels_are_labels_and_doubled_pixels_are_not(denoise):
    inside = brain() != 0
    put("thin.npy", parcels(inside.shape, 4000) * (inside & ~ndimage.binary_erosion(inside)))
    put("small.npy", parcels((96, 96), 1200))
    put("doubled.npy", noisy((96, 96), dtype=np.uint8).repeat(2, 0).repeat(2, 1))
    for name in ("thin.npy", "small.npy", "doubled.npy"):
        assert ("labels" in denoise(name, "-o", "out")) == (name != "doubled.npy")


def test_a_picture_between_two_large_flat_regions_is_done(denoise):
    data = noisy((96, 96), dtype=np.uint8)
    data[:40], data[60:] = 0, 255
    put("in.npy", data)
    assert "labels" not in denoise("in.npy", "-o", "out.npy")


def test_a_stores_channel_of_labels_gets_a_warning(denoise):
    ome_zarr("in.zarr", np.stack([noisy((64, 64)), parcels((64, 64), 30)]), "cyx")
    assert "labels" in denoise("in.zarr", "-o", "out.zarr")


def test_particles_that_share_a_mean_get_a_warning(denoise):
    put("in.npy", particles() + 200 * np.tri(64, dtype=np.float32))
    assert "--axes TYX" in denoise("in.npy", "-o", "out.npy")


def test_an_image_that_is_all_missing_gets_a_warning(denoise):
    put("in.npy", np.full((16, 16), np.nan))
    assert "every sample" in denoise("in.npy", "-o", "out.npy")


@pytest.mark.parametrize(
    ("names", "expected"),
    [(["SCI", "SCI2", "SCI_ERR"], [1, 2]), (["CCD", "NOISE", "BADPIX", "WEIGHTMAP", "STDDEV"], [1])],
)
def test_more_names_of_science_and_other_images(denoise, names, expected):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(noisy(), name=n) for n in names)]).writeto("in.fits")
    denoise("in.fits", "-o", "out.fits")
    assert changed("in.fits", "out.fits") == expected


def test_the_primary_headers_pattern_holds_for_an_extension(denoise):
    clean, raw = bayer()
    primary = fits.PrimaryHDU(header=fits.Header({"BAYERPAT": "RGGB"}))
    fits.HDUList([primary, fits.CompImageHDU(raw)]).writeto("in.fits")
    denoise("in.fits", "-o", "out.fits")
    assert error(fits.getdata("out.fits"), clean) < 0.6 * error(raw, clean)
    fits.writeto("mono.fits", data := noisy(), fits.Header({"BAYERPAT": "NONE"}))
    denoise("mono.fits", "-o", "grey.fits")
    assert np.array_equal(fits.getdata("grey.fits"), pf.denoise(data))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_flags_standard_name_is_enough(denoise):
    flags = ("y", "x"), noisy(dtype=np.uint8) % 4, {"standard_name": "status_flag"}
    xr.Dataset({"t": (("y", "x"), noisy()), "qc": flags}).to_zarr("in.zarr")
    assert "qc is copied unchanged: it holds flags" in denoise("in.zarr", "-o", "out.zarr")
