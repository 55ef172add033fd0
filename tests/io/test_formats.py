"""The file layer, against other readers and known values."""

import io
import os
import struct
import zlib
from dataclasses import replace
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, JpegImagePlugin, PngImagePlugin

from bench.data import folder
from pocs_fast.io._formats import check_writable, read, write
from pocs_fast.io._picture import Extra, Picture
from tests.support import needs_data, run_python

LIMIT = 1 << 26
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(shape, dtype="u1", top=None):
    top = top or (np.iinfo(dtype).max if np.dtype(dtype).kind in "ui" else 1000)
    return (np.random.default_rng(0).random(shape) * top).astype(dtype)


def copy(path, suffix=None, function=lambda frame: frame.data.astype(float), **options):
    """Read a file, map its frames, and write it under a name with no suffix."""
    out = path.with_name("copy")
    write(out, read(path, LIMIT, **options).map_frames(function), suffix or path.suffix)
    return out


def layout(picture):
    return [(frame.data.shape, frame.channel_axis) for frame in picture.frames()]


def zeros(frame):
    return np.zeros(frame.data.shape)


def turned(orientation):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Maker"
    return exif


@pytest.fixture
def tif(tmp_path):
    return tmp_path / "größe 1.TIF"


@pytest.fixture
def png(tmp_path):
    return tmp_path / "größe 1.PNG"


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("shape", [(5, 3), (1, 1), (5, 7, 2), (5, 7, 3), (5, 7, 4)])
def test_png_keeps_depth_and_alpha(png, shape, dtype):
    x = noise(shape, dtype)
    png.write_bytes(imagecodecs.png_encode(x))
    assert_array_equal(imagecodecs.png_decode(copy(png).read_bytes()), x, strict=True)
    expected = np.zeros_like(x)
    if shape[2:] in [(2,), (4,)]:
        expected[..., -1] = x[..., -1]
    assert_array_equal(imagecodecs.png_decode(copy(png, function=zeros).read_bytes()), expected)


def test_png_palette_becomes_colour_and_alpha(png):
    image = Image.fromarray(noise((6, 8, 3))).quantize(4)
    image.save(png, transparency=1, bits=2)
    with Image.open(png) as before, Image.open(copy(png)) as after:
        assert_array_equal(after, before.convert("RGBA"))
    assert layout(read(png, LIMIT)) == [((6, 8, 3), 2)]


def test_png_keeps_its_metadata(png):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 45000))
    chunks.add(b"cHRM", struct.pack(">8I", *range(10000, 90000, 10000)))
    chunks.add_text("Title", "x")
    Image.fromarray(noise((6, 8, 3))).save(
        png, pnginfo=chunks, icc_profile=ICC, exif=turned(6), dpi=(300, 150)
    )
    with Image.open(png) as before, Image.open(copy(png)) as after:
        assert after.info == before.info
        assert after.info["gamma"] == 0.45


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_keeps_its_mode_and_metadata(tmp_path, mode):
    path = tmp_path / "a.JPG"
    Image.radial_gradient("L").convert(mode).save(path, exif=turned(8), icc_profile=ICC, dpi=(300, 300))
    with Image.open(path) as before, Image.open(copy(path)) as after:
        assert (after.mode, after.info["icc_profile"], after.info["dpi"]) == (mode, ICC, (300, 300))
        assert dict(after.getexif()) == {274: 8, 271: "Maker"}
        assert np.abs(np.asarray(after, float) - np.asarray(before)).mean() < 0.5
        assert mode != "RGB" or JpegImagePlugin.get_sampling(after) == 0


@pytest.mark.parametrize("source", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("target", [".png", ".jpeg", ".TIFF"])
def test_metadata_crosses_formats(tmp_path, source, target):
    path = tmp_path / f"a{source}"
    Image.fromarray(noise((6, 8, 3))).save(path, exif=turned(3), icc_profile=ICC, dpi=(254, 254))
    with Image.open(copy(path, target)) as after:
        assert (after.size, after.getexif()[274], after.info["icc_profile"]) == ((8, 6), 3, ICC)
        assert after.info["dpi"] == pytest.approx((254, 254))


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "tile": (16, 16)},
    ],
)
def test_tiff_keeps_dtype_and_storage(tif, dtype, options):
    x = noise((3, 20, 21), dtype)
    tifffile.imwrite(tif, x, photometric="rgb", planarconfig="separate", **options)
    assert layout(read(tif, LIMIT)) == [((20, 21, 3), 2)]
    with tifffile.TiffFile(tif) as before, tifffile.TiffFile(copy(tif)) as after:
        assert_array_equal(after.asarray(), x, strict=True)
        for name in ("compression", "predictor", "tile", "planarconfig", "photometric"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)


