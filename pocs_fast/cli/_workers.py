"""Do the jobs of a run: on threads, or in processes where threads would queue for the interpreter."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._core import atomic
from .._core.parallel import ordered_map
from .._kernels.threads import unbind
from . import _files, _options, _stores
from ._paths import Census, Job, OutputExistsError
from ._report import Outcome, cause, collecting, routing_warnings, showing
from ._smoothing import Done, Settings

# Any file takes about 2 ms of Python. Threads scale if each has several times that to do without the GIL,
# which takes a file of about this many bytes for each thread.
_BYTES_A_THREAD = 1 << 19
# By the way in which it starts: a process pays once it has this many files to do.
_FILES_A_PROCESS = {"fork": 8, "spawn": 200}
# Files go to a process in groups of up to this many, so that the main one can feed a hundred.
_GROUP = 4
# Windows cannot wait on more processes.
_MOST_PROCESSES = 61 if sys.platform == "win32" else sys.maxsize

# After Ctrl-C, a job that has begun to write its output gets so long to end.
_LAST_WRITE_SECONDS = 1.5
_CUT_SHORT = "the output is whole, but the run was stopped before its details were recorded"
_UNDONE = "rounding to the output's type undoes most of the smoothing; to keep it, pass --dtype float32"

# In a worker process: what its jobs share, and what stays entered until it ends.
_shared: list[Settings] = []
_for_life = contextlib.ExitStack()


def attempt(job: Job, smoothing: Settings) -> Outcome:
    """Do one job. Its failure is an outcome, and does not stop the others."""
    smoothing.checkpoint()
    outcome, start = Outcome(str(job.input), str(job.output)), time.perf_counter()
    try:
        with collecting(outcome.warnings), showing(job.input, smoothing.checkpoint):
            if job.kind == "unreadable":
                raise OSError("the folder cannot be listed")
            if job.finished() and not smoothing.overwrite:
                outcome.status = "skipped"
            else:
                done = (_stores.process if job.kind == "store" else _files.process)(job, smoothing)
                _describe(outcome, done, smoothing)
    except Exception as error:  # codecs and clusters fail in many ways
        if isinstance(error.__cause__, OutputExistsError) and job.finished():  # by another run, meanwhile
            outcome.status = "skipped"
        else:
            outcome.status, outcome.error = "failed", cause(error)
    if outcome.status == "skipped":
        atomic.clear(job.output)
    outcome.seconds = round(time.perf_counter() - start, 4)
    return outcome


def _describe(outcome: Outcome, done: Done, smoothing: Settings) -> None:
    (summary, pictures, tally), first = done, done.pictures[0]
    outcome.noise = _options.in_flags(str(summary.noise))
    outcome.sigma, outcome.steps = float(summary.noise.sigma), summary.steps
    outcome.axes = first.axes if "C" in first.axes else first.axes.replace("S", "C")
    outcome.images = [name for one in pictures for name in one.columns or [one.member] if name]
    outcome.assumed = first.guessed_depth and "Z" in first.axes
    if tally is not None:
        outcome.light, outcome.removed = tally.light, tally.removed_over_noise
        if tally.is_undone and smoothing.makes_plans:
            warnings.warn(_UNDONE, stacklevel=2)


class Ledger:
    """The jobs that have been handed out and not reported. In a run cut short, some have outputs."""

    def __init__(self) -> None:
        self._open: dict[str, tuple[Job, object]] = {}
        self._outcomes: dict[str, Outcome] = {}
        self._running = set[str]()

    def handing_out(self, jobs: Iterable[Job]) -> Iterator[Job]:
        """The jobs, each entered as it is taken."""
        for job in jobs:
            self._open[str(job.output)] = job, _identity(job.output)
            yield job

    def attempt(self, job: Job, smoothing: Settings) -> Outcome:
        """Do a job in this process, and keep its outcome."""
        self._running.add(str(job.output))
        try:
            return self.keep([attempt(job, smoothing)])[0]
        finally:
            self._running.discard(str(job.output))

    def keep(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Note outcomes whose turn to be reported may not come."""
        self._outcomes.update((outcome.output, outcome) for outcome in outcomes)
        return outcomes

    def close(self, outcome: Outcome) -> None:
        """Note that an outcome has been reported."""
        self._open.pop(outcome.output, None)
        self._outcomes.pop(outcome.output, None)

    def unreported(self) -> list[Outcome]:
        """The outcomes that are still owed, once the run has been told to stop."""
        deadline = time.monotonic() + _LAST_WRITE_SECONDS
        while self._running and time.monotonic() < deadline:
            time.sleep(0.01)
        return [
            self._outcomes.get(output) or Outcome(str(job.input), output, warnings=[_CUT_SHORT])
            for output, (job, before) in self._open.items()
            if output in self._outcomes or _identity(job.output) != before
        ]


