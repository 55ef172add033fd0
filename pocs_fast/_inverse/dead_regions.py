"""Find the dead regions of a blurred frame: borders, lines and patches.

Dark and saturated parts of a scene hold one value too, but the blur rounds their edges. A dead region ends in
a cliff: a jump to a level that then stays.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from . import naming

# A region holds a run of so many equal samples, or a whole line of at least so many.
_RUN, _SHORTEST_LINE = 4, 12
# A cliff is this many times as high as the next step, and as a typical one.
_NEXT_STEPS, _TYPICAL_STEPS = 3.0, 6.0
# A region is dead if this share of its edge is a cliff. The rest may border on samples of a like value.
_SHARE = 0.3
# Unless it is made of whole lines, so many of the samples at its edge must be at a cliff.
_FEWEST_CLIFFS = 9
# A line that is not constant must differ from both neighbours in the same way along this share of it.
_ALL_ALONG = 0.75
# Along an axis where one sample of the PSF holds this share of it, no jump is too sharp.
_SHARP = 0.7
# The image of a point has cliffs itself if the PSF jumps by this share of its peak. They last only as far as
# the PSF reaches, whereas beyond that a dead region's cliff keeps `_LASTING` of its height.
_EDGED, _LASTING = 0.4, 0.25
# The most values whose regions are examined.
_MOST_VALUES = 8
# The number of steps from which the typical one is taken.
_SAMPLES = 4096


def find(y: Array, valid: Array | None, psf: Array) -> Array | None:
    """Which samples of a (planes, rows, columns) frame lie in dead regions; None if none do."""
    axes, flat = [axis for axis, n in enumerate(y.shape) if n >= _RUN], np.zeros(y.shape, bool)
    for axis in axes:
        values, marks = np.moveaxis(y, axis, 0), np.moveaxis(flat, axis, 0)
        equal = values[1:] == values[:-1]
        if (starts := equal[2:] & equal[1:-1] & equal[:-2]).any():
            for shift in range(_RUN):
                marks[shift : shift + len(starts)] |= starts
    known, dead = np.ones(y.shape, bool) if valid is None else valid, np.zeros(y.shape, bool)
    has_flat = (flat := flat & known).any()
    for axis in (axis for axis in axes if len(axes) > 1 and y.shape[axis] >= _SHORTEST_LINE):
        # A whole line is judged by the means along such lines, which have far less noise.
        counts = y.shape[axis] if valid is None else valid.sum(axis, keepdims=True)
        means = (y if valid is None else y * valid).sum(axis, keepdims=True) / np.maximum(counts, 1)
        seen, profile = np.broadcast_to(np.greater(counts, 0), means.shape), psf.sum(axis, keepdims=True)
        if has_flat and (lines := _constant_lines(y, flat, known, axis)).any():
            levels = np.where(lines, y.max(axis, keepdims=True, where=known, initial=-np.inf), means)
            dead |= _with_cliffs(levels, lines, seen, profile, 1)
        for across in set(axes) - {axis}:
            dead |= _thin_lines(y, means, seen, _profile(psf, across), axis, across)
    if has_flat:
        dead |= _with_cliffs(y, flat & ~dead, known & ~dead, psf, _FEWEST_CLIFFS if len(axes) > 1 else 1)
    return dead & known if dead.any() else None


def _constant_lines(y: Array, flat: Array, valid: Array, axis: int) -> Array:
    """The lines that hold one value, unless most other samples hold it too, as a black ground does."""
    lines = np.asarray((flat | ~valid).all(axis, keepdims=True))
    if lines.any():
        low = y.min(axis, keepdims=True, where=valid, initial=np.inf)
        lines &= low == y.max(axis, keepdims=True, where=valid, initial=-np.inf)
        if (rest := y[valid & ~lines]).size:
            lines &= low != np.quantile(rest[:: rest.size // _SAMPLES | 1], 0.5, method="lower")
    return lines


def _thin_lines(y: Array, means: Array, seen: Array, profile: Array, axis: int, across: int) -> Array | bool:
    """The lines, alone or in pairs, that have a cliff on either side all along. They need not be constant."""
    levels, known = np.moveaxis(means, across, 0), np.moveaxis(seen, across, 0)
    steps, own, dead = np.diff(levels, axis=0), np.diff(np.pad(profile, 3)), np.zeros(levels.shape, bool)
    least = _TYPICAL_STEPS * np.abs(steps).mean()
    for width in (1, 2) if np.abs(steps).max() > least else ():
        if not _bands(own, width, 0, _NEXT_STEPS / 2).any():  # the image of a line is no such band
            for first, *rest in np.argwhere(_bands(steps, width, least, 2 * _NEXT_STEPS)):
                line = [
                    slice(None) if a == axis else at
                    for a, at in zip(sorted({0, 1, 2} - {across}), rest, strict=True)
                ]
                jumps = np.diff(np.moveaxis(y, across, 0)[first + 1 : first + width + 3, *line], axis=0)
                way = np.sign(steps[first + 1, *rest])
                mostly = np.mean((way * jumps[0] > 0) & (way * jumps[-1] < 0)) > _ALL_ALONG
                dead[first + 2 : first + 2 + width, *rest] |= (
                    mostly and known[first : first + width + 4, *rest].all()
                )
    return np.moveaxis(dead, 0, across) if dead.any() else False


def _bands(steps: Array, width: int, least: float, ratio: float) -> Array:
    """Where a step is followed by a cliff, and `width` samples later by one back again."""
    before, down, up, after = (
        steps[at : max(len(steps) - width - 2, 0) + at] for at in (0, 1, width + 1, width + 2)
    )
    height = np.minimum(np.abs(down), np.abs(up)) * (np.sign(down) != np.sign(up))
    bands: Array = height > np.maximum(ratio * np.maximum(np.abs(before), np.abs(after)), least)
    return bands


def note(dead: Array, corner: Sequence[int]) -> str:
    """What is said of the dead samples of (frames, planes, rows, columns), which start at this corner."""
    return f"dead samples were left out: {naming.samples(dead, corner)}"


def _with_cliffs(y: Array, flat: Array, valid: Array, psf: Array, fewest: int) -> Array:
    """The connected regions of one value that hold `flat` samples and end in cliffs."""
    from scipy import ndimage

    dead, places = np.zeros(y.shape, bool), np.flatnonzero(flat)
    sides = [
        (axis, way)
        for axis in range(3)
        for way in (-1, 1)
        if y.shape[axis] > 2 and _profile(psf, axis).max() < _SHARP
    ]
    if not places.size or not sides:
        return dead
    strides = np.array([[math.prod(y.shape[axis + 1 :])] for axis, way in sides if way > 0])
    some = np.arange(0, y.size - strides.max(), y.size // _SAMPLES | 1, dtype=np.intp)
    steps = np.abs(y.flat[some + strides].astype(float) - y.flat[some])
    if not steps.any():
        return dead
    least = _TYPICAL_STEPS * float(np.median(steps[steps > 0]))
    edges, cliffs = (
        np.concatenate(each)
        for each in zip(*[_edges(y, valid, places, psf, least, *side) for side in sides], strict=True)
    )
    values, counts = np.unique(y.flat[edges[cliffs]], return_counts=True)
    totals = np.searchsorted(ordered := np.sort(y.flat[edges]), values, "right") - np.searchsorted(
        ordered, values
    )
    for value in values[np.argsort(-counts * counts / totals)[:_MOST_VALUES]]:
        labels, count = ndimage.label((y == value) & valid)
        length, steep = (np.bincount(labels.flat[at], minlength=count + 1) for at in (edges, edges[cliffs]))
        is_dead = steep >= np.maximum(_SHARE * length, fewest)
        is_dead[0] = False
        dead |= is_dead[labels]
    return dead


def _profile(psf: Array, axis: int) -> Array:
    along: Array = np.moveaxis(np.abs(psf), axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
    return np.asarray(along / along.sum())


def _edges(
    y: Array, valid: Array, places: Array, psf: Array, least: float, axis: int, way: int
) -> tuple[Array, Array]:
    """Those flat places whose neighbour on one side differs, and which of them are at a cliff."""
    stride, n, flat = int(np.prod(y.shape[axis + 1 :])), y.shape[axis], y.reshape(-1)
    room = (places // stride % n) if way < 0 else n - 1 - places // stride % n
    places, room, stride = places[room >= 2], room[room >= 2], way * stride
    kept = (
        (flat[places] != flat[places + stride])
        & valid.flat[places + stride]
        & valid.flat[places + 2 * stride]
    )
    places, room, profile = places[kept], room[kept], _profile(psf, axis)
    inside, first, second, far = (
        flat[places + distance * stride].astype(float)
        for distance in (0, 1, 2, np.minimum(room, np.count_nonzero(profile > _LASTING * profile.max()) + 2))
    )
    jump = np.abs(first - inside)
    cliffs = jump > np.maximum(_NEXT_STEPS * np.abs(second - first), least)
    if np.abs(np.diff(profile, prepend=0, append=0)).max() > _EDGED * profile.max():
        cliffs &= (far - inside) * np.sign(first - inside) > _LASTING * jump
    return places, cliffs
