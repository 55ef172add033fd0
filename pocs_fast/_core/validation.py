"""Judge fits to measurements whose noise is unknown, by generalised cross-validation.

Had a measurement been left out, the fit would miss it by about its residual over the share of a nudge to it
that stays in the residual (Golub, Heath and Wahba, 1979). That share is measured for all at once, with a
twin of the fit whose measurements are nudged at random (Girard, 1989).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import vectors
from .types import Array, Shape

_SEED = 0x6C7F
# A fit that leaves less than this share of a nudge is taken to leave this much: it has nothing to spare.
_LEAST_SHARE = 1e-4
# A fit's weight is lowered by this many standard errors, so that chance does not favour it.
_DOUBT = 1.0


def nudge(shape: Shape, dtype: np.dtype[Any], size: float) -> Array:
    """A fixed draw in which every sample has this size."""
    turns = np.random.default_rng(_SEED).integers(0, 4 if dtype.kind == "c" else 2, shape)
    found: Array = (size * np.array([1, -1, 1j, -1j] if dtype.kind == "c" else [1, -1])).astype(dtype)[turns]
    return found


def unfitted_share(misfit: Array, twins: Array, nudged: Array) -> float:
    """The share of a nudge that stays in the residual, from ``A @ x - y`` for a fit and its twin."""
    return max(vectors.inner(nudged, misfit - twins) / vectors.inner(nudged, nudged), _LEAST_SHARE)


def best_blend(
    fits: Sequence[Array], misfits: Sequence[Array], twins: Sequence[Array], nudged: Array
) -> Array:
    """Blend in each of some fits as far as that lowers the error on left-out measurements."""
    errors = [one / unfitted_share(one, twin, nudged) for one, twin in zip(misfits, twins, strict=True)]
    blend, error = fits[0], errors[0]
    for fit, other in zip(fits[1:], errors[1:], strict=True):
        change = error - other
        size = vectors.inner(change, change)
        doubt = _DOUBT * math.sqrt(size * vectors.inner(error, error) / error.size)
        weight = min(max((vectors.inner(error, change) - doubt) / size, 0.0), 1.0) if size else 1.0
        blend, error = (1 - weight) * blend + weight * fit, error - weight * change
    return blend
