"""What iterative calls report."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import pocs_fast  # for annotations alone, so that `typing.get_type_hints` can resolve them

from .types import Array


class ConvergenceWarning(UserWarning):
    """An iterative call ended before it reached its tolerance."""


@dataclass(frozen=True)
class Info:
    """The second result of an iterative call made with ``full_output=True``.

    Attributes
    ----------
    iterations : int
        The iterations behind the result.
    converged : bool
        Whether the stopping rule was met, rather than `max_iter` or a callback.
    history : dict of str to list of float
        Named curves recorded during the run. Each call's documentation names its own.
    gap : float or None
        Where a certificate exists, a bound on how far the objective is above its minimum.
    noise : Noise or None
        From `denoise`, `deconvolve` and ``reconstruct(sigma="auto")``: the noise that was assumed.
    plan : Plan or None
        From `denoise`: the smoothing it chose.
    residual : float or None
        From `reconstruct`: ``norm(A @ x - y)``, over the measurements that were used, less their stripes.
    notes : tuple of str
        What was found in the data, what was chosen for them, and what was skipped.
    mask : ndarray of bool or None
        From `deconvolve` and ``reconstruct(sigma="auto")``, if they left samples out: True at those used.
    weight : float, ndarray or None
        From `reconstruct`: the `weight` that gives this result again, with the same `sigma`. For many
        right-hand sides it is an array.
    """

    iterations: int
    converged: bool
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)
    gap: float | None = None
    noise: "pocs_fast.Noise | None" = None
    plan: "pocs_fast.Plan | None" = field(default=None, repr=False)
    residual: float | None = None
    notes: tuple[str, ...] = ()
    mask: Array | None = field(default=None, repr=False, compare=False)
    weight: float | Array | None = None


_deferred: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def deferring() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings in a list, so that they can be issued later or elsewhere."""
    collected: list[tuple[str, type[Warning]]] = []
    token = _deferred.set(collected)
    try:
        yield collected
    finally:
        _deferred.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (later := _deferred.get()) is not None:
        later.append((message, category))
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
