"""Refine a reconstruction with sliding-DCT shrinkage in place of the cost's prox."""

from collections.abc import Iterator

import numpy as np

from .. import _sliding
from .._core import vectors
from .._core.arrays import native
from .._core.layout import Layout
from .._core.types import Array
from .._measurements import Constraint
from ..sets import Box

CYCLES = 30
# The threshold falls geometrically between these multiples of the mean step between neighbours.
_FIRST, _LAST = 6.0, 1.0
_MOMENTUM = 0.7


def cycles(
    constraint: Constraint, box: Box | None, x: Array, layout: Layout, threads: int
) -> Iterator[Array]:
    """The iterates, each fitting the measurements."""
    steps = np.abs(np.diff(layout.planar(x)))
    roughness, before = float(steps.mean()), x
    # With far fewer edges than measurements, x is a flat graphic that was recovered exactly.
    if np.count_nonzero(steps > 0.1 * roughness) <= constraint.system.rows / 3:
        return
    for index, factor in enumerate(np.geomspace(_FIRST, _LAST, CYCLES).tolist()):
        ahead = layout.planar(vectors.combine(1 + _MOMENTUM, x, -_MOMENTUM, before, threads))
        planes = ahead.reshape(-1, *ahead.shape[2:])
        shrunk = [
            _sliding.shrink(part, factor * roughness, threads, stride=2, phase=index % 2)
            for part in (
                (planes.real, planes.imag) if x.dtype.kind == "c" and box is None else (planes.real,)
            )
        ]
        smooth = layout.restore(
            (shrunk[0] if len(shrunk) == 1 else shrunk[0] + 1j * shrunk[1]).reshape(ahead.shape), x.shape
        )
        smooth = smooth if box is None else box._project(smooth, 0, 1)
        before, x = x, constraint.step(native(smooth, x.dtype).reshape(-1)).reshape(x.shape)
        yield x