def test_twelve_bits_stay_twelve(tif):
    x = noise((5, 7), "u2", 4096)
    tifffile.imwrite(tif, x, bitspersample=12)
    with tifffile.TiffFile(copy(tif, function=lambda frame: 2.0 * frame.data - 999.6)) as after:
        assert after.pages[0].bitspersample == 12
        assert_array_equal(after.asarray(), np.clip(2 * x.astype(int) - 1000, 0, 4095))


def test_low_depths_and_palettes_widen(tif):
    x = noise((5, 7), top=16)
    tifffile.imwrite(tif, x, bitspersample=4)
    assert_array_equal(read(tif, LIMIT).data, 17 * x, strict=True)
    Image.fromarray(x > 7).save(tif, compression="group4")
    assert_array_equal(Image.open(copy(tif)), 255 * (x > 7))
    image = Image.fromarray(noise((6, 8, 3))).quantize(9)
    image.save(tif)
    assert_array_equal(tifffile.imread(copy(tif)), np.asarray(image.convert("RGB")), strict=True)


@pytest.mark.parametrize(
    ("photometric", "count", "extras"),
    [("rgb", 3, (1,)), ("rgb", 3, (2, 0)), ("miniswhite", 1, (0,)), ("separated", 4, ()), ("ycbcr", 3, ())],
)
def test_tiff_keeps_meaning_and_extra_samples(tif, photometric, count, extras):
    x = noise((5, 7, count + len(extras)))
    tifffile.imwrite(tif, x, photometric=photometric, extrasamples=extras, planarconfig="contig")
    x[..., [extra == 0 for extra in (0,) * count + extras]] = 0  # all but alpha
    with tifffile.TiffFile(copy(tif, function=zeros)) as after:
        assert (after.pages[0].photometric.name.lower(), after.pages[0].extrasamples) == (photometric, extras)
        assert_array_equal(after.asarray(), x)


def test_colours_look_the_same_after_conversion(tif):
    x = noise((16, 16, 3))
    tifffile.imwrite(tif, x, compression="jpeg")
    assert_array_equal(Image.open(copy(tif)), tifffile.imread(tif))
    tifffile.imwrite(tif, x[..., 0], photometric="miniswhite")
    assert_array_equal(Image.open(copy(tif, ".png")), 255 - x[..., 0])


def test_imagej_hyperstack(tif):
    x = noise((2, 5, 3, 6, 7), "u2")
    metadata = {"axes": "TZCYX", "spacing": 2000, "zunit": "nm", "unit": "um", "finterval": 3, "Info": "é"}
    tifffile.imwrite(tif, x, imagej=True, resolution=(2, 4), metadata=metadata, byteorder=">")
    frames = list(read(tif, LIMIT).frames())
    assert_array_equal([frame.data for frame in frames], np.moveaxis(x, 2, -1))
    assert (frames[0].channel_axis, frames[0].spacing) == (3, (2, 0.25, 0.5))
    with tifffile.TiffFile(tif) as before, tifffile.TiffFile(copy(tif)) as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (2, 4))
        assert_array_equal(after.asarray(), x)


