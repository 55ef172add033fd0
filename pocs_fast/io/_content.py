"""Judge by the samples what a file does not say: labels, flat regions, and whether planes form a volume."""

import math
from typing import Literal

import numpy as np

from .._core.types import Array

# About this many samples, in whole rows, are searched for runs of equal values.
_N_SAMPLED = 1 << 14
# Unless such runs hold this share of them, the image has neither labels nor flat regions.
_MIN_RUN_SHARE = 0.004
# In a label image, at least this share of the foreground lies in runs of three equal samples.
_MIN_LABEL_RUN_SHARE = 0.9
# In a label image, at most this share differs from all neighbours. Noise of a third of a step gives 7%.
_MAX_LABEL_ISOLATED_SHARE = 0.01
# A label too small or thin for runs still forms one patch, with at most this many leading corners.
_MAX_PATCH_CORNERS = 10
# Labels that are too small for runs of four are looked for in a central crop of at most this side.
_LABEL_CROP_SIDE = 48
# In such a crop, at least this share of the samples equal the next one along some axis. Pairs give a half.
_MIN_PAIRED_SHARE = 0.4
# There, this share of the samples begins a run of three along the last axis. Exact triples give a third.
_MIN_TRIPLE_SHARE = 0.25
# Labels too small for runs of three must use at least this share of the numbers in their range.
_MIN_NUMBERS_USED = 0.25
# A flat region holds at least this share of a frame.
_MIN_REGION_SHARE = 0.01
# The fewest samples in a flat region, and the fewest blocks by which planes are compared.
_MIN_SAMPLES = 64
# If a larger share of the samples along a region is isolated, it is clipped noise or gaps between counts.
_MAX_BORDER_ISOLATED_SHARE = 0.05
# A fill value occurs in isolation at most this often for each sample of another value.
_MAX_FILL_ISOLATED_SHARE = 0.002
# The most values that are tried as flat regions: a background, a padding and a saturation.
_N_CANDIDATES = 3
# Planes are compared by the means of blocks of this side, which have a quarter of the noise.
_BLOCK = 4
# Planes are compared within a central crop of at most this side.
_SIDE = 256
# The most planes that are compared.
_PLANES = 32
# A stack of fewer planes has no distant ones to compare.
_MIN_PLANES = 6
# Neighbouring planes are unrelated if they differ by over this share of what distant ones do.
_UNRELATED = 0.85
# Neighbouring planes are related if they differ by under this share of what distant ones do.
_RELATED = 0.7
# Distant planes must differ by this share of their noise to be judged, and of their content to be unrelated.
_MIN_DIFFERENCE = 0.25


class Channel:
    """The samples of one channel, with spatial axes only, and what they show."""

    def __init__(self, samples: Array) -> None:
        self.samples, self._candidates = samples, _run_values(samples)

    def holds_labels(self) -> bool:
        """Whether these are integers that are exactly flat in patches, and so have no noise to remove."""
        if self._candidates:
            return _holds_labels(self.samples, background=self._candidates[0])
        return _holds_small_labels(self.samples)

    def flat_regions(self) -> dict[float, Array]:
        """The mask of the large regions of one exact value, for each value that has some."""
        regions = ((value, _flat_region(self.samples, value)) for value in self._candidates)
        return {value: region for value, region in regions if region is not None}


