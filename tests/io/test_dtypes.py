"""Results in another dtype, and results beyond the stored range, as each format's own library reads them."""

import warnings
from dataclasses import replace

import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import pocs_fast as pf
from pocs_fast.io._formats import check_writable, read, suffix_of, write
from pocs_fast.io._picture import Picture

LIMIT = 1 << 26
DTYPES = ["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
X = np.random.default_rng(0).integers(1, 100, (5, 12, 16))


def rewritten(path, dtype=None, function=lambda x: x + 0.25, suffix=None):
    picture, suffix = read(path, LIMIT), suffix or suffix_of(path)
    picture = picture.retyped(dtype) if dtype else picture
    check_writable(picture, suffix)
    write(out := path.with_name("out" + suffix), picture.map_frames(lambda f: function(f.data * 1.0)), suffix)
    return out


def check(found, dtype, values=X):
    assert found.dtype.name == dtype
    assert_array_equal(found, values + 0.25 * dtype.startswith("f"))


def save_nifti(path, stored, scale, offset, order="<", kind=nibabel.Nifti1Header):
    header = kind(endianness=order)
    header.set_data_shape(stored.shape)
    header.set_data_dtype(stored.dtype)
    header.set_data_offset(header.sizeof_hdr + 4)
    header.set_sform(np.diag([2.0, 3, 4, 1]), 2)
    header["scl_slope"], header["scl_inter"] = scale, offset
    path.write_bytes(header.binaryblock + bytes(4) + stored.astype(header.get_data_dtype()).tobytes("F"))
    return path


def save_fits(path, stored, **cards):
    unit = fits.PrimaryHDU(stored)
    unit.header.update(cards)
    unit.writeto(path, checksum=True)
    return path


def save_map(path, data, nodata):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500, 0, -10, 900)}
    with rasterio.open(
        path, "w", "GTiff", *data.shape[::-1], 1, dtype=data.dtype, nodata=nodata, **place
    ) as f:
        f.write(data, 1)
    return path


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", "<>")
def test_nifti_holds_physical_values(tmp_path, dtype, order):
    path = save_nifti(tmp_path / "a.nii", (2 * X - 6).astype("i2"), 0.5, 3, order)
    image = nibabel.load(rewritten(path, dtype))
    check(np.asarray(image.dataobj), dtype)
    assert image.header["bitpix"] == 8 * np.dtype(dtype).itemsize
    assert_array_equal(image.affine, np.diag([2.0, 3, 4, 1]))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("coding", ["scaled", "unsigned", "float"])
