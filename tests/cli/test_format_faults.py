"""Conventions of instruments and archives, checked with each format's own library."""

import shutil
import warnings

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from scipy import ndimage

import pocs_fast as pf
from pocs_fast.io import _content
from pocs_fast.io._formats import read

from .support import noisy

LIMIT = 1 << 26
BANDS = {
    "BANDID1": "spectrum - background fit, weights variance, clean no",
    "BANDID2": "raw - background fit, weights none, clean no",
    "BANDID3": "background - background fit",
    "BANDID4": "sigma - background fit, weights variance, clean no",
}


def unrelated(shape=(12, 64, 64)):
    rng = np.random.default_rng(0)
    clean = 300 * ndimage.gaussian_filter(rng.normal(size=shape), 4, axes=(-2, -1))
    return rng.normal(clean, 10).astype(np.float32)


def spectra(shape):
    return np.random.default_rng(0).normal(50 + 40 * (np.arange(shape[-1]) % 200 > 90), 5, shape).astype("f4")


@pytest.mark.parametrize("more", [{}, {"unit": "um"}])
def test_imagej_slices_alone_are_no_evidence_of_depth(denoise, more):
    tifffile.imwrite("in.tif", unrelated(), imagej=True, metadata={"axes": "ZYX", **more})
    assert "unrelated" in denoise("in.tif", "-o", "out.tif")
    denoise("in.tif", "-o", "frames.tif", "--axes", "TYX")
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.imagej_metadata["slices"] == 12
        assert_array_equal(tiff.asarray(), tifffile.imread("frames.tif"))


@pytest.mark.parametrize("metadata", [{"axes": "ZYX", "spacing": 2.0}, {"axes": "TZYX"}])
def test_an_imagej_step_or_a_time_axis_is_evidence_of_depth(tmp_path, metadata):
    data = np.zeros((2, 5, 8, 8)[-len(metadata["axes"]) :], "u1")
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata=metadata)
    assert not read(tmp_path / "a.tif", LIMIT).guessed_depth


