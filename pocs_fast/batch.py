"""Denoise many arrays."""

import inspect
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from ._core.info import Info
from ._core.parallel import ordered_map, split_cores
from ._core.types import Array
from .denoising import Plan, denoise

__all__ = ["denoise_batch"]


@overload
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = ...,
    plan: Plan | None = ...,
    full_output: Literal[False] = ...,
    **options: Any,
) -> Iterator[Array]: ...
@overload
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = ...,
    plan: Plan | None = ...,
    full_output: Literal[True],
    **options: Any,
) -> Iterator[tuple[Array, Info]]: ...
@overload
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = ...,
    plan: Plan | None = ...,
    full_output: bool,
    **options: Any,
) -> Iterator[Array | tuple[Array, Info]]: ...
def denoise_batch(
    arrays: Iterable[ArrayLike], *, jobs: int | None = None, plan: Plan | None = None, **options: Any
) -> Iterator[Array | tuple[Array, Info]]:
    """Denoise arrays side by side, lazily and in order.

    At most ``2 * jobs`` arrays are held at a time, so `arrays` may be an endless generator. Each
    result is exactly what `denoise` would give.

    Parameters
    ----------
    arrays : iterable of array_like
    jobs : int, optional
        How many arrays to work on at once. By default jobs times threads fills the usable cores.
    plan : Plan, optional
        Apply this to every array instead of calibrating each.
    **options
        Those of `denoise`, or of `Plan.apply` with a plan, except `out`.

    Returns
    -------
    iterator
        The results. An array's error is raised in its turn, with its position as a note.

    Examples
    --------
    >>> frames = np.random.default_rng(0).normal(np.tri(32), 0.2, (5, 32, 32))
    >>> np.stack(list(pf.denoise_batch(frames))).shape
    (5, 32, 32)
    """
    if plan is not None and not isinstance(plan, Plan):
        raise TypeError(f"plan must be a pf.Plan, not {plan!r}; read a file with pf.Plan.load")
    function: Any = denoise if plan is None else plan.apply
    known = set(inspect.signature(function).parameters) - {"x", "out"}
    if unknown := sorted(set(options) - known):
        raise TypeError(f"denoise_batch does not take {unknown[0]}{'' if plan is None else ' with a plan'}")
    threads = options.pop("threads", None)
    jobs = split_cores(jobs, threads)[0]
    jobs, threads = split_cores(
        max(min(jobs, len(arrays)), 1) if isinstance(arrays, Sized) else jobs, threads
    )
    # A generator may fill one buffer again and again, while earlier arrays still wait their turn.
    items = iter(arrays) if jobs == 1 or isinstance(arrays, list | tuple | np.ndarray) else map(_own, arrays)

    def work(item: tuple[int, ArrayLike]) -> Any:
        try:
            return function(item[1], threads=threads, **options)
        except Exception as error:
            error.add_note(f"in array {item[0]} of the batch")
            raise

    return ordered_map(work, enumerate(items), jobs)


def _own(array: ArrayLike) -> ArrayLike:
    return array.copy() if isinstance(array, np.ndarray) else array
