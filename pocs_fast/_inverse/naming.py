"""Say in words which samples were left out."""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array

# The most runs of numbers that are named.
_MOST_NAMED = 20


def numbers(values: Array) -> str:
    """Rising integers, with each run of more than three as its ends."""
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs]
    more = sum(map(len, runs[_MOST_NAMED:]))
    return ", ".join(words[:_MOST_NAMED]) + f" and {more} more" * bool(more)


def samples(marked: Array, corner: Sequence[int] = (0, 0, 0)) -> str:
    """The whole planes, rows and columns among (frames, planes, rows, columns), and a count of the rest."""
    parts, rest = [], marked
    for name, axis, along in (("plane", 1, (2, 3)), ("row", 2, (3,)), ("column", 3, (2,))):
        if min(marked.shape[2:]) > 1 and marked.shape[axis] > 1:
            whole = marked.all(along, keepdims=True) & rest.any(along, keepdims=True)
            if len(places := np.unique(np.nonzero(whole)[axis]) + corner[axis - 1]):
                parts.append(f"{name}{'s' * (len(places) > 1)} {numbers(places)}")
                rest = rest & ~whole
    if count := np.count_nonzero(rest):
        parts.append(f"{count} {'other samples' if parts else f'of {marked.size} measurements'}")
    return "; ".join(parts)


def detectors(dead: Array, first_slice: int = 0) -> str:
    """Those that are marked in (slices, detectors). Those of the same slices go together."""
    patterns, groups = np.unique(dead.T, axis=0, return_inverse=True)
    parts = []
    for number, pattern in enumerate(patterns):
        if len(slices := np.flatnonzero(pattern) + first_slice):
            where = f" of slice{'s' * (len(slices) > 1)} {numbers(slices)}" * (len(dead) > 1)
            parts.append(numbers(np.flatnonzero(groups.ravel() == number)) + where)
    more = len(parts) - _MOST_NAMED
    return "; ".join(parts[:_MOST_NAMED]) + f" and others, in {more} more groups" * (more > 0)
