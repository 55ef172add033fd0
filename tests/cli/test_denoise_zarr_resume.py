"""A Zarr run that is cut short goes on from the blocks that it finished."""

import errno
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr

import pocs_fast as pf
import pocs_fast.dask
from pocs_fast._core import atomic
from pocs_fast.dask._stores import Transfer
from tests.cli.children import killed
from tests.cli.support import noisy, tree

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs locks and signals")

COMMAND = ("a.zarr", "-o", "b.zarr", "--jobs", 1)
# Two pairs of time points share their chunks, and each pair has six blocks.
BLOCKS, FINISHED = 12, 8

DYING = f"""
import pocs_fast.dask
from pocs_fast.dask._stores import Transfer

def write(job, box, real=Transfer.write, written=[]):
    if len(written) == {FINISHED}:
        (job.target.array.store.root / "c/0/0/0.0f.partial").write_bytes(b"half")
        die()
    tally = real(job, box)
    written.append(job.entry(box))
    with open("finished.txt", "a") as file:
        print(written[-1], file=file)
    return tally

pocs_fast.dask._TASK, Transfer.write = 1, write
"""


@pytest.fixture
def written(denoise, monkeypatch):
    """Make the input, and list the blocks that are written from then on."""
    x = noisy((4, 64, 96), dtype=np.int16)
    x[:, 28:36, 30:40] = -1
    options = {"dimension_names": ("t", "y", "x"), "attributes": {"_FillValue": -1}}
    zarr.create_array("a.zarr", data=x, chunks=(2, 32, 32), **options)
    entries = []

    def write(job, box, real=Transfer.write):
        tally = real(job, box)
        entries.append(job.entry(box))
        return tally

    monkeypatch.setattr(pocs_fast.dask, "_TASK", 1)
    monkeypatch.setattr(Transfer, "write", write)
    return entries


def fill_the_disk(denoise, written, *flags):
    def write(job, box, real=Transfer.write):
        if len(written) >= FINISHED:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(job, box)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Transfer, "write", write)
        assert "No space left" in denoise(*COMMAND, *flags, code=1)
    assert not Path("b.zarr").exists()
    written.clear()


def check_against_one_run(denoise, *flags):
    denoise("a.zarr", "-o", "c.zarr", *flags)
    assert tree("b.zarr") == tree("c.zarr")
    for name in tree("c.zarr"):
        assert Path("b.zarr", name).read_bytes() == Path("c.zarr", name).read_bytes()
    assert not list(Path().glob(f"{atomic.PARTIAL}*"))


def test_a_killed_run_goes_on_to_the_same_bits(denoise, written):
    killed(DYING, *COMMAND)
    assert not Path("b.zarr").exists()
    assert "going on" in denoise("a.zarr", "-o", "b.zarr", "--jobs", 2)
    finished = Path("finished.txt").read_text().split()
    assert len(finished) == FINISHED
    assert len(finished + written) == len({*finished, *written}) == BLOCKS
    check_against_one_run(denoise)


@pytest.mark.parametrize("change", ["nothing", "samples", "attributes", "plan", "options"])
def test_a_change_starts_again(denoise, written, change):
    pf.calibrate(noisy()).save("p.json")
    flags = ("--alpha", 1) if change == "options" else ("--plan", "p.json")
    fill_the_disk(denoise, written, *flags)
    if change == "samples":
        zarr.open("a.zarr")[0, :8, :8] = 200
    elif change == "attributes":
        zarr.open("a.zarr").attrs["_FillValue"] = 70
    elif change == "plan":
        pf.calibrate(noisy(), alpha=2).save("p.json")
    elif change == "options":
        flags = ("--alpha", 2)
    assert ("going on" in denoise(*COMMAND, *flags)) == (change == "nothing")
    assert len(written) == (BLOCKS - FINISHED if change == "nothing" else BLOCKS)
    check_against_one_run(denoise, *flags)


def test_a_draft_that_was_half_deleted_is_not_resumed(denoise, written):
    def interrupted(path, **_):
        next(Path(path).glob("store/c/0/0/0")).unlink()
        raise KeyboardInterrupt

    fill_the_disk(denoise, written)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shutil, "rmtree", interrupted)
        denoise(*COMMAND, "--alpha", 2, code=130)
    denoise(*COMMAND)
    check_against_one_run(denoise)


def test_an_input_that_changes_meanwhile_is_not_published(denoise, written, monkeypatch):
    def write(job, box, real=Transfer.write):
        Path("a.zarr/note").write_text("changed")
        return real(job, box)

    monkeypatch.setattr(Transfer, "write", write)
    assert "changed while" in denoise(*COMMAND, code=1)
    assert os.listdir() == ["a.zarr"]


def test_no_task_outlives_a_failure(denoise, written, monkeypatch):
    both, over, running = threading.Barrier(2, timeout=60), threading.Event(), []

    def write(job, box):
        if both.wait():
            running.append(box)
            over.wait(0.3)
            running.pop()
        raise OSError("it broke")

    monkeypatch.setattr(Transfer, "write", write)
    denoise("a.zarr", "-o", "b.zarr", "--jobs", 2, code=1)
    assert not running
    assert os.listdir() == ["a.zarr"]