def test_fits_holds_physical_values(tmp_path, dtype, coding):
    stored = {"scaled": (2 * X - 6).astype("i2"), "unsigned": X.astype("u2"), "float": X.astype("f4")}[coding]
    cards = {"BSCALE": 0.5, "BZERO": 3} if coding == "scaled" else {}
    with fits.open(rewritten(save_fits(tmp_path / "a.fits", stored, **cards), dtype)) as units:
        assert units[0].verify_checksum() == 1
        units.verify("exception")
        check(units[0].data, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("mark", [np.nan, -32768, 0])
def test_missing_fits_samples_stay_missing(tmp_path, dtype, mark):
    stored, missing = X.astype("f4" if np.isnan(mark) else "i2"), X < 9
    stored[missing] = mark
    path = save_fits(tmp_path / "a.fits", stored, **{} if np.isnan(mark) else {"BLANK": mark})
    with fits.open(out := rewritten(path, dtype), do_not_scale_image_data=True) as units:
        data, blank = units[0].data, units[0].header.get("BLANK")
        assert (blank is None) == dtype.startswith("f")
        assert_array_equal(np.isnan(data) if blank is None else data == blank, missing)
    check(read(out, LIMIT).data[~missing], dtype, X[~missing])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("old", ["<f2", ">i2"])
def test_mrc_takes_its_own_modes(tmp_path, dtype, old):
    mrcfile.write(path := tmp_path / "a.mrc", X.astype(old), voxel_size=2)
    if dtype not in ("int8", "int16", "uint16", "float32"):
        with pytest.raises(ValueError, match=f"MRC cannot hold {dtype}"):
            rewritten(path, dtype)
        return
    out = rewritten(path, dtype)
    assert mrcfile.validate(out)
    check(mrcfile.read(out), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "options",
    [
        {"bitspersample": 12},
        {"compression": "zlib", "predictor": True, "byteorder": ">"},
        {"ome": True, "metadata": {"axes": "ZYX", "SignificantBits": 12}},
    ],
)
def test_tiff_takes_every_dtype(tmp_path, dtype, options):
    tifffile.imwrite(path := tmp_path / "a.tif", X.astype("u2"), **options)
    with tifffile.TiffFile(rewritten(path, dtype)) as tiff:
        check(tiff.asarray(), dtype)
        assert tiff.pages[0].bitspersample == 8 * np.dtype(dtype).itemsize
        if "ome" in options and dtype != "uint16":
            pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
            assert pixels["Type"] == {"float32": "float", "float64": "double"}.get(dtype, dtype)
            assert pixels["SignificantBits"] == tiff.pages[0].bitspersample


@pytest.mark.parametrize("dtype", DTYPES)
def test_imagej_takes_its_own_types_and_keeps_its_colours(tmp_path, dtype):
    table = np.arange(768, dtype="u2").reshape(3, 256) * 64
    tifffile.imwrite(
        path := tmp_path / "a.tif", X.astype("u1"), imagej=True, colormap=table, metadata={"axes": "TYX"}
    )
    if dtype not in ("uint8", "uint16", "int16", "float32"):
        with pytest.raises(ValueError, match=r"ImageJ TIFF holds .* use \.ome\.tif"):
            rewritten(path, dtype)
        with pytest.warns(UserWarning, match="the colour table"):
            check(tifffile.imread(rewritten(path, dtype, suffix=".ome.tif")), dtype)
        return
    with tifffile.TiffFile(rewritten(path, dtype)) as tiff:
        check(tiff.asarray(), dtype)
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("imagej", "TYX")
        assert_array_equal(tiff.pages[0].colormap, table)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("old", "mark"), [("i2", -9999), ("u1", 0), ("f4", np.nan), ("f4", -9999.9), ("f8", -1e300)]
)
def test_missing_map_samples_stay_missing(tmp_path, dtype, old, mark):
    missing = X[0] < 9
    path = save_map(tmp_path / "a.tif", np.where(missing, mark, X[0]).astype(old), mark)
    with rasterio.open(rewritten(path, dtype)) as file:
        assert_array_equal(file.read_masks(1) == 0, missing)
        check(file.read(1)[~missing], dtype, X[0][~missing])


def test_a_valid_sample_does_not_become_the_new_mark(tmp_path):
    path = save_map(tmp_path / "a.tif", np.int16([[-9999, 255, 256, 3]]), -9999)
    with rasterio.open(rewritten(path, "uint8")) as file:
        assert (file.nodata, file.read(1).tolist()) == (255, [[255, 254, 254, 3]])


def test_a_valid_pixel_does_not_round_to_the_missing_colour():
    data = np.float32([[[0, 0, 0], [0.2, 0.1, 0.3], [5, 6, 7]]])
    picture = Picture(data, "YXS", missing_colour=(0, 0, 0), valid=data.any(-1, keepdims=True))
    assert picture.retyped("uint8").with_data(data).data.tolist() == [[[0, 0, 0], [1, 0, 0], [5, 6, 7]]]


def test_frames_have_the_original_samples():
    picture = Picture(np.float32([0.4, 1.4, 300]), "X").retyped("uint8")
    assert picture.map_frames(lambda frame: frame.data / 2).data.tolist() == [0, 1, 150]
    assert next(Picture(np.uint8([1]), "X").retyped("float32").frames()).data.dtype == np.uint8