def _run_values(x: Array) -> list[float]:
    """The commonest values among runs of four equal samples along the last axis, most common first."""
    if x.ndim < 2 or x.shape[-1] < 4:
        return []
    places = np.unravel_index(np.arange(0, x.size // x.shape[-1], x.size // _N_SAMPLED | 1), x.shape[:-1])
    rows = x[places]
    same = rows[:, 1:] == rows[:, :-1]
    runs = rows[:, 3:][same[:, 2:] & same[:, 1:-1] & same[:, :-2]]
    if len(runs) < _MIN_RUN_SHARE * rows.size:
        return []
    values, counts = np.unique(runs, return_counts=True)
    return list(values[np.argsort(-counts)[:_N_CANDIDATES]].tolist())


def _holds_labels(x: Array, background: float) -> bool:
    marked = (x != background) & np.isfinite(x)
    if not (count := np.count_nonzero(marked)) or (x.dtype.kind == "f" and (x[marked] % 1).any()):
        return False
    in_run, paired, follows = np.zeros((3, *x.shape), bool)
    for axis in range(x.ndim):
        along, runs, pairs, later = (np.moveaxis(one, axis, 0) for one in (x, in_run, paired, follows))
        same = along[1:] == along[:-1]
        three = same[1:] & same[:-1]
        for start in range(3):
            runs[start : start + len(three)] |= three
        later[1:] |= same
        pairs[:-1] |= same
    within, lone = np.count_nonzero(in_run & marked), np.count_nonzero(marked & ~(paired | follows))
    if within > _MIN_LABEL_RUN_SHARE * count and lone < _MAX_LABEL_ISOLATED_SHARE * count:
        return True
    if 2 * lone > count:
        return False
    _, sizes = np.unique(x[marked], return_counts=True)
    _, corners = np.unique(x[marked & ~follows], return_counts=True)
    patches = (corners <= _MAX_PATCH_CORNERS) & (corners < sizes)
    return bool(min(patches.mean(), sizes[patches].sum() / count) > 0.5)  # most values, and most samples


def _holds_small_labels(x: Array) -> bool:
    """Whether an image without runs of four samples, and so without a background, holds labels."""
    if x.ndim < 2:
        return False
    crop = x[tuple(slice(max(n - _LABEL_CROP_SIDE, 0) // 2, (n + _LABEL_CROP_SIDE) // 2) for n in x.shape)]
    lines = (np.moveaxis(crop, axis, 0) for axis in range(x.ndim) if x.shape[axis] > 1)
    pairs = [along[1:] == along[:-1] for along in lines]
    if not any(same.mean() >= _MIN_PAIRED_SHARE for same in pairs):
        return False
    if len(last := pairs[-1]) > 2 and (last[1:] & last[:-1]).mean() >= _MIN_TRIPLE_SHARE:
        return _holds_labels(x, background=math.nan)
    # Noise whose samples were doubled has pairs too, but it takes the same values again and again.
    values, sizes = np.unique(x[np.isfinite(x)], return_counts=True)
    span = float(values[-1]) - float(values[0])
    small = sizes.max() <= 2 * 3**x.ndim and len(values) >= _MIN_NUMBERS_USED * span
    return bool(small and sizes.max() <= 2 * np.median(sizes) and _holds_labels(x, background=math.nan))


def _around(flags: Array) -> tuple[Array, Array]:
    """How many flags each sample has among its four nearest neighbours in the plane, and in its 3 by 3."""
    padded = np.pad(flags, [(0, 0)] * (flags.ndim - 2) + [(1, 1)] * 2, "edge").view(np.uint8)
    sides = padded[..., 2:] + padded[..., :-2]
    rows = sides + padded[..., 1:-1]
    nearest = sides[..., 1:-1, :] + padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]
    return nearest, rows[..., 2:, :] + rows[..., 1:-1, :] + rows[..., :-2, :]


def is_fill_value(x: Array, value: float) -> bool:
    """Whether this value comes in patches only, and noise hardly ever gives it."""
    equal = x == value
    lone = np.count_nonzero(equal & (_around(equal)[0] == 0)) if x.ndim > 1 else 0
    return bool(lone <= _MAX_FILL_ISOLATED_SHARE * np.count_nonzero(~equal))


def is_far_out(x: Array, value: float) -> bool:
    """Whether a value lies further from all others than those do from each other, as a fill of 1e20 does."""
    others = x[(x != value) & np.isfinite(x)]
    low, high = (float(others.min()), float(others.max())) if others.size else (value, value)
    return max(low - value, value - high) > high - low > 0


def _flat_region(x: Array, value: float) -> Array | None:
    """The large regions of exactly this value, or all its samples if it is a fill value; else None."""
    from scipy import ndimage

    equal: Array = x == value
    least = max(_MIN_REGION_SHARE * x.size, _MIN_SAMPLES)
    if not least <= np.count_nonzero(equal) < x.size:
        return None
    around = _around(equal)[1]
    beside = around[~equal]
    if np.count_nonzero(beside == 8) > _MAX_BORDER_ISOLATED_SHARE * np.count_nonzero(beside):
        return None
    # Only the insides are joined up: in a volume, the zeros among counts of one a sample all touch.
    numbers, _ = ndimage.label(around == 9)
    large = np.bincount(numbers.ravel()) >= least
    large[0] = False
    if not large.any():
        return None
    return equal if is_fill_value(x, value) else _around(large[numbers])[1] > 0


def plane_similarity(stack: Array) -> Literal["related", "unsure", "unrelated"]:
    """Whether each of some (planes, rows, columns) resembles the next more than it does a distant one."""
    counts = [min(n, _SIDE) // _BLOCK for n in stack.shape[1:]]
    if len(stack) < 2 or math.prod(counts) < _MIN_SAMPLES:
        return "related"
    sides = min(len(stack), _PLANES), *(_BLOCK * count for count in counts)
    box = (slice((n - side) // 2, (n + side) // 2) for n, side in zip(stack.shape, sides, strict=True))
    x = stack[tuple(box)].astype(float)
    if not np.abs(x).max() < 1e100:  # missing samples
        return "related"
    noise = np.square(np.diff(np.diff(x, axis=1), axis=2)).mean() / 4 / _BLOCK**2
    means = x.reshape(len(x), counts[0], _BLOCK, counts[1], _BLOCK).mean(axis=(2, 4))
    means -= means.mean(axis=(1, 2), keepdims=True)
    content = np.square(means).mean() - noise
    near, far = (np.square(means[lag:] - means[:-lag]).mean() / 2 - noise for lag in (1, max(len(x) // 2, 1)))
    far = far if len(x) >= _MIN_PLANES else content
    if far <= _MIN_DIFFERENCE * noise or near < _RELATED * far:
        return "related"
    return "unrelated" if near > _UNRELATED * far and far > _MIN_DIFFERENCE * content else "unsure"
