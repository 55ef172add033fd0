"""What the commands tell the user."""

import sys


def line(text: str) -> str:
    """`text` on one line, after the command's name."""
    return " ".join(["pocs-fast:", *text.splitlines()])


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
