"""The scalar equation that a projection onto an ellipsoid comes down to."""

import math

from .._core.types import Array


def multiplier(squares: Array, values: Array, error: float, most_steps: int) -> float:
    """The least t >= 0 at which ``(squares / (1 + t * values) ** 2).sum()`` is at most 1, within `error`."""
    t = 0.0
    for _ in range(most_steps):  # Newton's method on one over the root, which is nearly linear and concave
        shares = 1 / (1 + t * values)
        left = squares * shares * shares
        if (total := float(left.sum())) <= 1 + error:
            break
        t += total * (math.sqrt(total) - 1) / float((left * values * shares).sum())
    return t
