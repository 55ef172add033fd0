"""The `denoise` command in a process of its own."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pocs_fast as pf

IN_PROCESSES = "from pocs_fast.cli import _workers; _workers._start_method = lambda *_: 'fork'\n"


@contextlib.contextmanager
def child(setup, *arguments):
    """Start the command after the code `setup`. It is killed if it outlives the block."""
    script = f"import os, signal, sys\n{setup}\nfrom pocs_fast.cli import main\nsys.exit(main())"
    command = [sys.executable, "-c", script, "denoise", *map(str, arguments)]
    env = {**os.environ, "PYTHONPATH": str(Path(pf.__file__).parents[1])}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def killed(setup, *arguments):
    """Run the command until `setup` calls `die`."""
    with child(f"def die(*_): os.kill(os.getpid(), signal.SIGKILL)\n{setup}", *arguments) as process:
        error = process.communicate(timeout=120)[1]
    assert process.returncode == -9, error
