"""Checks for the fields of stored records, and arrays as the plain data of a JSON file."""

import base64
import binascii
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from . import checks
from .arrays import numeric
from .types import Array

#: Takes a field's name and value. Returns the value in its proper type, or raises an error with the name.
Check: TypeAlias = Callable[[str, Any], Any]

# A larger float32 array, such as a noise map, is written as bytes: digits would take five times the room.
_MOST_DIGITS = 4096


def plain(value: Array) -> Any:
    """An array as lists of numbers, or as encoded bytes if it is large and in single precision."""
    if value.dtype != np.float32 or value.size <= _MOST_DIGITS:
        return value.tolist()
    return {"shape": list(value.shape), "float32": base64.b64encode(value.astype("<f4").tobytes()).decode()}


def numbers(
    name: str, value: Any, shape: Sequence[int | None] | None = None, least: float | None = None
) -> Array:
    """What `plain` wrote, as finite doubles. None in `shape` stands for any length."""
    if isinstance(value, dict):
        value = _unpacked(name, value)
    empty = (
        value.size == 0 if isinstance(value, np.ndarray) else isinstance(value, list | tuple) and not value
    )
    array = (
        np.empty([0, *(n or 0 for n in (shape or ())[1:])])
        if empty
        else numeric(name, value).astype(np.float64)
    )
    if shape is not None and (
        array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise ValueError(f"{name} has shape {array.shape}; it must be ({wanted})")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    if least is not None and (array < least).any():
        raise ValueError(f"{name} must be {least:g} or more, not {array.min():g}")
    return array


def _unpacked(name: str, fields: dict[str, Any]) -> Array:
    shape = checks.shape(name, fields["shape"])
    try:
        data = base64.b64decode(fields["float32"], validate=True)
    except binascii.Error as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    if len(data) != 4 * math.prod(shape):
        raise ValueError(f"{name} has {len(data)} bytes, which do not fill its shape {shape}")
    return np.frombuffer(data, "<f4").reshape(shape)


def array(shape: Sequence[int | None] | None = None, least: float | None = None) -> Check:
    """The check of an array, as `numbers` makes it."""
    return lambda name, value: numbers(name, value, shape, least)


def at_most(limit: float, check: Check = checks.non_negative) -> Check:
    """Another check, and an upper limit."""

    def checked(name: str, value: Any) -> Any:
        if (number := check(name, value)) > limit:
            raise ValueError(f"{name} must be at most {limit:g}")
        return number

    return checked


def optional(check: Check) -> Check:
    """Another check, which None also passes."""
    return lambda name, value: None if value is None else check(name, value)


def each(check: Check, *lengths: int) -> Check:
    """The check of a sequence, which gives a tuple. If any `lengths` are given, it must have one of them."""

    def checked(name: str, values: Any) -> tuple[Any, ...]:
        if not isinstance(values, tuple | list | np.ndarray):
            raise TypeError(f"{name} must be a tuple, not {values!r}")
        if lengths and len(values) not in lengths:
            wanted = " or ".join(map(str, dict.fromkeys(lengths)))
            raise ValueError(f"{name} has {len(values)} entries; it must have {wanted}")
        return tuple(check(name, value) for value in values)

    return checked


def record(kind: Any, **table: Check) -> Check:
    """The check of a named tuple, whose fields are stored by name or in order."""

    def checked(name: str, values: Any) -> Any:
        if not isinstance(values, Mapping):
            values = dict(zip(table, each(lambda _, value: value, len(table))(name, values), strict=True))
        return kind(**{key: check(key, values[key]) for key, check in table.items()})

    return checked
