"""Write a file or folder so that it is either complete or absent."""

import contextlib
import hashlib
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
    # A tag names a folder, so leftovers are found without a listing. The name within it is random,
    # so that of two runs at once neither can rename the other's unfinished file.
    name = secrets.token_hex(6)
    if tag is None:
        temporary = path.with_name(PARTIAL + name)
    else:
        clear(path, tag)
        temporary = path.with_name(PARTIAL + tag) / name
        temporary.parent.mkdir(exist_ok=True)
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
        if tag is not None:
            with contextlib.suppress(OSError):
                temporary.parent.rmdir()


def tag_of(path: Path) -> str:
    """A tag that is fixed by a file's name, and short however long that is."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def clear(path: Path, tag: str) -> None:
    """Delete what a killed `replacing(path, tag)` left."""
    remove(path.with_name(PARTIAL + tag))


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
