"""The examples in the README, the manual and examples/ run."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pocs_fast as pf

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M))
}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples_run(page):
    names = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
    assert "pf" in names


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore:dead or faulty detectors")
def test_an_example_draws_its_picture(script):
    if "import astra" in script.read_text():
        pytest.importorskip("astra")  # it has no wheel for other platforms
    made = runpy.run_path(str(script), run_name="__main__")
    if script.stem in ("fan_beam", "nufft_mri", "raw_scan"):
        assert pf.snr(made["phantom"], made["result"]) > 24
    if script.stem == "model_psf":
        assert pf.snr(made["phantom"], made["result"]) > pf.snr(made["phantom"], made["stack"] - 100) + 4
    assert Path("output", f"{script.stem}.png").stat().st_size > 10_000


def test_the_index_has_every_public_name():
    index = (ROOT / "docs" / "names.md").read_text(encoding="utf-8")
    modules = {"compat.": pf.compat, "dask.": pf.dask, "io.": pf.io, "plot.": pf.plot, "": pf}
    names = [prefix + name for prefix, module in modules.items() for name in module.__all__]
    assert [name for name in names if f"`{name}`" not in index] == []


def test_the_site_has_a_reference_for_every_public_name(tmp_path):
    pytest.importorskip("mkdocstrings", reason="`make docs` installs it")
    build = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    pages = {path.stem: path.read_text(encoding="utf-8") for path in tmp_path.glob("reference/*.html")}

    interface = (ROOT / "tests" / "stored" / "interface.txt").read_text(encoding="utf-8")
    for line in interface.splitlines():
        name = line.replace("().", ".").partition("(")[0]  # io.read().axes is a member of what it returns
        page, member = (name, "") if name in pages else name.rsplit(".", 1)
        assert f'id="pocs_fast.{page}"' in pages[page]
        assert not member or re.search(rf'id="pocs_fast\.[\w.]+\.{member}"', pages[page]), name

    for path in tmp_path.rglob("*.html"):
        html = path.read_text(encoding="utf-8")
        assert not re.search(r'<(script|link|img)[^>]* (src|href)="(https?:)?//', html), path.name
        assert not re.search(r"\[\d+\]_|\.\. \[\d+\]|\]\[pocs_fast\.", html), f"raw markup in {path.name}"


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
