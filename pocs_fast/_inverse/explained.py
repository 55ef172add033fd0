"""Among the measurements that a fit misses by far, keep those that the model can explain.

A cost shrinks what is bright and sharp, so a fit also misses stars, and the peaks of a lattice in k-space.
"""

import numpy as np

from .._core import psf as psfs
from .._core import vectors
from .._core.convolution import Grid
from .._core.types import Array

#: An outlier is this many deviations off. Gaussian noise gets there once in 500 million.
FAR = 6.0
# A blur stops the frequencies at which it passes less than this share of its peak power.
_STOPPED = 0.003
# An inexact PSF leaves errors of up to this share of a feature's contrast.
_OF_CONTRAST = 0.1
# Shot noise that the model lacks leaves up to this many times the root of that contrast, in deviations.
_SHOT = 1.0
# That contrast is taken over the distance that holds this share of the PSF, but no further than so many
# samples.
_CORE, _WIDEST_CORE = 0.9, 4
# A fault makes the fit ring. So it is looked for where the error is this share of the worst within a window.
_OF_WORST, _WINDOW = 0.5, 31
# Around a fault, so many more samples are left out. The next fit admits them again if it predicts them.
_AROUND = 2
# If this share of a line is faulty, all of it is.
_OF_LINE = 0.4
_SHORTEST_LINE = 16
# A measurement's mirror image stands out too if it is missed by this share of what the measurement is.
_MIRRORED = 0.25


def beyond_a_blur(grid: Grid, errors: Array, limits: Array, fitted: Array, used: Array) -> Array:
    """Which flat samples no scene can have produced. `fitted` is in the units of the `errors`."""
    from scipy import ndimage

    shape = (-1, *grid.sides)
    errors, limits, fitted, used = (one.reshape(shape) for one in (errors, limits, fitted, used))
    core = [1] + [2 * min(reach, _WIDEST_CORE) + 3 for reach in psfs.reaches(grid.psf, _CORE)]
    contrast = ndimage.maximum_filter(fitted, core) - ndimage.minimum_filter(fitted, core)
    allowance = _OF_CONTRAST * contrast + _SHOT * np.sqrt(contrast * limits / FAR)
    far = np.abs(errors) > limits + allowance
    faulty, suspects = far & ~used, far & used
    if suspects.any():
        # A scene can account for any error at the frequencies that the blur passes, but for none at the
        # others.
        stops = _STOPPED * grid.peak / (np.square(np.abs(grid.transfer)) + _STOPPED * grid.peak)
        share = float(np.sqrt(np.mean(stops * stops)))
        rest = np.stack([grid.filtered(grid.padded(one), stops)[grid.frame] for one in errors * used])
        sizes = np.abs(errors) * suspects
        suspects &= np.abs(rest) > share * (limits + allowance)
        suspects &= sizes > _OF_WORST * ndimage.maximum_filter(sizes, (1, *[_WINDOW] * 3))
    faulty = _with_lines(faulty) | _with_lines(suspects)
    near = ndimage.maximum_filter(suspects, [1] + [min(side - 2, 2 * _AROUND + 1) for side in core[1:]])
    flat: Array = (faulty | near).reshape(-1)
    return flat


def _with_lines(marked: Array) -> Array:
    lines = [axis for axis in (2, 3) if min(marked.shape[2:]) >= _SHORTEST_LINE and marked.any()]
    for full in [marked.mean(axis, keepdims=True) > _OF_LINE for axis in lines]:
        marked = marked | full
    return marked


def is_structure(far: Array, errors: Array, y: Array, mirror: Array | None) -> Array:
    """Which of the `far` measurements belong to the signal after all.

    In k-space a real pattern has a peak at the `mirror` image of each frequency too, where a spike has none.
    Nor are measurements outliers if nothing but noise would be left without them.
    """
    kept, count = np.zeros_like(far), np.count_nonzero(far)
    if mirror is not None and count:
        (places,) = np.nonzero(far & (mirror >= 0))
        kept[places] = np.abs(errors[mirror[places]]) > _MIRRORED * np.abs(errors[places])
    rest = np.sort(np.abs(y[~far]))[:-1]  # without the largest, which may be the mean
    spread = float(vectors.deviation(errors[errors != 0])) if errors.any() else 0.0
    return far if count and rest.size and rest[-1] < FAR * spread else kept
