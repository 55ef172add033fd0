"""What xarray and the CF conventions say of an array: its axes, its role and its missing values."""

import base64
import contextlib
import math
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._core.types import Array
from ._guard import Refusal

#: The attributes without which the stored numbers mean something else.
MEANING = ("scale_factor", "add_offset", "units")
#: The attributes that declare a range, outside which a sample is missing.
RANGES = ("valid_range", "valid_min", "valid_max")

_MISSING = ("_FillValue", "missing_value", "nodata")
# The attributes that name the variables which say where samples lie.
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_NAMES = {
    "T": ("t", "time"),
    "C": ("c", "channel", "band"),
    "Z": ("z", "depth", "height", "altitude", "air_pressure"),
    "Y": ("y", "lat", "latitude", "grid_latitude", "projection_y_coordinate"),
    "X": ("x", "lon", "longitude", "grid_longitude", "projection_x_coordinate"),
}
_BY_NAME = {name: letter for letter, names in _NAMES.items() for name in names}
_BY_UNIT = {"degrees_north": "Y", "degree_north": "Y", "degrees_east": "X", "degree_east": "X"}
# To CF, a unit of pressure is enough to make an axis vertical.
_BY_UNIT |= dict.fromkeys(
    ("Pa", "hPa", "kPa", "pascal", "hectopascal", "bar", "dbar", "decibar", "mbar", "mb", "millibar", "atm"),
    "Z",
)


def letter(name: str, coordinate: Mapping[str, Any]) -> str | None:
    """What an axis is, from the attributes of its coordinate variable or else from its name."""
    units = str(coordinate.get("units", ""))
    if coordinate.get("axis") in ("T", "Z", "Y", "X"):
        return str(coordinate["axis"])
    if " since " in units:
        return "T"
    if "positive" in coordinate:
        return "Z"
    return (
        _BY_UNIT.get(units.removesuffix("s"))
        or _BY_NAME.get(str(coordinate.get("standard_name")))
        or _BY_NAME.get(name.lower())
    )


def coordinates(
    attributes: Mapping[str, Any], arrays: Mapping[str, Any], dimensions: Iterable[str]
) -> set[str]:
    """The arrays of a group with these attributes that are not data variables."""
    names = set(dimensions)
    for owner in (attributes, *(array.attrs for array in arrays.values())):
        for key in _REFERENCES:
            names.update(
                word.removesuffix(":") for word in str(owner.get(key, "")).split() if _names(key, word)
            )
    return names & set(arrays)


def _names(key: str, word: str) -> bool:
    """Whether a word of an attribute is a variable. In "area: cell_area" the first is a term."""
    return key == "grid_mapping" or not word.endswith(":")


def ancillaries(arrays: Mapping[str, Any]) -> set[str]:
    """The arrays that hold the uncertainty or quality of another."""
    return {
        name for array in arrays.values() for name in str(array.attrs.get("ancillary_variables", "")).split()
    }


def unfit(array: Any) -> str | None:
    """Why averages of an array's stored numbers would mean nothing, if that is so."""
    attributes, dtype = array.attrs, np.dtype(array.dtype)
    if dtype.kind not in "uif":
        return f"the samples must be integers or floats, not {dtype}"
    if not array.shape or 0 in array.shape:
        return f"an array of shape {array.shape} is not a signal or a picture"
    flagged = str(attributes.get("standard_name")).endswith(("_flag", "_binary_mask"))
    if (
        flagged
        or "flag_values" in attributes
        or "flag_masks" in attributes
        or attributes.get("dtype") == "bool"
    ):
        return "it holds flags"
    if " since " in str(attributes.get("units", "")):
        return "it holds dates"
    if (str(attributes.get("_Unsigned")).lower(), dtype.kind) in (("true", "i"), ("false", "u")):
        return f"its _Unsigned attribute says that its numbers are not the {dtype} they are stored as"
    return None


def missing(array: Any, fills: Iterable[float]) -> tuple[float, ...]:
    """The finite values that mark a missing sample, as its dtype holds them. `fills` are among them."""
    declared = list(fills)
    for key in _MISSING:
        entry = array.attrs.get(key)
        declared += [
            _number(key, one) for one in (entry if isinstance(entry, list) else [entry]) if one is not None
        ]
    dtype = np.dtype(array.dtype)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            held = [float(dtype.type(value)) for value in declared]
        return tuple(sorted({value for value in held if math.isfinite(value)}))
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    return tuple(sorted({int(value) for value in declared if low <= value <= high and value == int(value)}))


def converted(value: Any, dtype: np.dtype[Any], what: str) -> Array:
    """A value that marks missing samples, in another dtype."""
    with np.errstate(invalid="ignore", over="ignore"):
        new = np.asarray(value).astype(dtype)
    if not np.allclose(new, value, rtol=1e-6 * (dtype.kind == "f"), atol=0, equal_nan=True):
        raise Refusal(f"{dtype.name} cannot hold {what}, {value}; choose another --dtype")
    return new


def fill_attribute(value: Any, dtype: np.dtype[Any]) -> Any:
    """The attribute _FillValue of Zarr's format 3 for another dtype, as xarray writes it."""
    number = converted(_number("_FillValue", value), dtype, "its _FillValue").item()
    return base64.b64encode(struct.pack("<d", number)).decode() if dtype.kind == "f" else number


def _number(key: str, value: Any) -> float:
    if isinstance(value, int | float):
        return value
    with contextlib.suppress(ValueError, TypeError):
        return float(value)
    # In format 3 xarray writes a float as its eight bytes, in base 64.
    with contextlib.suppress(ValueError, TypeError, struct.error):
        return float(struct.unpack("<d", base64.b64decode(value, validate=True))[0])
    raise ValueError(f"its {key} {value!r} is not a number")
