"""Stores that xarray writes, read back by xarray."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import pocs_fast as pf
from tests.cli.support import noisy, report

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

CLEAN = noisy(sigma=0)
PACKED = {"dtype": "int16", "_FillValue": -9999, "scale_factor": 0.01, "add_offset": 100.0}


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


def holed(seed=0):
    x = noisy(seed=seed)
    x[:6, :9] = x[20, 30] = np.nan
    return x


def save(version, x, encoding, dims=("y", "x"), **attributes):
    dataset = xr.Dataset({"v": (dims, x, attributes)})
    dataset.to_zarr("a.zarr", zarr_format=version, encoding={"v": encoding})


def load(name):
    return xr.open_zarr(name, chunks=None).load()


def check(found, x):
    assert_array_equal(np.isnan(found), np.isnan(x))
    assert np.sqrt(np.nanmean((found - CLEAN) ** 2)) < 5


@pytest.mark.parametrize(
    "encoding",
    [
        PACKED,
        {"_FillValue": -9999.0},
        {"_FillValue": float(np.finfo(np.float32).min)},
        {"_FillValue": None, "missing_value": -1.0},
        {},
    ],
    ids=["packed", "float", "least", "missing_value", "nan"],
)
def test_missing_samples_stay_missing(denoise, version, encoding):
    save(version, holed(), {**encoding, "chunks": (16, 16)})
    assert "warning" not in denoise("a.zarr", "-o", "b.zarr")
    check(load("b.zarr").v.values, holed())
    denoise("a.zarr/v", "-o", "v.zarr")
    assert_array_equal(zarr.open("v.zarr")[:], zarr.open("b.zarr/v")[:])


def test_no_result_is_rounded_onto_the_fill(denoise, version):
    x = np.where(np.random.default_rng(0).random((32, 40)) < 0.5, -3.0, 3.0)
    save(version, x, {"dtype": "int16", "_FillValue": 0})
    denoise("a.zarr", "-o", "b.zarr", "--sigma", 5)
    found = load("b.zarr").v.values
    assert not np.isnan(found).any()
    assert np.median(abs(found)) == 1


@pytest.mark.parametrize("axis", ["time", "band"])
@pytest.mark.parametrize("flags", [(), ("--save-plan", "p.json", "--plot", "p.png")], ids=["alone", "plan"])
def test_a_frame_or_band_that_is_all_missing(denoise, axis, flags):
    x = np.stack([np.full_like(CLEAN, np.nan), holed(), holed(1)])
    save(3, x, PACKED, (axis, "y", "x"))
    denoise("a.zarr", "-o", "b.zarr", *flags)
    check(load("b.zarr").v.values, x)


def test_each_data_variable_is_done(denoise, version):
    dims, series = ("when", "row", "column"), np.stack([holed(), holed(1)])
    dataset = xr.Dataset(
        {
            "heat": (dims, series, {"units": "K", "ancillary_variables": "error"}),
            "error": (dims, series),
            "height": (dims[1:], holed(2)),
            "land": (dims[1:], noisy() > 120),
            "cover": (dims[1:], noisy(dtype=np.uint8), {"flag_values": [1, 2]}),
            "total": ("when", [1.0, 2.0]),
        },
        {
            "when": np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]"),
            "row": ("row", noisy((32,)), {"units": "degrees_north"}),
            "column": ("column", noisy((40,)), {"axis": "X"}),
            "area": (dims[1:], noisy()),
        },
        {"title": "é"},
    )
    dataset.to_zarr("a.zarr", zarr_format=version, encoding={"heat": PACKED})
    denoise("a.zarr", "-o", "b.zarr", "--report", "r.jsonl")
    before, after = load("a.zarr"), load("b.zarr")
    check(after.heat.values, series)
    check(after.height.values, holed(2))
    xr.testing.assert_identical(*(one.drop_vars(["heat", "height"]) for one in (before, after)))
    left = [text.partition(" is copied unchanged: ")[0] for text in report()[0]["warnings"]]
    assert left == ["cover", "error", "land", "total"]
    assert "differ in units" in denoise("a.zarr", "-o", "c.zarr", "--sigma", 10)


def test_a_variable_that_the_plan_does_not_fit_is_named(denoise):
    xr.Dataset({"a": (("y", "x"), noisy()), "b": ("x", noisy((40,)))}).to_zarr("a.zarr")
    assert "the plan does not fit b" in denoise("a.zarr", "-o", "b.zarr", "--save-plan", "p.json", code=1)
    assert not Path("b.zarr").exists()


def test_a_tree_of_datasets(denoise, version):
    leaf = xr.Dataset({"v": (("y", "x"), holed())})
    xr.DataTree.from_dict({"a": leaf, "b/c": leaf}).to_zarr("a.zarr", zarr_format=version)
    assert "warning" not in denoise("a.zarr", "-o", "b.zarr")
    with xr.open_datatree("b.zarr", engine="zarr") as tree:
        for path in ("a/v", "b/c/v"):
            check(tree[path].values, holed())


def test_an_unknown_axis_needs_the_users_word(denoise):
    x = np.stack([holed(), holed(1)])
    save(3, x, {}, ("member", "y", "x"), valid_min=0)
    assert "'member'" in denoise("a.zarr", "-o", "b.zarr", code=1)
    assert "valid_min" in denoise("a.zarr", "-o", "b.zarr", "--axes", "TYX")
    check(load("b.zarr").v.values, x)


def test_a_fill_value_that_nothing_declares_missing_gets_a_warning(denoise):
    zarr.create_array("a.zarr", data=noisy(), fill_value=-9999)
    assert "fill_value -9999.0 counts as data" in denoise("a.zarr", "-o", "b.zarr")


def test_an_unknown_convention_is_refused(denoise):
    save(3, holed(), {}, zarr_conventions=[{"name": "sparse"}])
    assert "'sparse' is not known" in denoise("a.zarr", "-o", "b.zarr", code=1)
    assert os.listdir() == ["a.zarr"]


def test_a_script_sees_the_fill_as_the_mask(denoise, version):
    save(version, holed(), PACKED)
    image = pf.io.read("a.zarr")
    assert_array_equal(image.mask, ~np.isnan(holed()))
    pf.io.write("b.zarr", image.with_data(pf.denoise(image.data, mask=image.mask)))
    check(load("b.zarr").v.values, holed())
    with pytest.warns(UserWarning, match="scale_factor 0.01.*-9999 means a missing sample"):
        pf.io.write("b.npy", image)
    assert Path("b.npy").exists()


def test_a_script_stores_no_result_as_any_of_several_fills(denoise):
    zarr.create_array("a.zarr", data=np.int16([5, 6, 9, 9, 9]), attributes={"missing_value": [5, 6]})
    image = pf.io.read("a.zarr")
    pf.io.write("b.zarr", image.with_data([0, 0, 4.9, 5.2, 6]))
    assert_array_equal(zarr.open("b.zarr")[:], [5, 6, 4, 4, 7])  # 5.2 is nearer to 4 than to 7
