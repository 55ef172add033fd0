"""Finish an ℓ1 recovery from exact dense measurements at once, when the support has shown itself."""

import math

import numpy as np

from .._core.arrays import native
from .._core.bounds import Bounds
from .._core.types import Array
from .._measurements import Fidelity
from .._measurements._dense import Dense, times
from ..costs import Cost

# The cycle of the first attempt.
_FIRST = 6
# The fewest cycles between attempts. The wait grows by half the count, so that failures cost little.
_INTERVAL = 4
# The support tried has one entry for this many rows, so that its least-squares fit is well conditioned.
_ROWS_A_SPIKE = 3
# A round swaps a third of the support for the entries that best explain the misfit.
_SWAP_DIVISOR = 3
# A fit is exact within this many roundings of y.
_ROUNDINGS = 30
# The relative error of the normal equations is added to that.
_SOLVE_ERROR = 1e-11
# An entry is a spike if it is this far above that error.
_CLEAR = 10
# The certificate pins entries above this size to it, inside the bound of 1, so that few rounds are needed.
_PIN = 0.9
# The certificate gives up when this share of the rows is used.
_MOST_PINNED = 0.8
# The certificate gives up if an equality is off by this much, as the solve is then badly conditioned.
_EQUAL = 1e-8


class Polisher:
    """Tries for the exact solution now and then, if the problem is plain basis pursuit."""

    def __init__(self, fidelity: Fidelity, cost: Cost, box: Bounds | None) -> None:
        system, parts = fidelity.system, [term for _, term in cost._summands()]
        plain = len(parts) == 1 and parts[0]._is_plain_l1()
        exact = box is None and fidelity.radius == 0 and fidelity.weights is None and fidelity.y.any()
        wide = _ROWS_A_SPIKE <= system.rows < system.columns
        self._system = system if plain and exact and wide and isinstance(system, Dense) else None
        self._y, self._due = fidelity.y, _FIRST

    def attempt(self, count: int, guess: Array) -> Array | None:
        """The solution, if one is looked for at this cycle and found."""
        if self._system is None or count < self._due:
            return None
        self._due = count + _INTERVAL + count // 2
        exact = sparse_solution(self._system, self._y, guess.reshape(-1))
        return None if exact is None else exact.reshape(guess.shape)


def sparse_solution(system: Dense, y: Array, guess: Array) -> Array | None:
    """A sparse solution of ``A @ x = y`` near the guess, if one provably has the least ℓ1 norm."""
    most, blur = system.rows // _ROWS_A_SPIKE, _ROUNDINGS * float(np.finfo(y.dtype).eps) + _SOLVE_ERROR
    swapped = most // _SWAP_DIVISOR
    support, before = _largest(guess, most), math.inf
    try:
        while True:
            columns = system.matrix.take(support, axis=1)
            values = _fit(columns, y)
            misfit = y - times(columns, values)
            residual = float(np.linalg.norm(misfit))
            if residual <= blur * np.linalg.norm(y):
                break
            if residual > before / 2:
                return None
            # Small spikes show in the misfit long before the cycle finds them.
            missing = _largest(times(system.matrix, misfit, adjoint=True), swapped)
            support, before = np.union1d(support[_largest(values, most - swapped)], missing), residual
        kept = np.abs(values) > _CLEAR * blur * np.abs(values).max()
        support, columns = support[kept], columns[:, kept]
        values = _fit(columns, y)
        if np.linalg.norm(times(columns, values) - y) > blur * np.linalg.norm(y):
            return None
        if not _certified(system.matrix, support, values / np.abs(values)):
            return None
    except np.linalg.LinAlgError:
        return None
    x = np.zeros(system.columns, values.dtype)
    x[support] = values
    return native(x, y.dtype)


def _fit(columns: Array, y: Array) -> Array:
    coefficients: Array = np.linalg.solve(columns.conj().T @ columns, times(columns, y, adjoint=True))
    return coefficients


def _certified(matrix: Array, support: Array, signs: Array) -> bool:
    """Look for m with ``A.H @ m`` equal to the signs on the support, and at most 1 in size elsewhere.

    Take the least m that meets the equalities, pin the entries that are too large, and repeat.
    """
    pinned, targets = support, signs
    while len(pinned) < _MOST_PINNED * len(matrix):
        columns = matrix.take(pinned, axis=1)
        slope = times(
            matrix, times(columns, np.linalg.solve(columns.conj().T @ columns, targets)), adjoint=True
        )
        if np.abs(slope[pinned] - targets).max() > _EQUAL:
            return False
        slope[pinned] = 0
        if np.abs(slope).max() <= 1:
            return True
        large = np.flatnonzero(np.abs(slope) > _PIN)
        pinned, targets = (
            np.append(pinned, large),
            np.append(targets, _PIN * slope[large] / np.abs(slope[large])),
        )
    return False


def _largest(values: Array, count: int) -> Array:
    return np.sort(np.argsort(-np.abs(values))[:count])
