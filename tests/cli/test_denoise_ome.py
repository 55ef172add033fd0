"""Stores that ome-zarr writes, read back by ome-zarr."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from ome_zarr import writer
from ome_zarr.format import FormatV04, FormatV05
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import pocs_fast as pf
from tests.cli.support import noisy, report

FORMATS = {"0.4": FormatV04(), "0.5": FormatV05()}
SCALE = {"t": 9.0, "c": 1.0, "z": 2.0, "y": 1.0, "x": 1.0}
SERIES = noisy((2, 2, 6, 24, 24), dtype=np.uint16)
# From OMEZarrMultiscale.to_ome_zarr of ome-zarr 0.21, which needs Python 3.12, for SERIES and SCALE.
RECORDED = Path(__file__).with_name("ome_zarr_0.6.json")


def group(path, version, **attributes):
    if version == "0.5" and attributes:
        attributes = {"ome": {"version": version, **attributes}}
    return zarr.create_group(str(path), zarr_format=FORMATS[version].zarr_format, attributes=attributes)


def image(path, version, x=SERIES):
    axes = "tczyx"[-x.ndim :]
    scale = {axis: SCALE[axis] for axis in axes}
    writer.write_image(x, group(path, version), [2], fmt=FORMATS[version], axes=axes, scale=scale)


def levels(path):
    return [np.asarray(level) for level in next(Reader(parse_url(str(path)))()).data]


def expected(x, **options):
    return np.rint(pf.denoise(x, method="hyperplanes", **options))


def check_series(before, after):
    for x, found, spacing in zip(before, after, [(2, 1, 1), (2, 2, 2)], strict=True):
        assert_array_equal(found, [expected(one, channel_axis=0, spacing=spacing) for one in x])


def check_plane(path, x):
    assert_array_equal(levels(path)[0], expected(x, spacing=(1, 1)))


@pytest.mark.parametrize("version", FORMATS)
def test_an_image_and_its_labels(denoise, version):
    image("a.zarr", version)
    cells = (SERIES > 120).astype(np.uint8)
    root = zarr.open_group("a.zarr")
    writer.write_labels(cells, root, "cells", scale_factors=[2], fmt=FORMATS[version], axes="tczyx")
    denoise("a.zarr", "-o", "b.zarr", "--report", "r.jsonl")
    check_series(levels("a.zarr"), levels("b.zarr"))
    assert_array_equal(zarr.open("b.zarr/labels/cells/s0")[:], cells)
    # The lower level has only 6×12×12 samples, so its smoothing may be held back.
    said = [text for text in report()[0]["warnings"] if not text.startswith("what would be removed")]
    assert said == ["labels is copied unchanged"]
    assert "labels" in denoise("a.zarr/labels/cells", "-o", "c.zarr", code=1)


def test_version_06(denoise):
    image("a.zarr", "0.5")
    Path("a.zarr/zarr.json").write_bytes(RECORDED.read_bytes())
    denoise("a.zarr", "-o", "b.zarr")
    check_series(*([zarr.open(f"{name}.zarr/s{i}")[:] for i in range(2)] for name in "ab"))
    assert Path("b.zarr/zarr.json").read_bytes() == RECORDED.read_bytes()
    read = pf.io.read("b.zarr")
    assert (read.axes, read.spacing) == ("TCZYX", (2, 1, 1))


def test_a_level_by_itself_has_its_images_axes(denoise):
    image("a.zarr", "0.4")
    denoise("a.zarr/s0", "-o", "b.zarr")
    assert_array_equal(zarr.open("b.zarr")[0], expected(SERIES[0], channel_axis=0, spacing=(2, 1, 1)))


@pytest.mark.parametrize(("version", "file"), [("0.4", ".zattrs"), ("0.5", "zarr.json")])
def test_an_unknown_version_is_refused(denoise, version, file):
    image("a.zarr", version, noisy())
    path = Path("a.zarr", file)
    path.write_text(path.read_text().replace(json.dumps(version), '"0.9"'))
    for name in ("a.zarr", "a.zarr/s0"):
        assert "version 0.9 is not known" in denoise(name, "-o", "b.zarr", "--axes", "YX", code=1)
    assert os.listdir() == ["a.zarr"]


def converted(name, version, planes, layout=3):
    """A store as the OME-Zarr specification says that bioformats2raw, a Java program, lays it out."""
    group(name, version, **{"bioformats2raw.layout": layout})
    group(f"{name}/OME", version, series=[str(i) for i in range(len(planes))])
    Path(name, "OME/METADATA.ome.xml").write_text("<OME/>")
    for i, x in enumerate(planes):
        image(f"{name}/{i}", version, x)


@pytest.mark.parametrize("version", FORMATS)
def test_two_stores_from_bioformats2raw(denoise, version):
    a, b, c = (noisy(seed=seed, dtype=np.uint16) for seed in range(3))
    converted("a.zarr", version, [a, b])
    converted("b.zarr", version, [c])
    assert "warning" not in denoise("a.zarr", "b.zarr", "-o", "whole")
    denoise("a.zarr/0", "b.zarr/0", "-o", "parts")
    for path, x in {"a.zarr/0": a, "a.zarr/1": b, "b.zarr/0": c}.items():
        check_plane(f"whole/{path}", x)
    check_plane("parts/a.zarr/0", a)
    check_plane("parts/b.zarr/0", c)
    assert Path("whole/a.zarr/OME/METADATA.ome.xml").read_text() == "<OME/>"


def test_an_unknown_layout_is_refused(denoise):
    converted("a.zarr", "0.4", [noisy()], layout=4)
    assert "layout 4 is not known" in denoise("a.zarr", "-o", "b.zarr", code=1)


def test_a_plate(denoise):
    x, form = noisy(dtype=np.uint16), FORMATS["0.5"]
    writer.write_plate_metadata(group("a.zarr", "0.5"), ["A"], ["1"], ["A/1"], fmt=form)
    group("a.zarr/A", "0.5")
    writer.write_well_metadata(group("a.zarr/A/1", "0.5"), ["0"], fmt=form)
    image("a.zarr/A/1/0", "0.5", x)
    assert "warning" not in denoise("a.zarr", "-o", "b.zarr")
    check_plane("b.zarr/A/1/0", x)
