"""The cycle of deconvolution.

The scene and its blur are kept apart, both over the whole grid. One half of a cycle smooths the first, and
pulls the second towards the data where there are any. The other half makes the second the blur of the first
again, which is diagonal in the Fourier basis. Reflecting through each half is Douglas and Rachford's method;
the split is Almeida and Figueiredo's (2013).
"""

import functools
import math
from collections.abc import Iterator

from .._core import vectors
from .._core.types import Array
from ._prior import Prior
from ._problem import Problem

# The penalty on moving the blurred scene, against its misfit, is this multiple of the root of the prior's.
# More slows what lies beyond the frame, and less the rest. The relaxation is below 2, as the prox is inexact.
_PENALTY, _RELAXATION = 1.3, 1.5
# The prior's penalty, and its strength with it, start from at least this and fall by this factor a cycle. A
# weak one would at first amplify the wrong guess beyond the frame, and take long to mend that.
_FIRST, _FALL = 0.02, 0.8
# A prox is solved to this share of the last cycle's change.
_TRACKING = 0.1
# After so many cycles at the prior's own penalty, the strength is reviewed. Then the problem is fixed.
_REVIEWS = 5, 10


def cycles(
    problem: Problem, prior: Prior, scene: Array, review: bool = True
) -> Iterator[tuple[Array, float, bool]]:
    """Each estimate, the root mean square of its change, and whether the problem is fixed by now.

    It starts from `scene`, which is overwritten, as each estimate is by the next.
    """
    grid, threads, blurred = problem.grid, problem.grid.threads, scene.copy()
    half, change, count, penalty = _RELAXATION / 2, vectors.norm(scene), 0, max(_FIRST, prior.penalty)
    while True:
        smooth = problem.smoothed(scene, functools.partial(prior.prox, error=_TRACKING * change))
        squared, moving = 0.0, _PENALTY * math.sqrt(penalty)
        for index, (x, z, u) in enumerate(zip(scene, smooth, blurred, strict=True)):
            # u is reflected through the data, and then relaxed as far as it can be before the solve.
            reflected = u.copy()
            problem.pull(index, reflected, moving)
            vectors.combine(2, reflected, -1, u, threads, out=reflected)
            vectors.combine(1 - half, u, -half, reflected, threads, out=u)
            data = grid.transform(reflected)
            sharp = grid.transform(vectors.combine(2, z, -1, x, threads, out=reflected))
            del reflected
            problem.solve(data, sharp, penalty / moving)
            vectors.combine(1, u, _RELAXATION, grid.inverse(data), threads, out=u)
            del data
            move = grid.inverse(sharp)
            vectors.combine(1, move, -1, z, threads, out=move)
            vectors.combine(1, x, _RELAXATION, move, threads, out=x)
            squared += vectors.inner(move, move, threads)
            del sharp, move
        change, count = math.sqrt(squared), count + (penalty == prior.penalty)
        penalty = max(_FALL * penalty, prior.penalty)
        if review and count in _REVIEWS:
            prior.review(problem.components(smooth))
        yield smooth, change / math.sqrt(scene.size), count > _REVIEWS[-1]