def _identity(path: Path) -> object:
    """What changes when an output appears or is replaced."""
    try:
        return (status := path.stat()).st_ino, status.st_mtime_ns
    except OSError:
        return None


@contextlib.contextmanager
def for_files(
    smoothing: Settings, workers: int, census: Census, ledger: Ledger
) -> Iterator[Callable[[Iterable[Job]], Iterator[Outcome]]]:
    """A function that does jobs side by side, and gives their outcomes in order."""
    others = set(multiprocessing.active_children())
    if (pool := _process_pool(smoothing, workers, census)) is None:
        yield lambda jobs: ordered_map(functools.partial(ledger.attempt, smoothing=smoothing), jobs, workers)
        return
    workers = min(workers, _MOST_PROCESSES)
    size = max(min(census.pending // (8 * workers), _GROUP), 1)

    def run(jobs: Iterable[Job]) -> Iterator[Outcome]:
        source = iter(jobs)
        groups = iter(lambda: list(itertools.islice(source, size)), [])
        return itertools.chain.from_iterable(
            ordered_map(_attempt_each, groups, workers, _Keeping(pool, ledger))
        )

    with pool:
        try:
            yield run
        except BrokenExecutor:
            raise OSError(
                "a worker process was killed, perhaps for want of memory; run again with fewer --jobs"
            ) from None
        except BaseException:  # outputs are whole or absent, so nothing need be waited for
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


class _Keeping(Executor):
    """A pool whose outcomes go into a ledger as soon as they arrive."""

    def __init__(self, pool: Executor, ledger: Ledger) -> None:
        self._pool, self._ledger = pool, ledger

    def submit(self, function: Any, /, *args: Any, **keywords: Any) -> Any:
        future = self._pool.submit(function, *args, **keywords)
        future.add_done_callback(
            lambda one: one.cancelled() or one.exception() or self._ledger.keep(one.result())
        )
        return future


def _process_pool(smoothing: Settings, workers: int, census: Census) -> Executor | None:
    """A pool that has started; None if threads are to be used."""
    if (method := _start_method(workers, census)) is None:
        return None
    try:
        pool = ProcessPoolExecutor(
            min(workers, _MOST_PROCESSES), multiprocessing.get_context(method), _begin, (smoothing,)
        )
    except (OSError, NotImplementedError, ImportError):  # there are no semaphores, as on AWS Lambda
        return None
    pool.submit(int)  # forks every worker now
    return pool


def _start_method(workers: int, census: Census) -> str | None:
    """How to start worker processes; None if threads are as good, or the only safe way."""
    threads_scale = census.size >= census.pending * workers * _BYTES_A_THREAD
    has_gil = getattr(sys, "_is_gil_enabled", lambda: True)()
    if workers == 1 or threads_scale or not has_gil or multiprocessing.current_process().daemon:
        return None
    if sys.platform == "linux" and threading.active_count() == 1:
        method = "fork"
    elif Path(sys.argv[0]).stem == "pocs-fast" or Path(sys.argv[0]).match("pocs_fast/__main__.py"):
        method = "spawn"  # which would run any other program that calls `main` once more
    else:
        return None
    return method if census.pending >= workers * _FILES_A_PROCESS[method] else None


def _begin(smoothing: Settings) -> None:
    """Set up a worker process. The main one hears Ctrl-C for it, and it does not outlive that."""

    def follow(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    unbind()
    threading.Thread(target=follow, args=(multiprocessing.parent_process(),), daemon=True).start()
    _for_life.enter_context(routing_warnings())
    _shared.append(replace(smoothing, stop=threading.Event()))


def _attempt_each(jobs: list[Job]) -> list[Outcome]:
    return [attempt(job, _shared[0]) for job in jobs]
