"""Check the measurements, their mask and their deviations."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import as_flags, native, numeric, require_finite, unwrap
from .._core.info import warn
from .._core.operator import Structured
from .._core.types import Array, Shape
from .._inverse.faults import fill_note, fill_values
from .._measurements import Fidelity, System, weighted
from .._options import deviations

# No deviation is taken to be below this share of the median. An exact measurement among noisy ones gets it.
_LEAST_DEVIATION = 1e-6


class Observed(NamedTuple):
    """Flat measurements, which are zero where they are missing."""

    y: Array
    #: The shape that they came in.
    shape: Shape
    weights: Array | None
    #: That of a measurement of weight 1; None if it is to be found.
    deviation: float | None
    notes: tuple[str, ...] = ()

    @property
    def variance(self) -> float:
        """What the squared misfit is divided by, beside a stated weight."""
        return (self.deviation or 1.0) ** 2

    def fidelity(self, system: System, dtype: np.dtype[Any]) -> Fidelity:
        """The fidelity for signals of this dtype."""
        count = system.rows if self.weights is None else np.count_nonzero(self.weights)
        plain = system.fidelity(native(self.y, dtype), (self.deviation or 0) * math.sqrt(count))
        return plain if self.weights is None else weighted(plain, self.weights)


def observed(A: Any, system: System, y: Any, sigma: Any, mask: Any) -> Observed:
    """A caller's arguments, checked. A `sigma` of None is to be found."""
    values, valid = unwrap("y", y)
    own = getattr(A, "dimsd", ()) if isinstance(A, Structured) else ()
    ours, theirs = ([n for n in shape if n > 1] for shape in (own, values.shape))
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise ValueError(f"y has shape {values.shape} but A's measurements have shape {own}; transpose y")
    if values.size != system.rows:
        raise ValueError(f"y has {values.size} measurements but A has {system.rows} rows; they must match")
    flat, shapes = values.reshape(-1), (values.shape, own or values.shape)
    valid = None if valid is None else valid.reshape(-1)
    if mask is not None:
        valid = _for_each("mask", as_flags(mask), shapes) & (True if valid is None else valid)
    if valid is not None:
        if not valid.any():
            raise ValueError("mask leaves no measurement; it is True where a measurement counts")
        flat = np.where(valid, flat, flat.dtype.type(0))
    require_finite("y", native(flat), cure="use mask to mark them as missing")
    notes: tuple[str, ...] = ()
    if (fills := fill_values(flat)) is not None:
        notes = (fill_note(flat[fills]),)
        flat, valid = np.where(fills, 0, flat), ~fills if valid is None else valid & ~fills
        warn(f"{notes[0]}. Use mask to mark them as missing", UserWarning)
    weights, deviation = _weights(sigma, valid, shapes)
    return Observed(system.measurements(flat), values.shape, weights, deviation, notes)


def _weights(
    sigma: Any, valid: Array | None, shapes: tuple[Shape, Shape]
) -> tuple[Array | None, float | None]:
    """The weights, unless all are 1, and the deviation at weight 1."""
    weights: Array | None = None if valid is None or valid.all() else valid.astype(np.float32)
    if np.ndim(sigma) == 0:
        return weights, sigma
    counted = slice(None) if valid is None else valid
    each = deviations(_for_each("sigma", numeric("sigma", sigma), shapes)[counted]).astype(float)
    if each.min() == each.max():
        return weights, float(each[0])
    typical, weights = float(np.median(each[each > 0])), np.zeros(math.prod(shapes[0]))
    weights[counted] = np.maximum(each / typical, _LEAST_DEVIATION) ** -2
    return weights, typical


def _for_each(name: str, given: Array, shapes: tuple[Shape, Shape]) -> Array:
    """An array that is flat or broadcasts to the measurements, with one entry for each."""
    for shape in (*shapes, (math.prod(shapes[0]),)):
        sides = zip(given.shape[::-1], shape[::-1], strict=False)
        if given.ndim <= len(shape) and all(side in (1, n) for side, n in sides):
            return np.broadcast_to(given, shape).reshape(-1)
    raise ValueError(
        f"{name} has shape {given.shape}; it must have y's shape {shapes[0]}, or broadcast to it"
    )
