"""Start a TV prox at a large weight from its solution on a coarser grid, and level its ripples at the end.

An iteration carries information one sample, and a large weight makes flat regions hundreds of samples wide.
The mean of each 2×2 block, at half the weight, has much the same regions. Arrays are (channels, planes, rows,
columns), and the last two or three axes are halved.
"""

from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.tiling import whole
from .._core.types import Array
from ._solver import INVERSE_RATE
from ._tv_steps import TVStepper

# Each coarse grid gets so many iterations. The dual, which is what the next grid needs, settles long before
# the primal.
_ITERATIONS = 300
# They are enough for this relative gap.
_GAP = 1e-4
# A smaller gap gets up to this many.
_MOST_ITERATIONS = 1000
# Coarse grids pay if every side is this long.
_SHORTEST = 64
# They also need a weight of this many mean steps between neighbours.
_LARGE = 2.5
# Those are measured in every so many rows.
_GLIMPSE = 16
#: The primal step with which the fine iteration goes on. A shorter one would freeze the blocks' edges in.
FIRST_STEP = 0.2
#: From this relative gap on, few iterations will do. They take a longer step, which settles the dual sooner.
ROUGH = 0.01
ROUGH_FIRST_STEP, ROUGH_BURST = 0.45, 14
# That step leaves the primal full of ripples, which are taken off by steps of these shares of the weight.
_SMOOTHING = (0.002,) * 6
#: Once the primal step is below this, nearly all of the gap is ripples on the flat regions, which the weight
#: magnifies.
LATE = 0.05
#: Levelling them lowers the gap by leaps, so a burst then adds only this share of iterations.
GROWTH = 0.4
# Ripples are about this times the weight and the squared primal step.
_RIPPLE = 0.045
# Levelling is given up if the runs along the rows are shorter than this on average.
_SHORTEST_RUN = 8


def pays(x: Array, scales: Sequence[float], weight: float) -> bool:
    """Whether a coarse start saves work."""
    if len(scales) < 2 or min(x.shape[-len(scales) :]) < _SHORTEST:
        return False
    rows = x[:, ::_GLIMPSE, ::_GLIMPSE]
    return 0 < _LARGE * float(np.abs(np.diff(rows)).mean()) < weight * min(scales)


def iterations(gap: float) -> int:
    """How many iterations a coarse grid is worth, if the finest is to reach this relative gap."""
    return (
        round(min(_ITERATIONS * (_GAP / gap) ** INVERSE_RATE, _MOST_ITERATIONS)) if gap else _MOST_ITERATIONS
    )


def levelled(w: Array, weight: float, step: float) -> Array | None:
    """An iterate with each nearly flat region at its mean, flat and followed by a zero; None if of no use."""
    flattened = np.empty(w.size + 1, w.dtype)
    flattened[-1] = 0
    limit = _RIPPLE * weight * step * step
    return flattened if _kernels.plateaus.level(w, limit, w.size // _SHORTEST_RUN, flattened) else None


def smoothed(w: Array, scales: Sequence[float], weight: float, threads: int) -> Array:
    """An iterate after a few short hyperplane steps, flat and followed by a zero."""
    flat, lengths = np.empty(w.size + 1, w.dtype), tuple([share * weight for share in _SMOOTHING])
    flat[-1] = 0
    TVStepper(scales).run(w, whole(w.shape[1:]), flat[:-1].reshape(w.shape), lengths, threads)
    return flat


def halved(x: Array, axes: int, threads: int) -> Array:
    """The means of blocks. A last odd sample is left out."""
    means = np.empty((*x.shape[:-axes], *[n // 2 for n in x.shape[-axes:]]), x.dtype)
    _kernels.grids.halve(x, means, threads)
    return means


def spread(coarse: Array, fine: Array, threads: int) -> None:
    """Set a fine dual from a coarse one, so that each block's flow is shared evenly among its samples."""
    for axis, source, target in zip(range(3 - len(fine), 3), coarse, fine, strict=True):
        _kernels.grids.enlarge(source, axis, 0, target, threads)
