"""How many threads a call may use, and keeping forked children alive."""

import contextlib
import functools
import math
import os

from .. import _kernels
from .contention import Watch

# Below this many samples a thread, waking the workers costs more than they save.
_GRAIN = 16384
_MOST = 8 * (os.cpu_count() or 1)

_released = True
_OPENMP = _kernels.runtime.has_openmp()
_serial = not _OPENMP
_watch = Watch()


def usable(threads: int) -> int:
    """How many of `threads` can run in this build and process."""
    # Results do not depend on the count, and an absurd one would exhaust the system.
    return 1 if _serial else threads if threads < _MOST else _MOST


def budget() -> int:
    """The cores to fill: the usable ones, within OpenMP's limit if there is one."""
    return min(_kernels.runtime.max_threads(), cores()) if _OPENMP else cores()


def default() -> int:
    """The threads for a call that names none: the budget, less any cores that other work holds."""
    return _watch.team(usable(budget()))


def effective_n_threads(threads: int, samples: int) -> int:
    """How many of `threads` are worth waking for one pass over `samples`."""
    return threads if samples >= threads * _GRAIN else samples // _GRAIN or 1


def cores() -> int:
    """The cores this process may use, under its affinity mask and cgroup quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Under OMP_PROC_BIND or OMP_PLACES, the runtime has narrowed this thread's mask to its own place.
    allowed = len(_bound()) or allowed
    return min(allowed, cgroup_quota() or allowed)


@functools.cache
def _bound() -> frozenset[int]:
    return frozenset(_kernels.runtime.bound_processors())


def unbind() -> None:
    """Let a thread of our own run on all of OpenMP's places. It would bind each one to the first."""
    if _bound() and hasattr(os, "sched_setaffinity"):
        _kernels.runtime.join()
        with contextlib.suppress(OSError):  # the places may since have been taken away
            os.sched_setaffinity(0, _bound())


@functools.cache
def cgroup_quota(membership: str = "/proc/self/cgroup", mount: str = "/sys/fs/cgroup") -> int | None:
    """The tightest CPU quota, in whole cores, of this process's cgroup and its ancestors."""
    quotas = []
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            root, files = mount, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            root, files = os.path.join(mount, "cpu"), ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        parts = [part for part in path.split("/") if part]
        for depth in range(len(parts) + 1):
            words = " ".join(_read(os.path.join(root, *parts[:depth], name)) for name in files).split()
            if len(words) == 2 and all(word.isdigit() and int(word) > 0 for word in words):
                quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def _read(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="replace") as file:
            return file.read()
    except OSError:
        return ""


def _before_fork() -> None:
    # A child inherits libgomp's record of its workers but not the workers, and waits for them
    # forever. Releasing them first cures that; where the runtime cannot, the child stays serial.
    global _released
    _released = _kernels.runtime.release_threads()


def _in_child() -> None:
    global _serial, _watch
    _serial, _watch = _serial or not _released, Watch()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
