"""The `denoise` command on CSV and TSV files."""

import os
from pathlib import Path

import numpy as np
import pytest

import pocs_fast as pf

from ..support import needs_data
from .support import put, tree

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 10, 600))
CLEAN = np.c_[1000 + 300 * np.sin(X), 0.01 * np.exp(-((X - 5) ** 2))]
SIGMA = np.array([30, 0.001])
NOISY = RNG.normal(CLEAN, SIGMA)


def save(name="a.csv", order=slice(None), gaps=()):
    rows = [f"{x:.7f},{a:.0f},{b:.6f},ok" for x, (a, b) in zip(X, NOISY, strict=True)]
    for row in gaps:
        rows[row] = f"{X[row]:.7f},,NaN,lost"
    text = "\n".join(["A title", "x,counts,volts,note", *rows[order], ""])
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    return text


def load(name):
    return np.genfromtxt(name, delimiter=",", skip_header=2, usecols=(1, 2))


def cells(name, *places):
    return [[line.split(",")[n] for n in places] for line in Path(name).read_text().splitlines()[1:]]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["rising", "falling"])
def test_each_column_is_denoised_with_its_own_noise(denoise, order):
    gaps = [0, 50, *range(200, 230), 599]
    save(order=order, gaps=gaps)
    denoise("a.csv", "-o", "b.csv", "--report", "r.jsonl")
    error = (load("b.csv")[order] - CLEAN) / SIGMA
    assert np.flatnonzero(np.isnan(error).all(axis=1)).tolist() == gaps
    assert (np.sqrt(np.nanmean(error**2, axis=0)) < 0.3).all()
    assert cells("b.csv", 0, 3) == cells("a.csv", 0, 3)
    assert Path("b.csv").read_text().count(",,NaN,lost\n") == len(gaps)
    assert '"images": ["counts", "volts"]' in Path("r.jsonl").read_text()
    assert pf.io.read("b.csv").metadata["columns"] == ("counts", "volts")
    assert "--axes does not apply" in denoise("a.csv", "-o", "c.csv", "--axes", "TX", code=1)


def test_only_the_chosen_column_changes(denoise):
    save()
    denoise("a.csv", "-o", "b.csv", "--columns", "volts")
    assert cells("b.csv", 0, 1, 3) == cells("a.csv", 0, 1, 3)
    assert cells("b.csv", 2) != cells("a.csv", 2)


def test_a_european_export_gives_the_same_result(denoise):
    def exported(text):
        return text.replace(",", ";").replace(".", ",").replace("\n", "\r\n\r\n").encode("utf-16")

    Path("e.csv").write_bytes(exported(save()))
    denoise("a.csv", "-o", "b.csv")
    denoise("e.csv", "-o", "f.csv")
    assert Path("f.csv").read_bytes() == exported(Path("b.csv").read_text())


def test_a_large_offset_costs_no_precision(denoise):
    np.savetxt("a.csv", np.c_[X, 1e9 + NOISY[:, 0] / 30], "%.6f", ",")
    denoise("a.csv", "-o", "b.csv")
    assert np.std(np.loadtxt("b.csv", delimiter=",")[:, 1] - 1e9 - CLEAN[:, 0] / 30) < 0.3


def test_tables_in_a_folder_need_the_flag_and_fail_alone(denoise):
    save("in/a.csv")
    Path("in/sheet.csv").write_text("sample,dose\na,1.5\nb,2.5\n")
    put("in/picture.png")
    denoise("in", "-o", "plain")
    assert tree("plain") == ["picture.png"]
    error = denoise("in", "-o", "out", "--columns", "volts", code=1)
    assert tree("out") == ["a.csv", "picture.png"]
    assert "'volts' names no column; its columns are 1 'sample' (text), 2 'dose'" in error


def test_a_column_that_is_left_is_reported(denoise):
    np.savetxt("a.csv", np.c_[X, NOISY[:, 0], NOISY[:, 1] > 0], "%.8g", ",", header="x,y,good")
    assert "column 'good' (flags)" in denoise("a.csv", "-o", "b.csv")
    assert cells("b.csv", 0, 2) == cells("a.csv", 0, 2)


def test_to_and_from_arrays(denoise):
    save()
    assert "does not keep the table's header; column 'x', column 'note'" in denoise("a.csv", "-o", "b.npy")
    assert np.load("b.npy").shape == NOISY.shape
    put("n.npy", NOISY)
    assert "--axes XT" in denoise("n.npy", "-o", "n.tsv", code=1)
    denoise("n.npy", "-o", "n.tsv", "--axes", "XT")
    denoise("n.npy", "-o", "m.npy", "--axes", "XT")
    np.testing.assert_array_equal(np.loadtxt("n.tsv", skiprows=1), np.load("m.npy"))


@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_another_dtype(denoise, dtype):
    save()
    denoise("a.csv", "-o", "b.csv", "--columns", "counts", "--dtype", dtype)
    result = load("b.csv")[:, 0]
    assert np.std(result - CLEAN[:, 0]) < 10
    assert (result % 1).any() == (dtype == "float32")


@needs_data
@pytest.mark.parametrize("name", ["collagen.csv", "nylon.csv"])
def test_real_spectra(denoise, name):
    path = Path(os.environ["POCS_FAST_DATA"], "formats", "csv", name)
    denoise(path, "-o", "b.csv")
    assert cells("b.csv", 0) == cells(path, 0)
    old, new = (np.loadtxt(one, delimiter=",", skiprows=1)[:, -1] for one in (path, "b.csv"))
    assert np.median(np.abs(np.diff(new, 2))) < 0.5 * np.median(np.abs(np.diff(old, 2)))
    assert new.sum() == pytest.approx(old.sum(), rel=0.01)


@pytest.mark.parametrize("labels", [400 + 2.5 * np.arange(60), [f"well {n}" for n in range(60)]])
def test_numbers_beside_an_empty_corner_are_a_header(denoise, labels):
    values = np.random.default_rng(0).normal(15, 3, (60, 2)).round(3)
    rows = [f"{label},{a},{b}" for label, (a, b) in zip(labels, values, strict=True)]
    Path("a.csv").write_text("\n".join([",10.5,20.5", *rows]))
    assert "line 1, taken for a heading" in denoise("a.csv", "-o", "b.csv", "--columns", "20.5")
    assert Path("b.csv").read_text().startswith(",10.5,20.5\n")
    assert np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=2).std() < 1.5


@pytest.mark.parametrize("dtype", ["int32", "uint8"])
def test_gaps_stay_when_results_are_rounded(denoise, dtype):
    counts = np.random.default_rng(0).poisson(100, 60)
    Path("a.csv").write_text("t,n\n" + "".join(f"{t},{'' if t == 5 else n}\n" for t, n in enumerate(counts)))
    denoise("a.csv", "-o", "b.csv", "--dtype", dtype)
    cells = [line.split(",")[1] for line in Path("b.csv").read_text().splitlines()[1:]]
    assert cells.pop(5) == ""
    assert np.abs(np.array(list(map(int, cells))) - 100).max() < 10