def test_what_a_dtype_cannot_hold_is_refused(tmp_path):
    Image.fromarray(X[0].astype("u1")).save(png := tmp_path / "a.png")
    with Image.open(rewritten(png, "uint16")) as image:
        check(np.asarray(image), "uint16", X[0])
    with pytest.raises(ValueError, match="PNG holds uint8 or uint16, not float32"):
        check_writable(read(png, LIMIT).retyped("float32"), ".png")
    Image.new("RGBA", (4, 4)).save(png)
    with pytest.raises(ValueError, match="it has alpha"):
        read(png, LIMIT).retyped("uint16")
    with pytest.raises(ValueError, match="missing samples, which int16 cannot mark"):
        Picture(np.float32([1, np.nan]), "X").retyped("int16")
    marked = replace(Picture(np.float32([1, -9999]), "X").retyped("uint8"), nodata=(-9999.0,))
    with pytest.raises(ValueError, match="uint8 cannot hold -9999"):
        marked.with_data(marked.data)


@pytest.mark.parametrize("stored", ["u1", "i2", "u2", "i4"])
@pytest.mark.parametrize(("scale", "offset"), [(0.37, 0), (0.5, -20), (-2.0, 1000), (1, 7)])
@pytest.mark.parametrize("gain", [3, -2])
@pytest.mark.parametrize("suffix", [".nii", ".fits"])
def test_scaled_integers_get_a_scale_that_holds_the_result(tmp_path, stored, scale, offset, gain, suffix):
    if suffix == ".fits" and stored == "u2":
        stored = "i2"
    numbers, path = (X / 99 * np.iinfo(stored).max).astype(stored), tmp_path / f"a{suffix}"
    if suffix == ".nii":
        save_nifti(path, numbers, scale, offset)
    else:
        save_fits(path, numbers, BSCALE=scale, BZERO=offset)
    load = fits.getdata if suffix == ".fits" else lambda path: nibabel.load(path).get_fdata()
    wanted = np.where(X < 9, 0, load(path) * float(gain))
    with warnings.catch_warnings(action="error"):
        found = load(rewritten(path, function=lambda x: np.where(X < 9, 0, x * gain)))
    assert_allclose(found, wanted, atol=max(np.ptp(wanted) / np.iinfo(stored).max, np.ptp(wanted) * 1e-6))
    assert stored == "i4" or not found[X < 9].any()


@pytest.mark.parametrize("kind", [nibabel.Nifti1Header, nibabel.Nifti2Header])
def test_a_scale_that_holds_the_result_stays(tmp_path, kind):
    path = save_nifti(tmp_path / "a.nii", np.int16([[-32768, 5, 32767]]), 0.0123, 403.1, kind=kind)
    assert rewritten(path, function=lambda x: x).read_bytes() == path.read_bytes()


def test_a_new_scale_keeps_blank_samples(tmp_path):
    path = save_fits(tmp_path / "a.fits", np.int16([[-32768, -32767, 32767]]), BSCALE=0.5, BLANK=-32768)
    assert_allclose(
        fits.getdata(rewritten(path, function=lambda x: 2 * x)), [[np.nan, -32767, 32767]], atol=1
    )


@pytest.mark.parametrize(
    ("options", "function", "limit"),
    [
        ({"bitspersample": 12}, lambda x: np.where(X == 99, 6000, x), 4095),
        ({"bitspersample": 12}, lambda x: x + 4400, 4095),
        ({}, lambda x: x * 1000, 65535),
        ({}, lambda x: x - 50, 0),
    ],
)
def test_clipping_that_loses_much_is_reported(tmp_path, options, function, limit):
    tifffile.imwrite(path := tmp_path / "a.tif", X.astype("u2"), **options)
    with pytest.warns(UserWarning, match=f"cut off at {limit}; .* --dtype"):
        rewritten(path, function=function)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(tifffile.imread(rewritten(path, "float32", function)), function(X))


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("scene", ["page", "dark", "counts"])
def test_denoising_at_the_ends_of_the_range_is_not_reported(scene, refine):
    rng, marks = np.random.default_rng(0), np.kron(X[0] > 90, np.ones((8, 8)))
    noisy = {
        "page": rng.normal(270 - 270 * marks, 25),
        "dark": rng.normal(60 * marks - 10, 25),
        "counts": rng.poisson(0.02 + 5 * marks),
    }[scene]
    picture = Picture(noisy.clip(0, 255).astype("u1"), "YX")
    with warnings.catch_warnings(action="ignore"):
        result = pf.denoise(picture.data, refine=refine)
    with warnings.catch_warnings(action="error"):
        picture.with_data(result)
