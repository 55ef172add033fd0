"""The `denoise` command when it is killed, interrupted or out of room, and over many files."""

import errno
import os
import signal
import subprocess
import sys
import sysconfig
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pocs_fast as pf
from pocs_fast.cli._paths import Jobs
from pocs_fast.io import _formats
from tests.cli.children import IN_PROCESSES, child
from tests.cli.support import noisy, put, report, tree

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
    while True:  # a signal that comes just before a sleep does not end it
        time.sleep(0.05)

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
@pytest.mark.parametrize("unnamed", [False, True])
@pytest.mark.parametrize("jobs", [1, 2, "processes"])
@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_signal_and_a_rerun(denoise, inputs, name, jobs, code, unnamed):
    setup = "" if unnamed else "from pocs_fast._core import atomic; atomic._DESCRIPTORS = ''\n"
    if jobs == "processes":  # a worker that outlived the command would keep its pipes open
        setup, jobs = setup + IN_PROCESSES, 2
    command = [sys.executable, "-c", setup + HANGING, "denoise", "in", "-o", "out", "--jobs", str(jobs)]
    env = {**os.environ, "PYTHONPATH": str(Path(pf.__file__).parents[1])}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            assert run.stdout.readline() == "hanging\n"
            run.send_signal(getattr(signal, name))
            error = run.communicate(timeout=60)[1]
        finally:
            run.kill()
    assert run.returncode == code
    assert "Traceback" not in error
    if name == "SIGKILL":
        assert unnamed or any("partial" in path for path in tree("out"))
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
            jobs = Jobs([root], tmp_path / "out", overwrite=False, selection={})
            assert jobs.check({}).files == sum(1 for _ in jobs) == len(held) - folders
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20) < peak(2) + 50_000


# Each file is done with a warning that names the process.
TELLING = """
import warnings
from pocs_fast.io import _formats

def read(path, *args, real=_formats.read, **kwargs):
    warnings.warn(str(os.getpid()))
    return os._exit(1) if path.stem == "fatal" else real(path, *args, **kwargs)

_formats.read = read
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize(("count", "side", "spread"), [(40, 20, True), (3, 20, False), (16, 900, False)])
def test_many_small_files_go_to_processes(denoise, count, side, spread):
    inputs = [put(f"in/{i:02}.npy", noisy((side, side), seed=i)) for i in range(count)]
    with child(TELLING, "in", "-o", "out", "--jobs", 2, "--report", "r.jsonl") as run:
        assert f"{count} done" in run.communicate(timeout=120)[1]
    spread &= not sysconfig.get_config_var("Py_GIL_DISABLED")
    for i, (x, line) in enumerate(zip(inputs, report(), strict=True)):
        assert (line["warnings"][0] != str(run.pid)) == spread
        assert line["input"] == f"in/{i:02}.npy"
        assert_array_equal(np.load(line["output"]), pf.denoise(x))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_worker_that_dies_ends_the_run_with_a_cause(denoise, inputs):
    put("in/fatal.npy")
    with child(IN_PROCESSES + TELLING, "in", "-o", "out", "--jobs", 2) as run:
        error = run.communicate(timeout=120)[1]
    assert (run.returncode, "Traceback" in error) == (1, False)
    assert "a worker process was killed" in error


def test_workers_may_be_spawned(denoise, inputs):
    with child(IN_PROCESSES.replace("fork", "spawn"), "in", "-o", "out", "--jobs", 2) as run:
        assert "3 done" in run.communicate(timeout=120)[1]
    assert_array_equal(np.load("out/b.npy"), pf.denoise(inputs["b.npy"]))
