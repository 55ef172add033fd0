"""Turn the many ways in which the image libraries complain into one: a one-line ValueError."""

import contextlib
import io
import logging
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import BinaryIO, cast

#: The bytes that a file may claim unless the user allows more: within a laptop's memory.
DEFAULT_LIMIT = 4 << 30
#: The characters of a library's complaint that are passed on, so that it stays about one line.
LONGEST_CAUSE = 200


class Refusal(ValueError):
    """A cause that is already in plain words, which `guarded` passes on as it is."""


def check_size(what: str, size: int, limit: int) -> None:
    """Raise if `size` bytes are over the limit."""
    if size > limit:
        raise Refusal(f"{what} would take {size:,} bytes, over the limit of {limit:,}; see --max-size")


def check_claim(size: int, limit: int) -> None:
    """Refuse a header that claims more than `limit` bytes."""
    check_size("the picture", size, limit)


_records: ContextVar[list[logging.LogRecord] | None] = ContextVar("records", default=None)


def _divert(record: logging.LogRecord) -> bool:
    records = _records.get()
    if records is not None:
        records.append(record)
    return records is None


class _Diversion:
    """Keeps `_divert` on the libraries' loggers just while some thread is within this context."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        self._change(1)

    def __exit__(self, *_: object) -> None:
        self._change(-1)

    def _change(self, users: int) -> None:
        with self._lock:
            self._users += users
            for logger in map(logging.getLogger, ("tifffile", "imagecodecs")):
                (logger.addFilter if self._users else logger.removeFilter)(_divert)


_diversion = _Diversion()


def logged() -> list[logging.LogRecord]:
    """What the libraries have logged so far in this thread's `guarded` block."""
    return _records.get() or []


@contextlib.contextmanager
def guarded(what: str) -> Iterator[None]:
    """Hold back what the libraries log in this thread, and let only the system's own OSError through."""
    token = _records.set([])
    try:
        with _diversion:
            yield
    except Refusal as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        cause = "not enough memory" if isinstance(error, MemoryError) else " ".join(str(error).split())
        raise ValueError(f"{what}: {cause[:LONGEST_CAUSE] or type(error).__name__}") from error
    finally:
        _records.reset(token)


class _PythonWrites(io.RawIOBase):
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, data: bytes) -> int:  # type: ignore[override]
        return self._file.write(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)


def checked(file: BinaryIO) -> BinaryIO:
    """`file` without its descriptor, so that every write goes through Python, which reports a full disk.

    Given a descriptor, NumPy writes through a C stream and can miss an error in its last buffer.
    """
    return cast(BinaryIO, _PythonWrites(file))
