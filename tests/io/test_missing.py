"""A valid result is never stored as a value that marks a missing sample."""

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import pocs_fast as pf
from pocs_fast._core.arrays import storable
from pocs_fast.io._missing import move_off_nodata


def stored(exact, dtype, nodata, bits=None):
    exact = np.array(exact)
    result = storable(exact, np.dtype(dtype), bits).astype(dtype)
    move_off_nodata(result, exact, nodata, bits)
    return result


@pytest.mark.parametrize("nodata", [(), (7,), (0,), (15,), (5, 6), (7, 5, 6), (5, 7), (0, 1, 15), (2.5, 99)])
def test_integers_take_the_nearest_free_value(nodata):
    exact = np.arange(-2, 18, 0.1) + 0.01
    free = np.setdiff1d(np.arange(16), nodata)
    assert_array_equal(stored(exact, "u1", nodata, bits=4), free[np.abs(exact[:, None] - free).argmin(1)])


def test_a_tie_goes_up_and_large_integers_are_exact():
    assert stored([7.0], "i2", [7]).tolist() == [8]
    assert stored([2**62 + 1], "i8", [2**62 + 1]).tolist() == [2**62 + 2]


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("nodata", [-9999.0, 0.0, float(np.finfo("f4").max), float(np.finfo("f4").min)])
def test_floats_end_beyond_gdals_tolerance(dtype, nodata):
    result = stored([nodata, nodata * (1 - 1e-7), 5.0], dtype, [nodata, np.nan]).real.astype(float)
    distance = np.abs(result[:2] - nodata)
    assert (distance > 4 * float(np.finfo("f4").eps) * abs(nodata)).all()
    assert (distance < 2e-6 * abs(nodata) + 1e-30).all()
    assert result[2] == 5


def test_no_free_value_is_refused():
    with pytest.raises(ValueError, match="no value of uint8"):
        stored([1.0], "u1", range(256))


def test_a_file_and_a_store_give_the_same_answer(tmp_path):
    data, exact = np.int16([[5, 1, 1, 1]] * 2), [[0, 4.8, 5.2, 6.2]] * 2
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(42113, "s", 0, "5", True)])
    zarr.create_array(tmp_path / "a.zarr", data=data, attributes={"nodata": 5})
    zarr.create_array(tmp_path / "two.zarr", data=data, attributes={"missing_value": [5, 6]})
    for name, expected in (("a.tif", [5, 4, 6, 6]), ("a.zarr", [5, 4, 6, 6]), ("two.zarr", [5, 4, 4, 7])):
        pf.io.write(tmp_path / f"new-{name}", pf.io.read(tmp_path / name).with_data(exact))
        assert pf.io.read(tmp_path / f"new-{name}").data[0].tolist() == expected
