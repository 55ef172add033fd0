"""The `denoise` command on Zarr stores."""

import os
import socket
from pathlib import Path

import distributed
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import pocs_fast as pf
from pocs_fast.cli import _stores
from tests.cli.support import noisy, put, report


def store(name="a.zarr", data=None, **options):
    data = noisy() if data is None else data
    zarr.create_array(name, data=data, **{"chunks": (16,) * data.ndim, **options})
    return data


def expected(x, **options):
    y = pf.denoise(x, method="hyperplanes", **options)
    return y if x.dtype.kind == "f" else np.rint(y).clip(0, np.iinfo(x.dtype).max)


@pytest.mark.parametrize(
    ("options", "metadata"), [({"zarr_format": 2}, ".zarray"), ({"shards": (16, 32, 32)}, "zarr.json")]
)
def test_an_array_keeps_its_metadata(denoise, options, metadata):
    x = store(data=noisy((20, 40, 40), dtype=np.uint8), attributes={"who": "é"}, **options)
    denoise("a.zarr", "-o", "b.zarr", "--max-size", "20K", "--jobs", 2, "--report", "r.jsonl")
    assert_array_equal(zarr.open("b.zarr")[:], expected(x))
    assert zarr.open("b.zarr").attrs["who"] == "é"
    assert Path("b.zarr", metadata).read_bytes() == Path("a.zarr", metadata).read_bytes()
    assert report()[0]["steps"] > 0
    assert "it exists" in denoise("a.zarr", "-o", "b.zarr", code=1)
    denoise("a.zarr", "-o", "b.zarr", "--overwrite", "--sigma", 3)
    assert_array_equal(zarr.open("b.zarr")[:], expected(x, sigma=3))
    assert sorted(os.listdir()) == ["a.zarr", "b.zarr", "r.jsonl"]


@pytest.mark.parametrize("version", [2, 3])
def test_ome(denoise, version):
    x = noisy((2, 2, 6, 24, 24), dtype=np.uint16)
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": n, "type": "space", "unit": "millimeter" if n == "z" else "micrometer"} for n in "zyx"]
    datasets = [
        {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [9, 1, 0.002, s, s]}]}
        for i, s in enumerate((1, 2))
    ]
    described = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    attributes = described if version == 2 else {"ome": described}
    group = zarr.create_group("a.zarr", zarr_format=version, attributes=attributes)
    group.create_array("0", data=x, chunks=(2, 1, 4, 16, 16))
    group.create_array("1", data=x[..., ::2, ::2])
    group.create_group("labels").create_array("cells", data=x)
    assert "labels is copied unchanged" in denoise("a.zarr", "-o", "b.zarr")
    found = zarr.open("b.zarr")
    assert found.attrs.asdict() == attributes
    assert_array_equal(found["labels/cells"][:], x)
    for t in range(2):
        assert_array_equal(found["0"][t], expected(x[t], channel_axis=0, spacing=(2, 1, 1)))
        assert_array_equal(found["1"][t], expected(x[t, ..., ::2, ::2], channel_axis=0, spacing=(2, 2, 2)))


def test_stores_among_files_with_one_plan(denoise):
    x = store("in/a.zarr", np.stack([noisy(sigma=20), noisy(sigma=19)]), dimension_names=("time", "y", "x"))
    y = put("in/b.npy", noisy())
    command = ("in", "-o", "out", "--save-plan", "p.json", "--plot", "p.png")
    assert "2 done" in denoise(*command)
    plan = pf.Plan.load("p.json")
    assert plan.noise.sigma == pytest.approx(19.5, rel=0.1)
    assert_array_equal(zarr.open("out/a.zarr")[1], plan.apply(x[1]))
    assert_array_equal(np.load("out/b.npy"), plan.apply(y))
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert "2 skipped" in denoise(*command)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.zarr -o b.png", "from a Zarr store only"),
        ("a.zarr -o a.zarr --overwrite", "in place"),
        ("a.zarr -o a.zarr/b.zarr", "among the inputs"),
        ("a.zarr -o b.zarr --report a.zarr/zarr.json", "--report"),
        ("a.zarr -o b.zarr --max-size 100", "one chunk"),
        ("a.zarr -o b.zarr --axes ZYX", "do not fit"),
        ("group.zarr -o b.zarr", "holds inner"),
        ("angle.zarr -o b.zarr", "'angle'"),
        ("complex.zarr -o b.zarr", "complex64"),
        ("damaged.zarr -o b.zarr --plan p.json", "damaged.zarr: "),
    ],
)
def test_refusals_leave_nothing(denoise, arguments, words):
    pf.calibrate(store()).save("p.json")
    zarr.create_group("group.zarr").create_array("inner", data=noisy())
    store("angle.zarr", dimension_names=("angle", "x"))
    store("complex.zarr", noisy(dtype=np.complex64))
    store("damaged.zarr")
    Path("damaged.zarr/c/1/1").write_bytes(b"junk")
    before = sorted(os.listdir())
    assert words in denoise(*arguments.split(), code=1)
    assert sorted(os.listdir()) == before


def test_a_cluster(denoise):
    x = store()
    with distributed.LocalCluster(
        host="127.0.0.1", dashboard_address=None, n_workers=1, processes=False, protocol="tcp"
    ) as cluster:
        denoise("a.zarr", "-o", "b.zarr", "--scheduler", cluster.scheduler_address)
        assert any("write" in str(entry[0]) for entry in cluster.scheduler.transition_log)
    assert_array_equal(zarr.open("b.zarr")[:], expected(x))


def test_a_warning_from_a_clusters_worker_is_in_the_report(denoise):
    store(data=10 * noisy().astype(np.uint16))
    with distributed.LocalCluster(
        host="127.0.0.1", dashboard_address=None, n_workers=1, processes=False, protocol="tcp"
    ) as cluster:
        flags = "--dtype", "uint8", "--report", "r.jsonl", "--scheduler", cluster.scheduler_address
        denoise("a.zarr", "-o", "b.zarr", *flags)
    assert "cut off at 255" in report()[0]["warnings"][0]


def test_advice_names_the_flags(denoise):
    store(data=np.add.outer(np.sin(np.arange(64) / 9), np.arange(64) / 31))
    assert "pass --white or --sigma" in denoise("a.zarr", "-o", "b.zarr")


def test_a_scheduler_that_is_not_there(denoise, monkeypatch):
    store()
    monkeypatch.setattr(_stores, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "cannot connect" in denoise("a.zarr", "-o", "b.zarr", "--scheduler", address, code=1)
