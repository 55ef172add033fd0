"""Let a command or a progress bar hear how far a long call has got, at no cost to anyone else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: It gets the unit, how many are done, and of how many if that is known.
Listener = Callable[[str, int, int | None], None]

# A bar has this many characters, and is drawn again after so many seconds.
_WIDTH, _REDRAW = 30, 0.1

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


class _Bar:
    """One line on standard error: the steps that are done, out of those that are expected so far."""

    def __init__(self, unit: str = "cycles") -> None:
        self._unit = unit
        self.done, self.ahead, self.reserved, self.parts_left = 0, 0, 0, 0
        self._start = self._drawn = time.monotonic()
        self._part_start, self._parts_done = 0, 0

    def begin_part(self, number: int, count: int) -> None:
        self._part_start, self._parts_done, self.parts_left = self.done, number, count - number - 1

    def draw(self, last: bool = False) -> None:
        if not last and self.done > 1 and time.monotonic() - self._drawn < _REDRAW:
            return
        usual = self._part_start / self._parts_done if self._parts_done else self.done + self.ahead
        total = (
            self.done
            if last and not self.ahead
            else self.done + max(self.ahead, 1) + round(self.parts_left * usual)
        )
        self._drawn, share = time.monotonic(), self.done / total if total else 1.0
        filled = "#" * round(_WIDTH * share)
        count = f"{self.done}/{total} {self._unit}, {self._drawn - self._start:.0f} s"
        line = f"{share:4.0%} |{filled:<{_WIDTH}}| {count}"
        print(f"\r{line}  ", end="\n" * last, file=sys.stderr, flush=True)


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextlib.contextmanager
def bar(shown: bool, unit: str = "cycles") -> Iterator[None]:
    """Show this thread's cycles as a bar. Its total is an estimate, which is revised as the call goes on."""
    token = _bar.set(own := _Bar(unit) if shown else None)
    try:
        yield
        if own is not None:
            own.ahead = 0
    finally:
        _bar.reset(token)
        if own is not None:
            own.draw(last=True)


@contextlib.contextmanager
def part(number: int, count: int) -> Iterator[None]:
    """One of so many problems that take about equally long."""
    if (shown := _bar.get()) is not None:
        shown.begin_part(number, count)
    yield


@contextlib.contextmanager
def followed_by(cycles: int) -> Iterator[None]:
    """Work after which about so many more cycles are to come."""
    shown = _bar.get() or _Bar()
    shown.reserved += cycles
    try:
        yield
    finally:
        shown.reserved -= cycles


def cycle(ahead: Callable[[], int]) -> None:
    """Count a cycle on this thread's bar, if it has one. `ahead` estimates how many are still to come."""
    if (shown := _bar.get()) is not None:
        shown.done, shown.ahead = shown.done + 1, max(ahead(), 1) + shown.reserved
        shown.draw()
