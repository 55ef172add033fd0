"""Write a file or folder so that it is either complete or absent."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

#: What unfinished outputs are called, so that a folder scan can pass over them.
PARTIAL = ".pocs-fast-partial-"


@contextlib.contextmanager
def replacing(path: Path, tag: str | None = None) -> Iterator[Path]:
    """A temporary path beside `path`, which is flushed and takes its place if the block succeeds.

    With a fixed `tag`, what a killed run left under that tag is cleared away first.
    """
    temporary = path.with_name(PARTIAL + (tag or "") + "-" + secrets.token_hex(6))
    if tag is not None:
        for stale in path.parent.glob(f"{PARTIAL}{tag}-*"):
            remove(stale)
    try:
        yield temporary
        _flush(temporary)
        if temporary.is_dir() and path.exists():  # a folder cannot be renamed over another
            old = temporary.with_name(temporary.name + "-old")
            path.rename(old)
            temporary.rename(path)
            remove(old)
        else:
            temporary.replace(path)
    finally:
        remove(temporary)


def remove(path: Path) -> None:
    """Delete a file or folder if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with open(file, "rb+") as stream:
                os.fsync(stream.fileno())
