"""Find a sinogram's dead detectors and stripes before it is fitted: a fit would turn them into rings.

A detector's fault stays in its column through all views. So does a ring about the axis, but that also shows
in the mirror column, on the other side of the axis. What cannot be told from a ring is kept.
"""

import numpy as np

from .._core.types import Array
from .._core.vectors import deviation

# With fewer views, or a smaller turn in radians, the object's own features stay in their columns too.
_FEWEST_VIEWS = 8
_LEAST_TURN = 0.5
# A column is compared with the median of this many, which ignores three bad ones in a row.
_WINDOW = 7
# A column is bad if in most views it is off by this many deviations of the noise and of the stripes.
_FAR = 5.0
# A column shows a ring instead, and is kept, if its mirror image is off by this share of what it is.
_MIRRORED = 0.25
# A column is stuck if it varies by less than this share of what its neighbours do from view to view.
_STUCK = 0.05
# On a slope, a bad column moves its neighbours' medians. So the dead ones are mended first, and then those
# that are off by this share of the worst nearby. The rest are looked at again.
_OF_WORST = 0.5
# A band of dead detectors ends in a jump this many times the next step. A round object's edge has at most
# 2.5.
_CLIFF = 3.0
# The most times that the columns are looked at.
_PASSES = 4
# Stripes count if the halves of the scan share more than they differ, by this many standard errors.
_SIGNIFICANT = 3.0
# Stripes leave a ring only if their variance is this many times that of the noise in a column's mean.
_VISIBLE = 2.0
# The logarithm of a ratio of two deviations, each from n median sizes, has a standard error of about this
# over the root of n, where neighbouring second differences are correlated.
_MEDIAN_ERROR = 2.0
# Rings are told from stripes if at least this many columns have a mirror image.
_FEWEST_MIRRORED = 24


def can_screen(angles: Array, detectors: int) -> bool:
    """Whether the scan can tell a detector's faults from the object."""
    return len(angles) >= _FEWEST_VIEWS and np.ptp(angles) >= _LEAST_TURN and detectors > 2 * _WINDOW


def filled(y: Array, valid: Array) -> Array:
    """A sinogram with its missing values interpolated along the detectors."""
    y, places = y.astype(np.result_type(y, np.float32)), np.arange(y.shape[-1])
    for index in map(tuple, np.argwhere(~valid.all(axis=-1) & valid.any(axis=-1))):
        y[index] = np.interp(places, places[valid[index]], y[index][valid[index]])
    return y


def bad_detectors(y: Array, centre: float) -> Array:
    """Which detectors of each slice are dead, stuck or far off, as (slices, detectors)."""
    bad = np.array([_dead_bands(one, centre) for one in y])
    y = filled(y, np.broadcast_to(~bad[:, None], y.shape)) if bad.any() else y
    for _ in range(_PASSES):
        if not (more := _worst_detectors(y, centre) & ~bad).any():
            break
        bad |= more
        y = filled(y, np.broadcast_to(~bad[:, None], y.shape))
    return bad


def _dead_bands(y: Array, centre: float) -> Array:
    """The runs of detectors that read one value in all views, and end in a jump on one side only."""
    constant, means, dead = (y == y[0]).all(axis=0), y.mean(axis=0), np.zeros(y.shape[1], bool)
    ends = np.flatnonzero(np.diff(constant, prepend=False, append=False))
    usual = np.median(np.abs(np.diff(means[~constant]))) if np.count_nonzero(~constant) > 1 else np.inf
    for first, last in ends.reshape(-1, 2):
        for inside, way in ((first, -1), (last - 1, 1)):
            if 0 <= inside + 2 * way < len(means):
                jump, after = np.abs(np.diff(means[[inside, inside + way, inside + 2 * way]]))
                mirror = min(max(round(2 * centre - inside + way), 0), len(means) - 1)
                dead[first:last] |= jump > max(_CLIFF * after, _FAR * usual) and not constant[mirror]
    return dead


def _worst_detectors(y: Array, centre: float) -> Array:
    from scipy import ndimage

    excess = y - ndimage.median_filter(y, (1, 1, _WINDOW), mode="nearest")  # which follows a slope
    sizes, spreads = np.median(np.abs(excess), axis=1), y.std(axis=1)
    # Where the noise grows with the signal, it is that of the columns around that counts.
    noise = deviation(np.diff(y, 2), axis=1) / np.sqrt(6)
    noise = ndimage.median_filter(np.pad(noise, ((0, 0), (1, 1)), "edge"), (1, 3 * _WINDOW), mode="mirror")
    far = sizes > _FAR * np.maximum(noise, np.median(noise, axis=1, keepdims=True))
    far &= sizes > _OF_WORST * ndimage.maximum_filter1d(sizes, _WINDOW)
    flicker = deviation(np.diff(y, axis=1), axis=1) / np.sqrt(2)
    stuck = spreads < _STUCK * ndimage.median_filter(flicker, (1, _WINDOW), mode="mirror")
    mirror = np.rint(2 * centre - np.arange(y.shape[-1])).astype(int)
    facing = np.take(ndimage.maximum_filter1d(sizes * ~stuck, 3), mirror, axis=1, mode="clip")
    ring = (facing > _MIRRORED * sizes) & (mirror >= 0) & (mirror < y.shape[-1])
    dead = stuck & (far | (spreads == 0))
    worst: Array = np.where(dead.any(axis=1, keepdims=True), dead, far & ~ring)
    return worst


def stripe_size(y: Array, centre: float) -> float | None:
    """The deviation of the detectors' offsets over that of the noise; None if no offsets show."""
    from scipy.interpolate import CubicSpline

    curvature = np.diff(y, 2) / np.sqrt(6)
    quarters = np.array([part.mean(axis=1) for part in np.array_split(curvature, 4, axis=1)])
    columns = np.arange(quarters.shape[-1])
    mirror = 2 * centre - 2 - columns
    paired, rings, count = (mirror >= 0) & (mirror <= columns[-1]), 0.0, quarters[0].size
    if np.count_nonzero(paired) >= _FEWEST_MIRRORED:  # a ring cancels between a column and its mirror image
        own, facing = quarters[..., paired], CubicSpline(columns, quarters, axis=-1)(mirror[paired])
        quarters, count = (own - facing) / np.sqrt(2), own[0].size // 2
        rings = float(deviation((own + facing).mean(axis=0))) / np.sqrt(2)
    # A symmetric object makes some halves of the scan alike, so those that differ most count.
    mean = quarters.mean(axis=0)
    shared = float(deviation(mean))
    apart = max(float(deviation((quarters[0] + other) / 2 - mean)) for other in quarters[1:])
    noise, variance = float(deviation(np.diff(curvature, axis=1))) ** 2 / 2, shared**2 - apart**2
    chance = np.exp(_SIGNIFICANT * _MEDIAN_ERROR / np.sqrt(count))
    # Beside far stronger rings, what is left may be no more than the error of the mirroring.
    if not noise or shared <= max(chance * apart, rings / chance):
        return None
    return float(np.sqrt(variance / noise)) if variance > _VISIBLE * noise / y.shape[1] else None
