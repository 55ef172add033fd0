"""What the `denoise` command does to outputs that exist, and to other runs."""

import contextlib
import os
import stat
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import pocs_fast as pf
from pocs_fast._core import atomic
from tests.cli.children import child, killed
from tests.cli.support import noisy, put, report, tree

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs modes, links, locks and signals")

OLD = np.zeros((32, 40), np.float32)

# Each run halts with its first file written but not yet in place, until it is told to go on.
HALTING = """
from pocs_fast.io import _formats

def write(*arguments, real=_formats.write):
    real(*arguments)
    print("written", flush=True)
    sys.stdin.read()

_formats.write = write
"""

# The command's last step alone, which spares each child the import of Dask.
PUBLISHING = """
import shutil
from pathlib import Path

with atomic.resumable(Path("out/b.zarr"), print) as workspace:
    atomic.publish(shutil.copytree("in/b.zarr", workspace / "store"), Path("out/b.zarr"), workspace)
"""

CRASHES = {
    "before the swap": "atomic._exchange = die",
    "after the swap": "atomic._exchange = lambda *paths, real=atomic._exchange: die(real(*paths))",
    "between two renames": """
from pathlib import Path

def rename(path, target, real=Path.rename):
    moved = real(path, target)
    return die() if path.name == "b.zarr" else moved

atomic._exchange, Path.rename = lambda *_: False, rename
""",
}


def save(name, x):
    if name.endswith(".zarr"):
        zarr.create_array(name, data=x, chunks=(16, 16))
    else:
        put(name, x)


def load(name):
    return zarr.open(name, mode="r")[:] if name.endswith(".zarr") else np.load(name)


@pytest.mark.parametrize(("suffix", "mode"), [("npy", 0o600), ("npy", 0o664), ("zarr", 0o700)])
def test_the_mode_is_kept(denoise, suffix, mode):
    save(f"a.{suffix}", noisy())
    save(f"b.{suffix}", OLD)
    os.chmod(f"b.{suffix}", mode)
    denoise(f"a.{suffix}", "-o", f"b.{suffix}", "--overwrite")
    assert stat.S_IMODE(os.stat(f"b.{suffix}").st_mode) == mode
    assert_array_equal(load(f"b.{suffix}"), pf.denoise(noisy()))


def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (path := tmp_path / "a").touch(0o600)
    with atomic.replacing(path) as temporary:
        temporary.touch()
        assert not temporary.parent.stat().st_mode & 0o077


@pytest.mark.parametrize("suffix", ["npy", "zarr"])
@pytest.mark.parametrize("dangling", [False, True])
def test_a_links_target_is_replaced(denoise, suffix, dangling):
    source, link, target = f"a.{suffix}", f"b.{suffix}", f"far/c.{suffix}"
    save(source, noisy())
    os.mkdir("far")
    if not dangling:
        save(target, OLD)
    os.symlink(target, link)
    assert "it exists" in denoise(source, "-o", link, code=1)
    denoise(source, "-o", link, "--overwrite")
    assert os.readlink(link) == target
    assert_array_equal(load(target), pf.denoise(noisy()))
    assert (sorted(os.listdir()), os.listdir("far")) == ([source, link, "far"], [f"c.{suffix}"])


def test_two_links_to_one_target_are_refused(denoise):
    put("in/a.npy")
    put("in/b.npy")
    put("out/b.npy", OLD)
    os.symlink("b.npy", "out/a.npy")
    assert "both be written" in denoise("in", "-o", "out", "--overwrite", code=1)


def test_a_pipe_is_not_replaced(denoise):
    put("a.npy")
    os.mkfifo("b.npy")
    assert "neither a file nor a folder" in denoise("a.npy", "-o", "b.npy", "--overwrite", code=1)
    assert Path("b.npy").is_fifo()


