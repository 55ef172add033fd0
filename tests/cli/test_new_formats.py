"""A new format is one module and one row of the table, for files and for stores."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import pocs_fast as pf
import pocs_fast.dask
from pocs_fast._core import atomic
from pocs_fast.cli import _stores, main
from pocs_fast.io import _formats
from pocs_fast.io._formats import FileFormat, Selector, StoreFormat
from tests.cli import made_up_file, made_up_store
from tests.cli.support import noisy, put, report, tree

ROWS = (
    FileFormat(
        "rows", made_up_file.__name__, (".rows",), selector=Selector("column", "do this column", True)
    ),
    StoreFormat(
        "pack",
        made_up_store.__name__,
        (".pack",),
        ((0, made_up_store.SIGNATURE),),
        selector=Selector("part", "do this array", True),
    ),
)
SERIES, OTHER = noisy((2, 64, 96), dtype=np.int16), noisy((2, 32, 40), seed=1)
TABLE = np.stack([np.arange(200), noisy((200,))], axis=1)
STORE = ("a.pack", "-o", "b.pack", "--part", "series", "--axes", "TYX")


@pytest.fixture(autouse=True)
def _inputs(denoise, monkeypatch):
    monkeypatch.setattr(_formats, "FORMATS", _formats.FORMATS + ROWS)
    monkeypatch.setattr(made_up_store, "writes", [])
    np.savetxt("a.rows", TABLE)
    made_up_store.save(Path("a.pack"), series=SERIES, other=OTHER)


def test_a_file_format(denoise):
    denoise("a.rows", "-o", "b.rows", "--column", 1)
    result = np.loadtxt("b.rows")
    assert_array_equal(result[:, 0], TABLE[:, 0])
    assert_allclose(result[:, 1], pf.denoise(TABLE[:, 1]))
    denoise("a.rows", "-o", "b.npy", "--column", 1)
    assert_array_equal(np.load("b.npy"), result[:, 1])
    put("a.png")
    assert "signals only" in denoise("a.png", "-o", "c.rows", code=1)
    assert "--column is for rows files" in denoise("a.png", "-o", "b.png", "--column", 1)


def test_a_store_format_goes_block_by_block_as_zarr_does(denoise, monkeypatch):
    monkeypatch.setattr(pocs_fast.dask, "_TASK", 1)
    assert "other is copied unchanged: it was not chosen" in denoise(*STORE)
    assert len(made_up_store.writes) == 12
    assert sorted(os.listdir()) == ["a.pack", "a.rows", "b.pack"]
    zarr.create_array("a.zarr", data=SERIES, chunks=(1, 32, 32))
    denoise("a.zarr", "-o", "b.zarr", "--axes", "TYX")
    result = made_up_store.load(Path("b.pack"))
    assert_array_equal(result["series"], zarr.open("b.zarr")[...])
    assert_array_equal(result["other"], OTHER)


def test_a_store_format_has_the_commands_checks_and_options(denoise):
    denoise(*STORE, "--save-plan", "plan.json", "--plot", "plot.png")
    assert "pass --overwrite" in denoise(*STORE, code=1)
    assert "from a pack store only" in denoise("a.pack", "-o", "b.zarr", code=1)
    np.save("psf.npy", np.outer([1, 2, 1], [1, 2, 1]))
    assert main(["deconvolve", *STORE, "--psf", "psf.npy", "--overwrite", "--sigma", "10"]) == 0


def test_a_folders_inputs_can_need_their_flag(denoise):
    put("in/a.png")
    shutil.copy("a.rows", "in")
    shutil.copy("a.pack", "in")
    assert "1 done, 0 skipped, 2 ignored" in denoise("in", "-o", "out")
    denoise("in", "-o", "out", "--column", 1, "--part", "other", "--report", "r.jsonl")
    assert [line["status"] for line in report()] == ["done", "skipped", "done"]
    assert "3 skipped" in denoise("in", "-o", "out", "--column", 1, "--part", "other")
    assert tree("out") == ["a.pack", "a.png", "a.rows"]


def test_without_independent_chunks_a_store_starts_again(denoise, monkeypatch):
    def fail(*_):
        raise OSError("it broke")

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "publish", fail)
        denoise(*STORE, code=1)
        assert sorted(os.listdir()) == ["a.pack", "a.rows"]
        patch.setattr(_stores._Draft, "worth_keeping", lambda _: True)  # the draft stays, as after a kill
        denoise(*STORE, code=1)
        assert not Path("b.pack").exists()
    assert "going on" not in denoise(*STORE)


def test_without_independent_chunks_a_cluster_is_refused(denoise, monkeypatch):
    monkeypatch.setattr(_stores, "scheduler", lambda _, workers, real=_stores.scheduler: real(None, workers))
    assert "leave out --scheduler" in denoise(*STORE, "--scheduler", "unused", code=1)


def test_a_script_reads_and_writes_both():
    pf.io.write("c.pack", pf.io.read("a.rows"))
    image = pf.io.read("c.pack")
    pf.io.write("c.pack", image.with_data(image.data + 1))
    pf.io.write("c.rows", pf.io.read("c.pack"))
    assert_array_equal(np.loadtxt("c.rows"), TABLE[:, 0] + 1)
