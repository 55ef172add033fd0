"""The `denoise` command when it is killed, interrupted or out of room, and over many files."""

import errno
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pocs_fast as pf
from pocs_fast.cli._denoise._jobs import Jobs
from pocs_fast.io import _formats
from tests.cli.support import noisy, put, tree

NAMES = ["a.npy", "b.npy", "c.npy"]

# The command, but it hangs halfway through writing its second file.
HANGING = """
import signal, sys, time
from pocs_fast.cli import main
from pocs_fast.io import _formats

def write(path, picture, suffix, real=_formats.write):
    if len(picture.data) != 21:
        return real(path, picture, suffix)
    path.write_bytes(b"half")
    print("hanging", flush=True)
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
_formats.write = write
sys.exit(main())
"""


@pytest.fixture
def inputs(denoise):
    return {name: put(f"in/{name}", noisy((20 + i, 20))) for i, name in enumerate(NAMES)}


def check_rerun(denoise, inputs):
    assert not Path("out/b.npy").exists()
    denoise("in", "-o", "out")
    assert tree("out") == NAMES
    for name, x in inputs.items():
        assert_array_equal(np.load(f"out/{name}"), pf.denoise(x))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("name", "jobs", "code"), [("SIGKILL", 1, -9), ("SIGINT", 1, 130), ("SIGINT", 2, 130)]
)
def test_a_signal_and_a_rerun(denoise, inputs, name, jobs, code):
    command = [sys.executable, "-c", HANGING, "denoise", "in", "-o", "out", "--jobs", str(jobs)]
    env = {**os.environ, "PYTHONPATH": str(Path(pf.__file__).parents[1])}
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "hanging\n"
            child.send_signal(getattr(signal, name))
            error = child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert child.returncode == code
    assert "Traceback" not in error
    if name == "SIGKILL":
        assert any("partial" in path for path in tree("out"))
    check_rerun(denoise, inputs)


def test_a_full_disk_and_a_rerun(denoise, inputs, monkeypatch):
    def write(path, picture, suffix, real=_formats.write):
        real(path, picture, suffix)
        if len(picture.data) > 20:
            os.truncate(path, 200)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(_formats, "write", write)
        assert "out/b.npy: No space left" in denoise("in", "-o", "out", code=1)
    assert tree("out") == ["a.npy"]
    check_rerun(denoise, inputs)


def test_jobs_are_not_held_in_memory(tmp_path):
    def peak(folders):
        root = tmp_path / str(folders)
        for i in range(folders):
            (root / str(i)).mkdir(parents=True)
            for j in range(50):
                (root / str(i) / f"{j}.png").touch()
        # Held names keep the interpreter's table of interned strings from being rebuilt meanwhile.
        held = [path.parts for path in root.rglob("*")]
        tracemalloc.start()
        try:
            jobs = Jobs([root], tmp_path / "out", overwrite=False)
            assert jobs.check({}).files == sum(1 for _ in jobs) == len(held) - folders
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20) < peak(2) + 50_000
