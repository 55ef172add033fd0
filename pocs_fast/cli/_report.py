"""What the commands tell the user: messages, warnings, progress, the report file and the summary."""

import contextlib
import functools
import json
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Literal

from .._core import progress
from .._core.info import ConvergenceWarning
from ._options import in_flags
from ._paths import Census, naming

#: Seconds of silence before the first line.
FIRST_WAIT = 2.0
#: Each later wait is twice the last, up to this.
LONGEST_WAIT = 60.0

_NAMED_SUFFIXES = 10

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def line(text: str) -> str:
    """`text` on one line, after the command's name."""
    return escaped(" ".join(["pocs-fast:", *text.split("\n")]))


def escaped(text: str) -> str:
    """`text` with nothing that a terminal would act on. A file's name or its header may hold anything."""
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def say(text: str) -> None:
    """Print one line on stderr."""
    print(line(text), file=sys.stderr)


def cause(error: Exception) -> str:
    """Why something failed, in words."""
    if isinstance(error, MemoryError):
        return str(error) or "not enough memory"
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def showing(name: object, checkpoint: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Print a line now and then while this thread works on `name`. `checkpoint` may raise to stop it."""
    from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]

    start, wait, counts = time.monotonic(), FIRST_WAIT, {}
    due = start + wait

    def listen(unit: str, done: int, total: int | None) -> None:
        nonlocal due, wait
        checkpoint()
        counts[unit] = f"{unit} {done}" + ("" if total is None else f" of {total}")
        if (now := time.monotonic()) >= due:
            # This way of writing keeps clear of the bar that counts the files.
            tqdm.write(line(f"{name}: {', '.join(counts.values())}, after {now - start:.0f} s"), sys.stderr)
            wait = min(2 * wait, LONGEST_WAIT)
            due = now + wait

    with progress.listening(listen):
        yield


@dataclass
class Outcome:
    """One line of the report."""

    input: str
    output: str
    status: Literal["done", "skipped", "failed"] = "done"
    noise: str | None = None
    sigma: float | None = None
    steps: int | None = None
    axes: str | None = None
    images: list[str] = field(default_factory=list)
    light: float | None = None
    removed: float | None = None
    seconds: float = 0.0
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    #: Whether the input does not say that its planes are depth. It is said once, and is not in the report.
    assumed: bool = False

    def fields(self) -> dict[str, Any]:
        """What the report holds. `images` is there only for an input whose parts have names."""
        hidden = ["assumed"] + ["images"] * (not self.images)
        return {name: value for name, value in asdict(self).items() if name not in hidden}


@contextlib.contextmanager
def routing_warnings() -> Iterator[None]:
    """Send each warning to its thread's `collecting` list. Enter this once, before any thread starts."""

    def show(message: Warning | str, *args: object, **kwargs: object) -> None:
        text = in_flags(str(message))
        if (messages := _collected.get()) is None:
            say(f"warning: {text}")
        elif text not in messages:
            messages.append(text)

    with warnings.catch_warnings():
        warnings.showwarning = show
        for category in (UserWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        # Every frame's axes are decided by now, so a narrow volume is a volume.
        warnings.filterwarnings("ignore", message=".*pass channel_axis")
        yield


@contextlib.contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Put this thread's warnings in `messages`."""
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


def collecting_here() -> Callable[[], object]:
    """A function by which another thread sends its warnings where this thread's go."""
    return functools.partial(_collected.set, _collected.get())


class Report:
    """Takes the outcomes, in the main thread."""

    def __init__(self, bar: Any, file: BinaryIO | None) -> None:
        self._bar, self._file = bar, file
        self.counts: Counter[str] = Counter()
        self._assumed: set[str] = set()

    def add(self, outcome: Outcome) -> None:
        """Show and record one outcome."""
        self.counts[outcome.status] += 1
        for text in [f"warning: {text}" for text in outcome.warnings] + [outcome.error or ""]:
            if text:
                self._bar.write(line(f"{outcome.input}: {text}"), file=sys.stderr)
        if outcome.assumed and outcome.axes and outcome.axes not in self._assumed:
            self._assumed.add(axes := outcome.axes)
            text = f"its axes are taken to be {axes}, a volume, and so are those of inputs like it"
            text += f"; for a time-lapse, pass --axes {axes.replace('Z', 'T')}"
            self._bar.write(line(f"{outcome.input}: {text}"), file=sys.stderr)
        self._bar.update()
        if self._file:
            with naming(Path(self._file.name)):
                rest = json.dumps(outcome.fields()).encode() + b"\n"
                while rest:
                    rest = rest[self._file.write(rest) :]


@contextlib.contextmanager
def reporting(path: Path | None, census: Census) -> Iterator[Report]:
    """A report that is appended to `path`. The summary is printed however the block ends."""
    from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]

    with contextlib.ExitStack() as stack:
        file = None
        if path:
            with naming(path):
                # With a buffer, a full disk would fail again on closing, this time with no name.
                file = stack.enter_context(open(path, "ab", buffering=0))
                if _ends_within_a_line(path):
                    file.write(b"\n")
        # Without tqdm's monitor, a thread that would outlast the run and keep a later one from forking.
        unwatched = type("Bar", (tqdm,), {"monitor_interval": 0})
        bar = unwatched(
            total=census.files + census.stores, unit="file", leave=False, disable=None, miniters=1
        )
        report = Report(bar, file)
        try:
            yield report
        finally:
            bar.close()
            done, skipped, failed = (report.counts[status] for status in ("done", "skipped", "failed"))
            if census.ignored:
                kinds = ", ".join(f"{name} ({n})" for name, n in census.ignored.most_common(_NAMED_SUFFIXES))
                say(f"ignored, as they are not pictures that can be read: {kinds}")
            for sentence in sorted(census.cures):
                say(sentence)
            if not census.files + census.stores:
                say("nothing was done: the inputs hold no picture or store")
            say(f"{done} done, {skipped} skipped, {census.ignored.total()} ignored, {failed} failed")


def _ends_within_a_line(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    with open(path, "rb") as file:
        file.seek(-1, 2)
        return file.read(1) != b"\n"