@pytest.mark.parametrize(
    ("cards", "spacing"),
    [
        ({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"}, None),
        ({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CUNIT1": "Angstrom"}, None),
        ({"DISPAXIS": 1}, None),
        ({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CUNIT1": "mm", "CUNIT2": "mm"}, (1, 4.5)),
    ],
)
def test_a_long_slit_has_no_spacing(tmp_path, cards, spacing):
    fits.writeto(tmp_path / "a.fits", noisy(), fits.Header({"CD1_1": 4.5, "CD2_2": 1.0, **cards}))
    assert pf.io.read(tmp_path / "a.fits").spacing == spacing


@pytest.mark.parametrize(
    ("shape", "cards"),
    [
        ((4, 1, 600), {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CTYPE3": "LINEAR"}),
        ((4, 2, 600), {"WAT0_001": "system=equispec"}),
        ((4, 3, 600), {"CTYPE1": "MULTISPE", "CTYPE2": "MULTISPE"}),
        ((4, 600), {}),
    ],
)
def test_each_iraf_spectrum_is_done_alone_and_errors_are_kept(denoise, shape, cards):
    fits.writeto("in.fits", data := spectra(shape), fits.Header(BANDS | cards))
    assert "band 4 (sigma)" in denoise("in.fits", "-o", "out.fits")
    found = fits.getdata("out.fits")
    assert_array_equal(found[3], data[3])
    for row, result in zip(data[:3].reshape(-1, 600), found[:3].reshape(-1, 600), strict=True):
        assert_array_equal(result, pf.denoise(row))
    denoise("in.fits", "-o", "out.tif")
    assert_array_equal(tifffile.imread("out.tif"), found)


def test_a_band_that_was_cut_out_is_done_despite_its_old_cards(denoise):
    fits.writeto("in.fits", data := spectra((600,)), fits.Header(BANDS))
    denoise("in.fits", "-o", "out.fits")
    assert_array_equal(fits.getdata("out.fits"), pf.denoise(data))


def test_joined_names_of_errors_and_flags_are_kept(denoise):
    science = ["SCIDATA", "CONTINUUM", "DENOISED", "SIGNAL", "TERRAIN", "VARIABLE", "CONFOCAL"]
    others = ["ERRDATA", "QUALDATA", "SCIERR", "VARIMAGE", "FLUXIVAR", "DQARRAY", "WHTIMG", "MASKCUBE", "E1"]
    images = [fits.ImageHDU(noisy(), name=name) for name in science + others]
    images[0].header["ERRDATA"] = "E1"
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("in.fits")
    assert ", ".join(others) in denoise("in.fits", "-o", "out.fits")
    with fits.open("out.fits") as units:
        assert [one.name for one in units[1:] if not np.array_equal(one.data, noisy())] == science


def test_each_fits_image_has_the_name_that_chooses_it(tmp_path):
    names = [("SCI", 1), ("SCI", 2), ("SCI2", None), (None, None)]
    images = [fits.ImageHDU(noisy(), name=name, ver=version) for name, version in names]
    fits.HDUList([fits.PrimaryHDU(noisy()), *images]).writeto(path := tmp_path / "a.fits")
    first = read(path, LIMIT, selection={})
    members = [one.member for one in (first, *first.others)]
    assert members == ["0", "SCI,1", "SCI,2", "SCI2", "4"]
    assert [read(path, LIMIT, selection={"hdu": [member]}).member for member in members] == members


@pytest.mark.parametrize("key", ["CDELT1", "CD2_2", "PC1_1"])
@pytest.mark.parametrize("value", ["'0.5'", "'N/A'", "T", "", "0,5", "(1, 2)"])
def test_a_step_that_is_no_number_gives_no_spacing(denoise, tmp_path, key, value):
    fits.writeto("good.fits", noisy(), fits.Header({"CDELT1": 0.5, "CDELT2": 2.0} | {key: 0.5}))
    content = (tmp_path / "good.fits").read_bytes()
    at = content.index(key.ljust(8).encode())
    (tmp_path / "in.fits").write_bytes(content[:at] + f"{key:8}= {value:70}".encode() + content[at + 80 :])
    assert f"{key} is not a number" in denoise("in.fits", "-o", "out.fits")
    with warnings.catch_warnings(action="ignore"):
        assert pf.io.read("in.fits").spacing is None
        assert_array_equal(fits.getdata("out.fits"), pf.denoise(noisy()))


@pytest.mark.parametrize("sides", [(3, 3, 3), (2, 2, 2), (3, 3, 1), (4, 4, 2), (1, 3, 3)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_an_atlas_of_small_parcels_is_unchanged(denoise, sides, shuffled):
    numbers = np.random.default_rng(0).permutation(12**3) if shuffled else np.arange(12**3)
    atlas = np.kron(numbers.reshape(12, 12, 12) + 1, np.ones(sides)).astype(np.int16)
    nibabel.save(nibabel.Nifti1Image(atlas, np.eye(4)), "in.nii")
    assert "labels" in denoise("in.nii", "-o", "out.nii")
    assert_array_equal(nibabel.load("out.nii").dataobj, atlas)


@pytest.mark.parametrize("sigma", [300, 3000, 1e6])
@pytest.mark.parametrize("repeats", [(1, 1, 1), (1, 2, 2), (2, 2, 2), (3, 1, 1), (2, 1, 1)])
def test_noise_with_repeated_samples_is_no_atlas(sigma, repeats):
    noise = np.random.default_rng(0).normal(0, sigma, (4, 32, 32)).round()
    assert not _content.Channel(np.kron(noise, np.ones(repeats))).holds_labels()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "software", ["SI.VERSION_MAJOR = 2020\nSI.hRoiManager.scanZoomFactor = 2", b"Ger\xe4t"]
)
def test_descriptive_tiff_tags_are_kept(denoise, order, software):
    tags = [
        (285, "s", 0, "left"), (286, "2I", 1, (7, 2)), (287, "2I", 1, (9, 4)), (297, "H", 2, (0, 6)),
        (290, "H", 1, 2), (291, "H", 256, tuple(range(256))), (316, "s", 0, "rig 2"), (337, "s", 0, "press"),
        (700, "B", 12, b"<x:xmpmeta/>"),
    ]  # fmt: skip
    with tifffile.TiffWriter("in.tif", byteorder=order) as writer:
        for plane in noisy((6, 32, 40), dtype=np.uint8):
            options = {"description": "frameNumbers = 1", "metadata": None, "contiguous": False}
            writer.write(plane, software=software, extratags=tags, **options)
    assert "does not keep" not in denoise("in.tif", "-o", "out.tif")
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("out.tif") as new:
        for code in (270, 305, *(tag[0] for tag in tags)):
            (tag,) = new.pages[0].tags.getall(code)
            assert_array_equal(tag.value, old.pages[0].tags[code].value)
        assert_array_equal(new.asarray(), pf.io.read("out.tif").data)
        assert new.series[0].shape == (6, 32, 40)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("software", ["SI.VERSION_MAJOR = 2020", "PerkinElmer-QPI", "MetaSeries"])
@pytest.mark.parametrize("bigtiff", [False, True])
def test_a_vendors_name_does_not_mislead_readers_of_the_output(tmp_path, software, compression, bigtiff):
    data = noisy((7, 32, 40), dtype=np.uint16)
    options = {"software": software, "compression": compression, "metadata": None, "description": "a = 1"}
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=bigtiff) as writer:
        for plane in data:
            writer.write(plane, **options)
    pf.io.write(tmp_path / "b.tif", pf.io.read(tmp_path / "a.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), data)
    assert_array_equal(pf.io.read(tmp_path / "b.tif").data, data)


def test_later_pages_own_positions_are_reported_as_lost(denoise):
    with tifffile.TiffWriter("in.tif") as writer:
        for number, plane in enumerate(noisy((5, 32, 40))):
            writer.write(plane, metadata=None, extratags=[(286, "2I", 1, (number, 1))])
    assert "later pages" in denoise("in.tif", "-o", "out.tif")


def micro_manager(path, data):
    link = '<UUID FileName="run_MMStack.ome.tif">urn:uuid:0f6e4d0c-8f1b-4b7e-9c53-1d2a3b4c5d6e</UUID>'
    planes = "".join(f'<TiffData FirstT="{t}" IFD="{t}" PlaneCount="1">{link}</TiffData>' for t in range(5))
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="40" '
        'SizeY="32" SizeZ="1" SizeC="1" SizeT="5"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
        f"{planes}</Pixels></Image></OME>"
    )
    tifffile.imwrite(path, data, description=xml, metadata=None)


@pytest.mark.parametrize("old_name_is_taken", [False, True])
def test_a_renamed_ome_tiff_is_read(denoise, old_name_is_taken):
    micro_manager("run_MMStack.ome.tif", data := noisy((5, 32, 40), dtype=np.uint16))
    assert_array_equal(tifffile.imread("run_MMStack.ome.tif"), data)
    denoise("run_MMStack.ome.tif", "-o", "expected.ome.tif")
    shutil.move("run_MMStack.ome.tif", "renamed.ome.tif")
    if old_name_is_taken:
        micro_manager("run_MMStack.ome.tif", np.zeros_like(data))
    assert_array_equal(pf.io.read("renamed.ome.tif").data, data)
    denoise("renamed.ome.tif", "-o", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert tiff.series[0].axes == "TYX"
        assert_array_equal(tiff.asarray(), tifffile.imread("expected.ome.tif"))
