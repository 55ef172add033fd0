"""Let a command hear how far a long call has got, at no cost to anyone else."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: It gets the unit, how many are done, and of how many if that is known.
Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(unit: str, done: int, total: int | None = None) -> None:
    """Tell this thread's listener, if it has one."""
    if (listener := _listener.get()) is not None:
        listener(unit, done, total)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send this thread's reports to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
