import sys
from pathlib import Path

import numpy as np
import pytest

from pocs_fast.cli import main
from pocs_fast.cli._paths import expanded
from tests.cli.support import put, tree


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["*.tif"], ["a.tif", "b.tif", "c1.tif"]),
        (["?.tif"], ["a.tif", "b.tif"]),
        (["d.png", "c*"], ["d.png", "c1.tif"]),
        (["scan [2]/*.tif"], ["scan [2]/e.tif"]),
        (["*/e.tif"], ["scan 2/e.tif", "scan [2]/e.tif"]),
        (["c[1].tif"], ["c[1].tif"]),
        (["*.fits"], ["*.fits"]),
    ],
)
def test_patterns_give_their_matches_in_order(patterns, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ["b.tif", "a.tif", "c1.tif", ".hidden.tif", "d.png", "scan [2]/e.tif", "scan 2/e.tif"]:
        put(name)
    assert expanded(map(Path, patterns)) == [Path(name) for name in expected]
    assert expanded(tmp_path / pattern for pattern in patterns) == [tmp_path / name for name in expected]


def test_the_commands_expand_their_inputs(denoise):
    for name in ["in/a.tif", "in/b.tif", "in/c.png"]:
        put(name)
    denoise("in/*.tif", "-o", "out")
    assert tree("out") == ["a.tif", "b.tif"]
    put("psf.npy", np.ones((3, 3), np.float32))
    assert main(["deconvolve", "in/*.tif", "--psf", "psf.npy", "-o", "sharp"]) == 0
    assert tree("sharp") == ["a.tif", "b.tif"]


@pytest.mark.skipif(sys.platform == "win32", reason="no name there can hold a wildcard")
def test_a_file_named_like_a_pattern_is_taken_alone(denoise):
    put("*.tif")
    put("a.tif")
    assert expanded([Path("*.tif")]) == [Path("*.tif")]


def test_a_pattern_that_matches_nothing_fails_by_name(denoise):
    assert "*.tif" in denoise("*.tif", "-o", "out", code=1)
