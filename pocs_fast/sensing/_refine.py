"""Refine a reconstruction with sliding-DCT shrinkage in place of the cost's prox."""

from collections.abc import Iterator

import numpy as np

from .._core import vectors
from .._core.arrays import join_parts, native, split_parts
from .._core.layout import Layout
from .._core.types import Array
from .._measurements import Bounds, Constraint
from .._stages import Run, Threshold, Work

CYCLES = 30
# The threshold falls geometrically between these multiples of the mean step between neighbours.
_FIRST, _LAST = 6.0, 1.0
_MOMENTUM = 0.7


def cycles(
    constraint: Constraint, box: Bounds | None, x: Array, layout: Layout, threads: int
) -> Iterator[Array]:
    """The iterates, each fitting the measurements."""
    steps = np.abs(np.diff(layout.planar(x)))
    roughness, before = float(steps.mean()), x
    # With far fewer edges than measurements, x is a flat graphic that was recovered exactly.
    if np.count_nonzero(steps > 0.1 * roughness) <= constraint.system.rows / 3:
        return
    for index, factor in enumerate(np.geomspace(_FIRST, _LAST, CYCLES).tolist()):
        ahead = layout.planar(vectors.combine(1 + _MOMENTUM, x, -_MOMENTUM, before, threads))
        work = Work.of(split_parts(ahead if box is None else ahead.real), layout)
        shrunk = Threshold(factor * roughness, stride=2, phase=index % 2).apply(work, Run(threads))
        smooth = layout.restore(join_parts(shrunk.estimate), x.shape)
        smooth = smooth if box is None else box.clip(smooth)
        before, x = x, constraint.step(native(smooth, x.dtype).reshape(-1)).reshape(x.shape)
        yield x
