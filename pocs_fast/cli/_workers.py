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
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from .._core import atomic
from .._core.parallel import ordered_map
from .._kernels.threads import unbind
from . import _files, _options, _stores
from ._paths import Census, Job, OutputExistsError
from ._report import Outcome, cause, collecting, routing_warnings, showing
from ._smoothing import Settings

# Any file takes about 2 ms of Python. Threads scale if each has several times that to do without the GIL,
# which takes a file of about this many bytes for each thread.
_BYTES_A_THREAD = 1 << 19
# By the way in which it starts: a process pays once it has this many files to do.
_FILES_A_PROCESS = {"fork": 8, "spawn": 200}
# Files go to a process in groups of up to this many, so that the main one can feed a hundred.
_GROUP = 4
# Windows cannot wait on more processes.
_MOST_PROCESSES = 61 if sys.platform == "win32" else sys.maxsize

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
                plan = (_stores.process if job.kind == "store" else _files.process)(job, smoothing)
                outcome.noise = _options.in_flags(str(plan.noise))
                outcome.sigma, outcome.steps = float(plan.noise.sigma), plan.steps
    except Exception as error:  # codecs and clusters fail in many ways
        if isinstance(error.__cause__, OutputExistsError) and job.finished():  # by another run, meanwhile
            outcome.status = "skipped"
        else:
            outcome.status, outcome.error = "failed", cause(error)
    if outcome.status == "skipped":
        atomic.clear(job.output)
    outcome.seconds = round(time.perf_counter() - start, 4)
    return outcome


@contextlib.contextmanager
def for_files(
    smoothing: Settings, workers: int, census: Census
) -> Iterator[Callable[[Iterable[Job]], Iterator[Outcome]]]:
    """A function that does jobs side by side, and gives their outcomes in order."""
    if (method := _start_method(workers, census)) is None:
        yield lambda jobs: ordered_map(functools.partial(attempt, smoothing=smoothing), jobs, workers)
        return
    workers, others = min(workers, _MOST_PROCESSES), set(multiprocessing.active_children())
    size = max(min(census.pending // (8 * workers), _GROUP), 1)

    def run(jobs: Iterable[Job]) -> Iterator[Outcome]:
        source = iter(jobs)
        groups = iter(lambda: list(itertools.islice(source, size)), [])
        return itertools.chain.from_iterable(ordered_map(_attempt_each, groups, workers, pool))

    with ProcessPoolExecutor(workers, multiprocessing.get_context(method), _begin, (smoothing,)) as pool:
        try:
            pool.submit(int)  # forks every worker now
            yield run
        except BrokenExecutor:
            raise OSError(
                "a worker process was killed, perhaps for want of memory; run again with fewer --jobs"
            ) from None
        except BaseException:  # outputs are whole or absent, so nothing need be waited for
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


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
