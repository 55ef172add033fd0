"""Find a sparse signal within a radius by proximal gradient steps, for an operator of which nothing is known.

A projection onto such measurements takes many products with A. A step of FISTA (Beck and Teboulle, 2009)
takes two. Each step moves the strength towards the one at which the misfit meets the radius.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.types import Array
from .._measurements import Fidelity
from .._measurements._iterative import Krylov
from .prior import Prior

# The first strength, in typical sizes of the misfit's gradient. About the largest of those leaves zero.
_FIRST = 3.5
# A step multiplies the strength by this power of the radius over the misfit, within these limits.
_POWER, _LEAST, _MOST = 2.5, 0.6, 1.3
# A strength that has fallen to this share of the first no longer matters, so the radius may be out of reach.
_NEGLIGIBLE = 1e-5
# Each step tries a curvature of this share of the last, and backtracks to this multiple of one that it meets.
_BOLDER, _MARGIN = 0.92, 1.1
# Changes below this share of the signal are far within its error from the noise. Problems of fewer than so
# many samples cost little, and are solved more closely.
_TOL, _SMALL = 2e-3, 2000


class Step(NamedTuple):
    """An iterate, with its strength, the norm of its misfit, and its relative change."""

    x: Array
    strength: float
    residual: float
    change: float


def suits(fidelity: Fidelity, prior: Prior, like: Array) -> bool:
    """Whether the measurements are noisy and costly to project onto, and the cost asks only for sparsity."""
    plain = type(fidelity) is Krylov and fidelity.radius > 0 and prior.bounds is None
    cost = prior.cost
    return (
        plain
        and cost._effective_traits().order == 0
        and len(cost._summands()) == 1
        and cost._solver_for(like, 1).exact
    )


def default_tol(samples: int) -> float:
    """The relative change at which the steps may end."""
    return _TOL * min(samples / _SMALL, 1) ** 3


def steps(fidelity: Fidelity, prior: Prior, x: Array, threads: int) -> Iterator[Step]:
    """The iterates from x on. They end only if the radius seems to be out of reach."""
    ((factor, cost),) = prior.cost._summands()
    solver = cost._solver_for(x, threads)

    def state(x: Array, misfit: Array) -> tuple[Array, Array, Array]:
        return x, misfit, native(fidelity.system.adjoint(misfit), x.dtype).reshape(x.shape)

    now = before = state(x, fidelity.misfit(x.reshape(-1)))
    size, steepness, t = vectors.norm(now[1]), vectors.norm(now[2]), 1.0
    if not (value := cost._value_at(now[2], threads)):
        return
    weight = first = _FIRST * steepness / value * steepness
    curvature = (steepness / size) ** 2
    while weight > _NEGLIGIBLE * first:
        weight *= (
            min(max((fidelity.radius / size) ** _POWER, _LEAST), _MOST)
            if size > fidelity.radius / 2
            else _MOST
        )
        t, last = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        # The misfit and its gradient are linear in x, so they are carried ahead with no product.
        ahead, expected, slope = (
            vectors.combine(1 + (last - 1) / t, a, (1 - last) / t, b)
            for a, b in zip(now, before, strict=True)
        )
        curvature *= _BOLDER
        while True:
            solver.start(vectors.combine(1, ahead, -1 / curvature, slope), weight / curvature)
            solver.advance(1)
            misfit = fidelity.misfit((x := solver.point().copy()).reshape(-1))
            moved = vectors.squared_distance(x, ahead)
            rounding = (vectors.rounding(x) * vectors.norm(fidelity.y) * 10) ** 2
            if (
                not moved
                or (met := (vectors.squared_distance(misfit, expected) - rounding) / moved) <= curvature
            ):
                break
            curvature = _MARGIN * met
        move, size = x - now[0], vectors.norm(misfit)
        t = 1.0 if vectors.inner(ahead - x, move) > 0 else t  # the momentum points uphill
        yield Step(x, weight / factor, size, vectors.norm(move) / (vectors.norm(x) or np.inf))
        before, now = now, state(x, misfit)
