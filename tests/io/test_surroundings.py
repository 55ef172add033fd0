"""File systems without locks, old libraries, and other libraries' arrays with missing samples."""

import errno
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_array_equal

import pocs_fast as pf
from pocs_fast._core import atomic, extras
from pocs_fast.io import _tiff

ROOT = Path(__file__).parents[2]
X = np.random.default_rng(0).normal(100 + 50 * np.tri(40, 48), 10)
GAPS = np.random.default_rng(1).random(X.shape) < 0.1


@pytest.mark.parametrize("number", [524, errno.ENOTSUP, errno.EINVAL, errno.EIO, errno.EACCES, errno.ENOLCK])
def test_any_failure_to_lock_means_that_there_are_no_locks(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    plan = pf.calibrate(X)
    for _ in range(2):
        plan.save(tmp_path / "plan.json")
        with atomic.resumable(tmp_path / "store", pytest.fail) as workspace:
            (workspace / "result").mkdir()
            atomic.publish(workspace / "result", tmp_path / "store", workspace)
    assert sorted(os.listdir(tmp_path)) == ["plan.json", "store"]
    assert_array_equal(pf.Plan.load(tmp_path / "plan.json").apply(X), plan.apply(X))


@pytest.mark.parametrize(
    ("module", "version", "extra", "floor"),
    [("zarr", "2.18.7", "dask", "3.1.3"), ("tifffile", "2023.7.10", "cli", "2024.8.30")],
)
def test_an_old_library_is_named(tmp_path, monkeypatch, module, version, extra, floor):
    message = f"needs {module} {floor} or later, but {version} is installed"
    monkeypatch.setattr(__import__(module), "__version__", version)
    with pytest.raises(ImportError, match=message):
        extras.require(extra)
    (record := tmp_path / f"{module}-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: {module}\nVersion: {version}\n")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import pocs_fast._core.extras as e; "
    run = subprocess.run([sys.executable, "-c", f"{code}e.require({extra!r})"], capture_output=True, cwd=ROOT)
    assert message in run.stderr.decode()


@pytest.mark.parametrize("version", ["2024.8.30", "2024.12.12", "2025.1.1.dev0", "0+unknown", "main"])
def test_a_recent_or_unnumbered_library_passes(monkeypatch, version):
    monkeypatch.setattr(tifffile, "__version__", version)
    extras.require("cli")


def test_the_floors_are_those_that_pip_installs():
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for extra in extras._NEEDS.keys() & groups.keys():
        declared = {tuple(re.sub(r"\[.*\]", "", one).split(">=")) for one in groups[extra]}
        assert declared == {extras._FLOORS[module] for module in extras._NEEDS[extra]}


def test_libraries_that_cannot_pack_write_whole_samples(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", X.astype("u2"), bitspersample=12)
    monkeypatch.setattr(_tiff, "_can_pack", lambda: False)
    with pytest.warns(UserWarning, match="packing in 12 bits"):
        pf.io.write(tmp_path / "b.tif", pf.io.read(tmp_path / "a.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), X.astype("u2"), strict=True)


def check_like(x, plain):
    assert_array_equal(pf.denoise(x), pf.denoise(plain), strict=True)
    assert pf.estimate_noise(x) == pf.estimate_noise(plain)
    assert_array_equal(pf.calibrate(x).apply(x), pf.calibrate(plain).apply(plain))
    assert_array_equal(next(pf.denoise_batch([x])), pf.denoise(plain))
    psf = np.ones((3,) * plain.ndim)
    assert_array_equal(pf.deconvolve(x, psf), pf.deconvolve(plain, psf))


@pytest.mark.parametrize(("dtype", "scale"), [("f4", None), ("i2", None), ("i2", 0.5)])
def test_a_netcdf_variable_keeps_its_mask(tmp_path, dtype, scale):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 40), file.createDimension("x", 48)
        variable = file.createVariable("v", dtype, ("y", "x"), fill_value=-9999)
        if scale:
            variable.scale_factor = scale
        variable[:] = np.ma.array(X, mask=GAPS)
        assert_array_equal(variable[:].mask, GAPS)
        check_like(variable, variable[:])


def test_a_dask_array_keeps_its_mask():
    filled = np.where(GAPS, -9999, X)
    check_like(da.ma.masked_equal(da.from_array(filled, chunks=16), -9999), np.ma.array(filled, mask=GAPS))
    check_like(da.from_array(X, chunks=16), X)


@pytest.mark.parametrize("dtype", ["Float64", "Float32", "Int64", "UInt8"])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["frame", "series", "array"])
def test_gaps_in_pandas_data_are_missing_samples(dtype, gaps, kind):
    values = X.round().astype(dtype.lower())
    table = pd.DataFrame(values, dtype=dtype).mask(GAPS & gaps)
    plain = np.ma.array(values, mask=GAPS) if gaps else values
    if kind != "frame":
        table, plain = table[20] if kind == "series" else table[20].array, plain[:, 20]
    check_like(table, plain)


def test_pandas_columns_may_differ_in_dtype():
    table = pd.DataFrame(X.round()).astype({0: "Int64", 1: "Float32", 2: "int16"})
    table.iloc[3, 0] = pd.NA
    check_like(table, np.ma.array(X.round(), mask=table.isna().to_numpy()))
    with pytest.raises(TypeError, match="must hold numbers"):
        pf.denoise(table.assign(name="a"))
