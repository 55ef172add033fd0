"""Denoise many arrays."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence, Sized
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from ._core.info import Info, deferring, warn
from ._core.parallel import ordered_map, split_cores
from ._core.types import Array
from .denoising import Plan, denoise

if TYPE_CHECKING:
    from concurrent.futures import Executor

__all__ = ["denoise_batch"]

# Small arrays that are in memory anyway go to a worker together, until they have this many samples: handing
# one over takes as long as denoising 10,000.
_TASK = 1 << 20
# But each worker gets at least this many tasks, so that all end at about the same time.
_TASKS_A_JOB = 12
# However small an array is, it takes as long as this many samples.
_OVERHEAD = 1 << 12


class _Attempt(NamedTuple):
    """What became of one array."""

    result: Any
    warnings: list[tuple[str, type[Warning]]]
    error: Exception | None


class _OnCluster:
    """A Dask client's executor, with the count of its threads and a task of its own for each submission."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor

    @property
    def num_workers(self) -> int:
        """The threads of the workers that the executor may use."""
        workers = self._executor._kwargs.get("workers")
        threads = self._executor._client.nthreads([workers] if isinstance(workers, str | int) else workers)
        return int(sum(threads.values()))

    def submit(self, function: Any, task: Any) -> Any:
        """Start a task. By default Dask would do equal tasks once, and give them one result to share."""
        return self._executor.submit(function, task, pure=False)


@overload
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = ...,
    executor: "Executor | None" = ...,
    plan: Plan | None = ...,
    full_output: Literal[False] = ...,
    **options: Any,
) -> Iterator[Array]: ...
@overload
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = ...,
    executor: "Executor | None" = ...,
    plan: Plan | None = ...,
    full_output: Literal[True],
    **options: Any,
) -> Iterator[tuple[Array, Info]]: ...
@overload
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = ...,
    executor: "Executor | None" = ...,
    plan: Plan | None = ...,
    full_output: bool,
    **options: Any,
) -> Iterator[Array | tuple[Array, Info]]: ...
def denoise_batch(
    arrays: Iterable[ArrayLike],
    *,
    jobs: int | None = None,
    executor: "Executor | None" = None,
    plan: Plan | None = None,
    **options: Any,
) -> Iterator[Array | tuple[Array, Info]]:
    """Denoise arrays side by side, lazily and in order.

    At most ``2 * jobs`` arrays are taken from an iterator ahead of their turn, so it may be endless. The
    small arrays of a list or a stack go in groups of a few megabytes. Each result is exactly what `denoise`
    would give.

    Parameters
    ----------
    arrays : iterable of array_like
    jobs : int, optional
        How many arrays to work on at once. By default jobs times threads fills the usable cores. With an
        `executor`, it is that one's number of workers, if it tells, or a Dask cluster's threads.
    executor : concurrent.futures.Executor, optional
        Do the work there, as in processes or on a cluster, instead of on threads of this interpreter. Each
        array then gets one thread, unless `threads` says otherwise. The executor is left running.
    plan : Plan, optional
        Apply this to every array instead of calibrating each.
    **options
        Those of `denoise`, or of `Plan.apply` with a plan, except `out`.

    Returns
    -------
    iterator
        The results. An array's warnings and its error come in its turn, the error with its position
        as a note.

    Raises
    ------
    TypeError
        At once, for an option that is not taken.

    See Also
    --------
    denoise, calibrate
    pocs_fast.dask.denoise : For one array beyond memory.

    Notes
    -----
    When an error arrives, or the iterator is closed, work that had begun has ended and the rest is cancelled.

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
    in_memory = isinstance(arrays, list | tuple | np.ndarray)
    if type(executor).__module__.partition(".")[0] == "distributed":
        executor = cast("Executor", _OnCluster(executor))
    jobs, options["threads"] = _split(arrays, jobs, options.get("threads"), executor)
    alone = jobs == 1 and executor is None
    # A generator may fill one buffer again and again, while earlier arrays still wait their turn.
    items = iter(arrays) if alone or in_memory else map(_own, arrays)
    most = (
        len(arrays) // (_TASKS_A_JOB * jobs) if isinstance(arrays, Sized) and in_memory and not alone else 1
    )
    work = functools.partial(_work, plan, options)
    return _results(ordered_map(work, _tasks(items, most), jobs, executor))


def _split(arrays: Iterable[Any], jobs: int | None, threads: int | None, executor: Any) -> tuple[int, int]:
    """(jobs, threads for each)."""
    if executor is not None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
        # The first is the standard library's and loky's, the second mpi4py's.
        workers = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
        return split_cores((workers or None) if jobs is None else jobs, 1 if threads is None else threads)
    jobs = split_cores(jobs, threads)[0]
    return split_cores(max(min(jobs, len(arrays)), 1) if isinstance(arrays, Sized) else jobs, threads)


def _tasks(arrays: Iterable[Any], most: int) -> Iterator[list[Any]]:
    """The arrays in groups of at most so many."""
    task, size = [], 0
    for array in arrays:
        task.append(array)
        size += _OVERHEAD + (array.size if isinstance(array, np.ndarray) else _TASK)
        if len(task) >= most or size >= _TASK:
            yield task
            task, size = [], 0
    if task:
        yield task


def _work(plan: Plan | None, options: dict[str, Any], task: Sequence[Any]) -> list[_Attempt]:
    """Do a task, up to its first error."""
    function: Any = denoise if plan is None else plan.apply
    outcomes = []
    for array in task:
        with deferring() as warnings:
            try:
                outcomes.append(_Attempt(function(array, **options), warnings, None))
            except Exception as error:
                return [*outcomes, _Attempt(None, warnings, error)]
    return outcomes


def _results(tasks: Generator[list[_Attempt], None, None]) -> Iterator[Any]:
    with contextlib.closing(tasks):
        for position, (result, warnings, error) in enumerate(itertools.chain.from_iterable(tasks)):
            try:
                for warning in warnings:
                    warn(*warning)
                if error is not None:
                    raise error
            except Exception as raised:  # a warning may be one too
                raised.add_note(f"in array {position} of the batch")
                raise
            yield result


def _own(array: ArrayLike) -> ArrayLike:
    return array.copy() if isinstance(array, np.ndarray) else array