@pytest.mark.parametrize(("axes", "shape"), [("CTZYX", (2, 3, 4, 6, 7)), ("TZCYXS", (3, 4, 2, 6, 7, 3))])
def test_ome_stack(tif, axes, shape):
    x = noise(shape)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 900, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(tif, x, ome=True, metadata={"axes": axes, "Name": "größe", **sizes})
    picture = read(tif, LIMIT)
    assert layout(picture) == [((4, 6, 7, x.size // 504), 3)] * 3
    assert next(picture.frames()).spacing == pytest.approx((0.9, 0.25, 0.5))
    with tifffile.TiffFile(copy(tif)) as after:
        assert (after.series[0].kind, after.series[0].axes) == ("ome", axes)
        assert_array_equal(after.asarray(), x)
        image = ElementTree.fromstring(after.ome_metadata).find("{*}Image")
        assert (image.get("Name"), image.find("{*}Pixels").get("PhysicalSizeZ")) == ("größe", "900")


def test_spacing_needs_every_axis(tif):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 1, "PhysicalSizeY": 2}
    tifffile.imwrite(tif, noise((5, 6, 7)), ome=True, metadata=metadata)
    assert next(read(tif, LIMIT).frames()).spacing is None
    assert next(read(tif, LIMIT, axes="TYX").frames()).spacing == (2, 1)


@pytest.mark.parametrize("metadata", [None, {}])
def test_plain_pages_are_depth(tif, metadata):
    x = noise((3, 6, 4))
    with tifffile.TiffWriter(tif) as writer:
        for page in x:
            writer.write(page, metadata=metadata)
    assert read(tif, LIMIT).axes == "ZYX"
    assert layout(read(tif, LIMIT, axes="tyx")) == [((6, 4), None)] * 3
    with Image.open(copy(tif)) as after:
        assert after.n_frames == 3
        after.seek(2)
        assert_array_equal(after, x[2])


def test_unlabelled_axes(tif):
    tifffile.imwrite(tif, noise((1, 1, 5, 6, 7)))
    assert layout(read(tif, LIMIT)) == [((5, 6, 7), None)]
    assert tifffile.imread(copy(tif)).shape == (1, 1, 5, 6, 7)
    tifffile.imwrite(tif, noise((2, 5, 6, 7)))
    with pytest.raises(ValueError, match="--axes"):
        read(tif, LIMIT)


def test_tiff_tags_are_copied(tif):
    tags = [(315, "s", 0, "me"), (318, 5, 2, (1, 2, 3, 4)), (33550, "d", 3, (1.0, 2.0, 3.0))]
    tifffile.imwrite(tif, noise((5, 6)), byteorder=">", extratags=[(*tag, True) for tag in tags])
    with tifffile.TiffFile(copy(tif)) as after:
        assert [after.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]


def test_axes_override_samples(tif):
    x = noise((4, 6, 7))
    tifffile.imwrite(tif, x, photometric="rgb", planarconfig="separate")
    assert layout(read(tif, LIMIT, axes="CYX")) == [((6, 7, 4), 2)]
    assert layout(read(tif, LIMIT)) == [((6, 7, 3), 2)]
    assert layout(read(tif, LIMIT, axes="ZYX")) == [((4, 6, 7), None)]
    assert_array_equal(tifffile.imread(copy(tif, function=zeros, axes="ZYX")), 0 * x)
    for axes in ("YX", "YYX", "QYX"):
        with pytest.raises(ValueError, match="axes"):
            read(tif, LIMIT, axes=axes)


@pytest.mark.parametrize("second", [(4, 4), (5, 3)])
def test_no_page_is_dropped_silently(tif, second):
    tifffile.imwrite(tif, noise((8, 8)), metadata=None)
    tifffile.imwrite(tif, noise(second), metadata=None, append=True)
    with pytest.raises(ValueError, match="differing size"):
        read(tif, LIMIT)
    tifffile.imwrite(tif, noise((8, 8)), metadata=None)
    tifffile.imwrite(tif, noise(second), metadata=None, append=True, subfiletype=1)
    with pytest.warns(UserWarning, match="thumbnails"):
        assert read(tif, LIMIT).data.shape == (8, 8)


@pytest.mark.parametrize(
    ("shape", "given", "axes"),
    [
        ((9,), None, "X"),
        ((9, 3), None, "YX"),
        ((5, 6, 2), None, "ZYX"),
        ((5, 6, 1), None, "ZYX"),
        ((5, 6, 3), None, "YXC"),
        ((2, 5, 6, 4), None, "ZYXC"),
        ((2, 3, 5, 6), "CTYX", "CTYX"),
        ((6, 5, 3), "XYZ", "XYZ"),
        ((6, 3), "XC", "XC"),
    ],
)
@pytest.mark.parametrize("suffix", [".npy", ".tif"])
def test_npy_axes(tmp_path, shape, given, axes, suffix):
    path, x = tmp_path / "a.npy", np.asfortranarray(noise(shape, ">f4"))
    np.save(path, x)
    assert read(path, LIMIT, axes=given).axes == axes
    out = copy(path, suffix, axes=given)
    assert_array_equal(np.load(out) if suffix == ".npy" else tifffile.imread(out), x)
    assert suffix == ".npy" or read(out, LIMIT).axes == axes


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}]), "pickled"),
        (np.ones(3, complex), "real numbers"),
        (np.array(["a"]), "real numbers"),
        (np.ones((0, 3)), "shape"),
        (np.ones(()), "shape"),
        (np.ones((2, 2, 2, 2)), "--axes"),
    ],
)
def test_npy_refusals(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a.npy", LIMIT)


def test_other_refusals(png, tif):
    first, second = (Image.fromarray(page) for page in noise((2, 5, 6)))
    first.save(png, save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="APNG"):
        read(png, LIMIT)
    tifffile.imwrite(tif, noise((5, 6, 3)), photometric="cielab")
    with pytest.raises(ValueError, match="CIELAB"):
        read(tif, LIMIT)
    tifffile.imwrite(tif, np.ones((5, 6), complex))
    with pytest.raises(ValueError, match="real numbers"):
        read(tif, LIMIT)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i4", "i8", "u8", ">i8"])
@pytest.mark.parametrize("precision", ["f4", "f8"])
def test_results_are_rounded_and_clipped(dtype, precision):
    result = np.array([-1e30, 1.4, 1.6, 2.0**64, np.inf], precision)
    found = Picture.of(np.zeros(5, dtype)).map_frames(lambda frame: result).data
    limits = np.iinfo(dtype)
    assert (found.dtype, found.tolist()) == (dtype, [limits.min, 1, 2, limits.max, limits.max])


def test_results_that_do_not_fit():
    assert Picture.of(np.zeros(1, "f2")).map_frames(lambda frame: np.array([1e6])).data == 65504
    with pytest.raises(ValueError, match="NaN"):
        Picture.of(noise(1)).map_frames(lambda frame: np.array([np.nan]))
    with pytest.raises(ValueError, match="shape"):
        Picture.of(noise((2, 3))).map_frames(lambda frame: frame.data.T)


RGBA = Picture(noise((5, 6, 4)), "YXS", "rgb", (Extra.ALPHA,))


@pytest.mark.parametrize(
    ("picture", "suffix", "cause"),
    [
        (Picture.of(noise((5, 6), "u2")), ".jpg", "uint16"),
        (Picture.of(noise((5, 6), "f4")), ".png", "float32"),
        (Picture.of(noise((5, 6, 7))), ".png", "ZYX"),
        (Picture(noise((3, 5, 6)), "CYX"), ".png", "CYX"),
        (RGBA, ".jpg", "alpha"),
        (replace(RGBA, extras=(Extra.ASSOCIATED_ALPHA,)), ".png", "associated"),
        (replace(RGBA, photometric="cmyk", extras=()), ".png", "CMYK"),
        (RGBA, ".gif", "suffix"),
    ],
)
def test_a_lossy_conversion_is_refused(tmp_path, picture, suffix, cause):
    with pytest.raises(ValueError, match=cause):
        check_writable(picture, suffix)
    with pytest.raises(ValueError, match=cause):
        write(tmp_path / "a", picture, suffix)
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy"])
def test_the_limit_is_ours_alone(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    write(tmp_path / "a", Picture.of(noise((20, 30, 3))), suffix)
    assert read(tmp_path / "a", 1800).data.shape == (20, 30, 3)
    with pytest.raises(ValueError, match="1,800 bytes"):
        read(tmp_path / "a", 1799)


def test_a_huge_claim_is_refused_from_the_header(png, tif):
    small = imagecodecs.png_encode(noise((2, 2)))
    header = b"IHDR" + struct.pack(">II", 10**6, 10**6) + small[24:29]
    png.write_bytes(small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:])
    tifffile.imwrite(tif, noise((2, 5, 6)), ome=True, metadata={"axes": "ZYX"})
    tifffile.tiffcomment(tif, tifffile.tiffcomment(tif).replace('SizeZ="2"', f'SizeZ="{10**12}"').encode())
    for path in (png, tif):
        with pytest.raises(ValueError, match="--max-size"):
            read(path, LIMIT)


def encoded(kind):
    file, x = io.BytesIO(), noise((5, 12, 13))
    if kind in ("png", "jpeg"):
        Image.fromarray(x[0]).save(file, kind)
    elif kind == "npy":
        np.save(file, x)
    elif kind == "pages":
        tifffile.imwrite(file, x, compression="lzw", metadata=None)
    else:
        tifffile.imwrite(file, x, metadata={"axes": "ZYX"}, **{kind: True})
    return file.getvalue()


@pytest.mark.parametrize("kind", ["png", "jpeg", "npy", "pages", "imagej", "ome", "shaped"])
def test_a_truncated_file_never_passes_for_a_smaller_one(tmp_path, caplog, kind):
    path, whole, causes = tmp_path / "a", encoded(kind), []
    path.write_bytes(whole)
    expected = read(path, LIMIT).data
    for length in range(0, len(whole), 13):
        path.write_bytes(whole[:length])
        try:
            assert_array_equal(read(path, LIMIT).data, expected)
        except ValueError as error:
            causes.append(str(error))
    assert causes
    assert all(cause and "\n" not in cause for cause in causes)
    assert not caplog.records


def test_the_libraries_stay_quiet(tif):
    tifffile.imwrite(tif, noise((5, 6)), extratags=[(274, "H", 1, 99, False)])
    run = run_python(f"from pocs_fast.io._formats import read; print(read({str(tif)!r}, 99).orientation)")
    assert (run.stdout, run.stderr) == ("1\n", "")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_a_write_that_is_cut_short_raises(tmp_path):
    run = run_python(f"""
        import os, resource, numpy as np
        from pocs_fast.io._formats import write
        from pocs_fast.io._picture import Picture, TiffStyle
        path, hard = {str(tmp_path / "a")!r}, resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        picture = Picture(np.arange(900).astype("u1").reshape(30, 30), "YX", tiff=TiffStyle(compression=1))
        for suffix in (".png", ".jpg", ".tif", ".npy"):
            write(path, picture, suffix)
            resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path) - 1, hard))
            try:
                write(path, picture, suffix)
            except OSError:
                print(suffix)
            resource.setrlimit(resource.RLIMIT_FSIZE, (hard, hard))
    """)
    assert run.stdout.split() == [".png", ".jpg", ".tif", ".npy"], run.stderr


@needs_data
def test_pngsuite(tmp_path, capfd, caplog):
    paths = sorted((folder("formats") / "pngsuite").glob("*.png"))
    assert paths
    for path in paths:
        write(tmp_path / "a", read(path, LIMIT).map_frames(lambda frame: frame.data.astype("f4")), ".png")
        source, result = path.read_bytes(), (tmp_path / "a").read_bytes()
        assert result[24] == max(source[24], 8), path.name  # the bit depth
        with Image.open(path) as before, Image.open(tmp_path / "a") as after:
            for key in ("gamma", "chromaticity", "dpi", "aspect", "exif"):
                if key != "dpi" or "exif" not in before.info:  # a dpi in EXIF gets a chunk as well
                    assert after.info.get(key) == before.info.get(key), path.name
            if before.mode == "P" or "transparency" not in before.info:
                assert_array_equal(after, before.convert(after.mode), path.name)
            else:
                assert after.mode.endswith("A"), path.name
    assert not caplog.records
    assert capfd.readouterr().err == ""


@needs_data
def test_example_tiffs(tmp_path):
    paths = sorted((folder("formats") / "tiff").glob("*.tif"))
    assert paths
    for path in paths:
        if path.name == "shapes_multi_size.tif":
            with pytest.raises(ValueError, match="differing size"):
                read(path, LIMIT)
            continue
        write(tmp_path / "a", read(path, LIMIT).map_frames(lambda frame: frame.data.astype("f4")), ".tif")
        with tifffile.TiffFile(path) as before, tifffile.TiffFile(tmp_path / "a") as after:
            old, new = before.series[0], after.series[0]
            if old.dtype == bool or old.keyframe.photometric == 3:
                expected = np.asarray(Image.open(path).convert("L" if old.dtype == bool else "RGB"))
                if new.dtype == np.uint16:  # a colour map of 16 bits, of which Pillow keeps 8
                    assert_array_equal(new.asarray() >> 8, expected)
                    continue
            else:
                expected = old.asarray()
                assert (new.axes, new.keyframe.bitspersample) == (old.axes, old.keyframe.bitspersample)
            assert_array_equal(new.asarray(), expected, path.name, strict=True)
            assert (after.is_ome, after.imagej_metadata) == (before.is_ome, before.imagej_metadata)
