"""GeoTIFF files that GDAL writes, denoised and read back by it."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC

import pocs_fast as pf

from .support import noisy, report

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
CLEAN = noisy(sigma=0)
VOID = np.zeros(CLEAN.shape, bool)
VOID[:6, :8] = VOID[20, 30] = True


def create(data, name="a.tif", **options):
    """An open GeoTIFF that holds `data`, bands first."""
    bands = data.reshape(-1, *data.shape[-2:])
    count, height, width = bands.shape
    file = rasterio.open(name, "w", "GTiff", width, height, count, dtype=data.dtype, **PLACE | options)
    file.write(bands)
    return file


def bands(count, dtype):
    return np.stack([noisy(seed=seed, dtype=dtype) for seed in range(count)])


def assert_denoised(data, valid=~VOID):
    assert np.sqrt(np.mean((data - CLEAN)[valid] ** 2)) < 5


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [
        ("float32", -9999),
        ("float32", float(np.finfo(np.float32).min)),
        ("float32", -9999.9),
        ("float32", np.nan),
        ("float64", float(np.finfo(np.float64).min)),
        ("int16", -32768),
        ("uint16", 65535),
        ("uint8", 0),
    ],
)
def test_voids_are_unchanged_and_the_rest_is_denoised(denoise, dtype, nodata):
    data = noisy(dtype=dtype)
    data[VOID] = nodata
    create(data, nodata=nodata).close()
    assert "warning" not in denoise("a.tif", "-o", "b.tif")
    with rasterio.open("a.tif") as old, rasterio.open("b.tif") as new:
        np.testing.assert_equal(new.nodata, old.nodata)
        assert (new.crs, new.transform, new.dtypes) == (old.crs, old.transform, old.dtypes)
        np.testing.assert_array_equal(new.read_masks(1) == 0, VOID)
        np.testing.assert_array_equal(new.read(1)[VOID], data[VOID])
        assert_denoised(new.read(1))


def test_no_result_is_rounded_onto_the_missing_value(denoise):
    data = noisy(dtype=np.int16)
    create(data, nodata=70).close()
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(new.read_masks(1) == 0, data == 70)
        assert_denoised(new.read(1))


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("float32", -9999), ("float32", 0), ("float64", 1e20), ("uint8", 0), ("uint8", 255)]
)
def test_gdal_takes_no_value_from_a_script_for_missing(tmp_path, dtype, nodata):
    create(np.full((4, 4), 7, dtype), tmp_path / "a.tif", nodata=nodata).close()
    pf.io.write(tmp_path / "b.tif", pf.io.read(tmp_path / "a.tif").with_data(np.full((4, 4), float(nodata))))
    with rasterio.open(tmp_path / "b.tif") as new:
        assert new.read_masks().all()
        assert new.read(1) == pytest.approx(np.full((4, 4), nodata), rel=1e-5, abs=1)


def test_each_band_has_its_own_voids_and_may_be_all_void(denoise):
    data = bands(3, np.int16)
    data[0, VOID] = data[2] = -1
    create(data, nodata=-1).close()
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(new.read_masks() == 0, data == -1)
        assert_denoised(new.read(1))
        assert_denoised(new.read(2), VOID)


def test_tiles_that_a_sparse_file_leaves_out_are_voids(denoise):
    data = noisy()
    data[:16, :16] = -9999
    create(data, nodata=-9999, tiled=True, blockxsize=16, blockysize=16, sparse_ok=True).close()
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(new.read_masks(1) == 0, data == -9999)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("spelling", ["mask", "alpha", "colour"])
def test_pixels_missing_in_all_bands_are_unchanged(denoise, spelling, interleave):
    data = bands(3, np.uint8)
    data[:, VOID] = np.uint8([[1], [2], [3]])
    shown = np.uint8(255) * ~VOID
    if spelling == "alpha":
        data = np.concatenate([data, shown[None]])
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), create(data, interleave=interleave) as file:
        if spelling == "mask":
            file.write_mask(shown)
        elif spelling == "colour":
            file.update_tags(NODATA_VALUES="1 2 3")
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(new.read_masks(1), shown)
        np.testing.assert_array_equal(new.read()[:, VOID], data[:, VOID])
        for band in new.read()[:3]:
            assert_denoised(band)


def test_no_result_is_rounded_onto_the_missing_colour(denoise):
    data = bands(3, np.uint8)
    with create(data) as file:
        file.update_tags(NODATA_VALUES="70 70 70")
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("a.tif") as old, rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(new.read_masks(), old.read_masks())


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize(("count", "options"), [(2, {}), (4, {}), (7, {}), (4, {"photometric": "RGB"})])
def test_all_bands_are_denoised(denoise, count, options, interleave):
    create(bands(count, np.uint16), interleave=interleave, **options).close()
    assert "warning" not in denoise("a.tif", "-o", "b.tif")
    with rasterio.open("a.tif") as old, rasterio.open("b.tif") as new:
        assert (new.colorinterp, new.interleaving) == (old.colorinterp, old.interleaving)
        for band in new.read():
            assert_denoised(band)


def test_an_alpha_band_is_left_and_reported(denoise):
    data = bands(4, np.uint8)
    create(data).close()
    denoise("a.tif", "-o", "b.tif", "--report", "r.jsonl")
    assert "channel 4 is marked as alpha" in report()[0]["warnings"][0]
    with rasterio.open("b.tif") as new:
        assert new.colorinterp[3] == ColorInterp.alpha
        np.testing.assert_array_equal(new.read(4), data[3])


def test_what_the_bands_mean_is_kept_and_stale_statistics_are_not(denoise, caplog):
    terms = [1.0] + [0.0] * 19
    rpcs = RPC(1, 2, 3, 4, terms, terms, 5, 6, 7, 8, terms, terms, 9, 10)
    with create(bands(2, np.uint16), rpcs=rpcs) as file:
        file.scales, file.offsets = (0.02, 2.0), (-273.15, 1.0)
        file.units, file.descriptions = ("°C", "m"), ("température", "height")
        file.update_tags(1, STATISTICS_MAXIMUM="255", sensor="TIRS")
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("a.tif") as old, rasterio.open("b.tif") as new:
        for name in ("scales", "offsets", "units", "descriptions"):
            assert getattr(new, name) == getattr(old, name)
        assert new.rpcs.to_dict() == old.rpcs.to_dict()
        assert new.tags(1) == {"sensor": "TIRS"}
    assert not caplog.records  # GDAL has no complaint


def test_another_format_reports_what_it_drops(denoise):
    with create(noisy(dtype=np.uint16), nodata=0) as file:
        file.scales = (0.02,)
    error = denoise("a.tif", "-o", "b.png", "--report", "r.jsonl")
    (warning,) = report()[0]["warnings"]
    assert warning in error
    assert all(word in warning for word in ("georeferencing", "scale", "missing"))


@pytest.mark.parametrize("dtype", ["int64", "uint64", "int32", "float32", "float64"])
def test_a_predictor_suits_every_dtype(denoise, dtype):
    create(noisy(dtype=dtype), compress="deflate", predictor=3 if "float" in dtype else 2).close()
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        assert (new.dtypes, new.compression.name) == ((dtype,), "deflate")
        assert_denoised(new.read(1))


def test_overviews_of_an_image_and_its_mask_are_left_out_with_a_warning(denoise):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), create(noisy()) as file:
        file.write_mask(~VOID)
        file.build_overviews([2, 4])
    assert "pyramid levels" in denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(new.read_masks(1) == 0, VOID)


def test_a_mask_in_a_file_of_its_own_is_refused(denoise):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), create(noisy()) as file:
        file.write_mask(~VOID)
    assert "a.tif.msk" in denoise("a.tif", "-o", "b.tif", code=1)
    assert not Path("b.tif").exists()


def test_metadata_in_files_of_their_own_is_reported(denoise):
    create(noisy(), profile="BASELINE", tfw=True).close()
    denoise("a.tif", "-o", "b.tif", "--report", "r.jsonl")
    (warning,) = report()[0]["warnings"]
    assert "a.tif.aux.xml" in warning
    assert "a.tfw" in warning


def test_a_missing_value_in_a_file_of_its_own_is_refused(denoise):
    create(noisy(dtype=np.uint8), nodata=0).close()
    rasterio.shutil.copy("a.tif", "a.jpg", driver="JPEG")
    assert "a.jpg.aux.xml" in denoise("a.jpg", "-o", "b.tif", code=1)


@pytest.mark.parametrize("layout", [{}, {"tiled": True, "blockxsize": 16, "blockysize": 16}])
@pytest.mark.parametrize(
    ("count", "interleave", "compress"),
    [(1, "band", "lerc"), (2, "band", "lerc_zstd"), (2, "pixel", "lerc_deflate")],
)
def test_nan_in_lerc_is_missing(denoise, count, interleave, compress, layout):
    data = bands(count, np.float32)
    data[:, VOID] = data[0, 25, 35] = np.nan
    create(data, compress=compress, interleave=interleave, **layout).close()
    denoise("a.tif", "-o", "b.tif")
    with rasterio.open("b.tif") as new:
        np.testing.assert_array_equal(np.isnan(new.read()), np.isnan(data))


def test_the_missing_value_of_a_png_file_stays_out_of_the_rest(denoise):
    data = noisy(dtype=np.uint16)
    data[VOID] = 65535
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        with rasterio.open("a.png", "w", "PNG", 40, 32, 1, dtype="uint16", nodata=65535) as file:
            file.write(data, 1)
        denoise("a.png", "-o", "b.png")
        with rasterio.open("b.png") as new:
            np.testing.assert_array_equal(new.read_masks(1) == 0, VOID)
            np.testing.assert_array_equal(new.read(1)[VOID], data[VOID])
            assert_denoised(new.read(1))