@pytest.mark.parametrize("inputs", ["a.npy", "a.zarr", "a.npy a.zarr"])
@pytest.mark.parametrize("output", ["b.bmp", "b.dcm", "b.npy.gz"])
def test_a_suffix_that_cannot_be_written_is_not_a_folder(denoise, inputs, output):
    save("a.npy", noisy())
    save("a.zarr", noisy())
    assert "cannot write" in denoise(*inputs.split(), "-o", output, code=1)
    assert not Path(output).exists()


def test_a_folder_may_have_a_dot_in_its_name(denoise):
    put("a.npy")
    os.mkdir("run.old")
    for folder in ("alpha-0.5", "run.old"):
        denoise("a.npy", "-o", folder)
        assert tree(folder) == ["a.npy"]


def test_three_runs_at_once(denoise):
    inputs = {name: noisy(seed=seed) for seed, name in enumerate(["a.npy", "b.zarr", "c.npy", "d.zarr"])}
    for name, x in inputs.items():
        save(f"in/{name}", x)
    command = ("in", "-o", "out", "--jobs", 1, "--report", "r.jsonl")
    with contextlib.ExitStack() as stack:
        runs = [stack.enter_context(child(HALTING, *command)) for _ in range(3)]
        assert [run.stdout.readline() for run in runs] == ["written\n"] * 3
        for run in runs:
            run.stdin.close()
        for run in runs:
            assert run.wait(120) == 0, run.stderr.read()
    assert sorted(os.listdir("out")) == list(inputs)
    for name, x in inputs.items():
        assert_array_equal(load(f"out/{name}"), pf.denoise(x))
    assert len(report()) == 3 * len(inputs)
    assert sorted(line["status"] for line in report() if line["input"] == "in/b.zarr") == [
        "done",
        "skipped",
        "skipped",
    ]


def test_a_store_has_one_writer_at_a_time(tmp_path):
    def waiting():
        raise TimeoutError

    with atomic.resumable(tmp_path / "a.zarr", waiting) as workspace:
        (workspace / "work").touch()
        atomic.clear(tmp_path / "a.zarr")
        with pytest.raises(TimeoutError), atomic.resumable(tmp_path / "a.zarr", waiting):
            pass
        assert (workspace / "work").exists()


@pytest.mark.parametrize("moment", CRASHES)
def test_a_crash_leaves_the_old_store_or_the_new(denoise, moment):
    save("in/b.zarr", noisy())
    save("out/b.zarr", OLD)
    os.mkdir("one")
    os.mkdir("other")
    if moment == "after the swap" and not atomic._exchange(Path("one"), Path("other")):
        pytest.skip("this file system cannot swap folders")
    killed(f"from pocs_fast._core import atomic\n{CRASHES[moment]}\n{PUBLISHING}")
    survivor = noisy() if moment == "after the swap" else OLD
    if moment != "between two renames":  # there, it is the next run that puts the old store back
        assert_array_equal(load("out/b.zarr"), survivor)
    assert "1 skipped" in denoise("in", "-o", "out")
    assert_array_equal(load("out/b.zarr"), survivor)
    assert os.listdir("out") == ["b.zarr"]


def test_a_file_system_with_no_locks_and_no_swap(denoise, monkeypatch):
    monkeypatch.setattr(atomic, "_try_lock", lambda _: False)
    monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    for name in ("a.npy", "b.zarr"):
        save(f"in/{name}", noisy())
        save(f"out/{name}", OLD)
    denoise("in", "-o", "out", "--overwrite")
    assert sorted(os.listdir("out")) == ["a.npy", "b.zarr"]
    assert_array_equal(load("out/b.zarr"), pf.denoise(noisy()))


def test_a_file_system_with_no_links(denoise, monkeypatch):
    monkeypatch.setattr(atomic, "_link", lambda *_: False)
    put("a.npy", noisy())
    denoise("a.npy", "-o", "out/")
    assert tree("out") == ["a.npy"]
    assert_array_equal(np.load("out/a.npy"), pf.denoise(noisy()))
