"""Work on many items at once, without oversubscribing the cores."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from .. import _kernels
from .._kernels.threads import budget, default, unbind, usable
from . import checks

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

# A wait for a worker wakes this often, in seconds, as a Ctrl-C that comes just before it would not end it.
_WAKE = 0.25

_inherited: ContextVar[int | None] = ContextVar("threads", default=None)


def resolve(threads: int | None) -> int:
    """The thread count for a call: the caller's, or else as many as there are free cores for."""
    return (_inherited.get() or default()) if threads is None else usable(checks.count("threads", threads))


@contextlib.contextmanager
def inheriting(threads: int) -> Iterator[None]:
    """Make this the default count within a call, for operators, whose products take no such argument."""
    token = _inherited.set(threads)
    try:
        yield
    finally:
        _inherited.reset(token)


def split_cores(jobs: int | None, threads: int | None) -> tuple[int, int]:
    """(jobs, threads for each); whichever is not given takes up the cores that are left."""
    threads = None if threads is None else checks.count("threads", threads)
    jobs = max(budget() // (threads or 1), 1) if jobs is None else checks.count("jobs", jobs)
    return jobs, threads or max(budget() // jobs, 1)


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], jobs: int, executor: "Executor | None" = None
) -> Generator[Result, None, None]:
    """A lazy `map` on `jobs` threads or an executor, at most ``2 * jobs`` items ahead.

    Errors come in order too. When it ends, by an error or by being closed, work that has begun has ended and
    the rest is cancelled; only Ctrl-C does not wait. An executor is left running.
    """
    if jobs == 1 and executor is None:
        yield from map(function, items)
        return
    from concurrent.futures import ThreadPoolExecutor, wait

    pool, source = executor or ThreadPoolExecutor(jobs, "pocs_fast", unbind), iter(items)
    pending: deque[Future[Result]] = deque()
    failure, interrupted = None, False
    try:
        while True:
            try:
                pending.append(pool.submit(function, next(source)))
            except StopIteration:
                break
            except Exception as error:  # the items before it are still owed their results
                failure = error
                break
            if len(pending) >= 2 * jobs:
                yield _result(pending.popleft())
        while pending:
            yield _result(pending.popleft())
        if failure is not None:
            raise failure
    except BaseException as error:  # when it is closed, what closed it is the context
        interrupted = any(isinstance(one, KeyboardInterrupt) for one in (error, error.__context__))
        raise
    finally:
        begun = [future for future in pending if not future.cancel()]
        if executor is None:
            pool.shutdown(wait=not interrupted)
        elif not interrupted:
            wait(begun)


def for_each(function: Callable[[int], None], count: int, threads: int) -> None:
    """Call a function with each number below `count`, on threads that share the cores."""
    jobs = min(threads, count)

    def inheriting_call(number: int) -> None:
        with inheriting(threads // jobs):
            function(number)

    if jobs > 1:  # idle, the kernels' threads would spin on those cores
        _kernels.runtime.release_threads()
    for _ in ordered_map(inheriting_call, range(count), jobs):
        pass


def _result(future: "Future[Result]") -> Result:
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(_WAKE)
    return future.result()
