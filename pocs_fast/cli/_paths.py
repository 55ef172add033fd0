"""What every command does about the paths it is given."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


class OutputExistsError(ValueError):
    """An output is there already, perhaps because another run has just made it."""


def check_output(path: Path, overwrite: bool) -> None:
    """Raise ValueError unless a file may be written at `path`."""
    if path.is_dir():
        raise ValueError("it is a folder; name a file")
    if os.path.lexists(path) and not overwrite:
        raise OutputExistsError("it exists; pass --overwrite to replace it")
    path = Path(os.path.realpath(path))  # of a link, the target is replaced
    if not path.parent.is_dir():
        raise ValueError("its folder does not exist")
    if not os.access(path.parent, os.W_OK):
        raise ValueError("its folder is not writable")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name in front of the ValueError or OSError that the block raises."""
    try:
        yield
    except OSError as error:
        raise OSError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
