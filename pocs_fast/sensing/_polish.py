"""Finish an ℓ1 recovery from exact dense measurements at once, when the support has shown itself."""

import numpy as np

from .._arrays import native
from .._measurements._dense import Dense, times
from .._types import Array


def sparse_solution(system: Dense, y: Array, scores: Array, most: int) -> Array | None:
    """A solution of ``A @ x = y`` on the `most` highest scores, if it provably has the least ℓ1 norm."""
    support = np.sort(np.argpartition(-np.abs(scores), most)[:most])
    columns = system.matrix[:, support]
    blur = 30 * float(np.finfo(y.dtype).eps) + 1e-11
    try:
        values = _fit(columns, y)
        if np.linalg.norm(times(columns, values) - y) > blur * np.linalg.norm(y):
            return None
        kept = np.abs(values) > 10 * blur * np.abs(values).max()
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
    found: Array = np.linalg.solve(columns.conj().T @ columns, times(columns, y, adjoint=True))
    return found


def _certified(matrix: Array, support: Array, signs: Array) -> bool:
    """Look for m with ``A.H @ m`` equal to the signs on the support, and at most 1 in size elsewhere.

    Take the least m that meets the equalities, pin the entries that are too large, and repeat.
    """
    pinned, targets = support, signs
    while len(pinned) < 0.8 * len(matrix):
        columns = matrix[:, pinned]
        slope = times(matrix, times(columns, np.linalg.solve(columns.conj().T @ columns, targets)), adjoint=True)
        if np.abs(slope[pinned] - targets).max() > 1e-8:
            return False
        slope[pinned] = 0
        if np.abs(slope).max() <= 1:
            return True
        large = np.flatnonzero(np.abs(slope) > 0.9)
        pinned, targets = np.append(pinned, large), np.append(targets, 0.9 * slope[large] / np.abs(slope[large]))
    return False
