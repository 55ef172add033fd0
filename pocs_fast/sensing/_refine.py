"""Refine a reconstruction with sliding-DCT shrinkage, and then groups of patches, in place of the cost."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._core import vectors
from .._core.arrays import join_parts, native, split_parts
from .._core.layout import Layout
from .._core.tiling import whole
from .._core.types import Array, Refinement
from .._measurements import Bounds, Constraint
from .._stages import Groups, Run, Threshold, Work
from .._stages.groups import Round
from .._stages.patches import search_for

CYCLES, NONLOCAL_CYCLES = 30, 80
# The threshold falls geometrically between these multiples of the mean step between neighbours. So does the
# deviation that groups assume, to the second number over the measurements a sample, but to 1 at most.
# Like the other numbers here they are empirical.
_THRESHOLDS, _DEVIATIONS = (6.0, 1.0), (2.4, 0.047)
_MOMENTUM, _NONLOCAL_MOMENTUM = 0.7, 0.87
# Noisy measurements pull with these multiples of their variance over the squared threshold or deviation.
_THRESHOLD_SLACK, _NONLOCAL_SLACK = 3.0, 1.0
# Groups have this many members. They are formed anew every so many cycles, from patches of these sides in
# turn, by the number of axes: each size has its own errors.
_MEMBERS, _REMATCH, _SIDES = 40, 2, {1: (32,), 2: (5, 7, 10), 3: (4, 5)}
# A signal is a graphic if it has so few edges a measurement; or the second number, and its steps are as
# sparse as equal ones at this share of the samples. What the cost makes of a photograph has about 1 edge or
# more.
_FEW_EDGES, _SOME_EDGES, _SPARSE = 0.75, 1.2, 0.075
# The result is the mean of this many last non-local cycles.
_AVERAGED = 12

#: A map of (channels, parts, planes, rows, columns) arrays.
Smoother = Callable[[Array], Array]


def is_flat(x: Array, layout: Layout, measurements: int) -> bool:
    """Whether x is a flat graphic that the cost has all but recovered."""
    steps = np.abs(np.diff(layout.planar(x)))
    mean, square = float(steps.mean()), float(np.square(steps, dtype=float).mean())
    edges = np.count_nonzero(steps > 0.1 * mean) / measurements
    return bool(edges <= _FEW_EDGES or (edges <= _SOME_EDGES and mean**2 <= _SPARSE * square))


def cycles(
    data: Constraint,
    noise: float,
    box: Bounds | None,
    x: Array,
    layout: Layout,
    kind: Refinement,
    threads: int,
) -> Iterator[Array]:
    """The iterates. Each fits exact measurements, and is pulled towards those with this deviation."""
    roughness = float(np.abs(np.diff(layout.planar(x))).mean())
    if not roughness:
        return
    team = 1 if data.system.uses_blas else threads  # quick stages lose by waking a second team

    def run(x: Array, momentum: float, smoothers: Iterator[Smoother], slacks: Array) -> Iterator[Array]:
        before = x
        for smoother, slack in zip(smoothers, slacks.tolist(), strict=True):
            ahead = layout.planar(vectors.combine(1 + momentum, x, -momentum, before, team))
            parts = smoother(split_parts(ahead if box is None else ahead.real))
            smooth = layout.restore(join_parts(parts), x.shape)
            flat = native(smooth if box is None else box.clip(smooth), x.dtype).reshape(-1)
            before, x = x, (data.pull(flat, slack) if noise else data.step(flat)).reshape(x.shape)
            yield x

    sizes = roughness * np.geomspace(*_THRESHOLDS, CYCLES)
    slacks = _THRESHOLD_SLACK * (noise / sizes) ** 2
    for found in run(x, _MOMENTUM, thresholds(layout, sizes, team), slacks):
        yield (x := found)
    if kind == "nonlocal":
        last = min(_DEVIATIONS[1] * max(x.size / data.system.rows, 1), 1)
        deviations = roughness * np.geomspace(_DEVIATIONS[0], last, NONLOCAL_CYCLES)
        smoothers, slacks = groups(layout, deviations, threads), _NONLOCAL_SLACK * (noise / deviations) ** 2
        for index, found in enumerate(run(x, _NONLOCAL_MOMENTUM, smoothers, slacks)):
            share = 1 / max(index + 1 + _AVERAGED - NONLOCAL_CYCLES, 1)
            x = vectors.combine(1 - share, x, share, found, team)
            yield x


def thresholds(layout: Layout, sizes: Array, threads: int) -> Iterator[Smoother]:
    """A hard threshold in sliding blocks for each size."""

    def smooth(stage: Threshold, parts: Array) -> Array:
        return stage.apply(Work.of(parts, layout), Run(threads)).estimate

    for index, size in enumerate(sizes.tolist()):
        yield functools.partial(smooth, Threshold(size, stride=2, phase=index % 2))


def groups(layout: Layout, deviations: Array, threads: int) -> Iterator[Smoother]:
    """A grouped estimate for each deviation, with the data as their own pilot. Call them in turn."""
    matches = None

    def smooth(index: int, parts: Array) -> Array:
        nonlocal matches
        x = parts.reshape(-1, *parts.shape[2:])
        number, sides = index // _REMATCH, _SIDES[layout.axes]
        search = search_for(layout.axes, 0, _MEMBERS, number, sides[number % len(sides)])
        one = Round(search, across_samples=False, deviation=1.0, guide=0.0, trust=0.0, keep=0.0)
        stage = Groups(
            np.full(len(x), deviations[index]), x.mean(axis=(1, 2, 3), dtype=float), np.ones(0), (one,), 1.0
        )
        if matches is None or index % _REMATCH == 0:
            matches = stage.match(one, x, x, (0, 0, 0), whole(x.shape[1:]), threads)
        return stage.estimate(one, matches, x, x, None)[0].reshape(parts.shape)

    return (functools.partial(smooth, index) for index in range(len(deviations)))
