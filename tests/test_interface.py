"""The public interface, which released programs rely on, and the layout of the package."""

import ast
import graphlib
import importlib
import inspect
from pathlib import Path

import pytest

import pocs_fast as pf
from pocs_fast.io._image import Image
from tests.support import run_python

PINNED = Path(__file__).parent / "stored" / "interface.txt"
PACKAGE = Path(pf.__file__).parent
# A module imports only from its own layer and those before it.
LAYERS = [
    "_version _kernels",
    "_core _build_info",
    "costs",
    "_measurements sets solvers",
    "_stages",
    "_frames",
    "noise",
    "_options",
    "_inverse",
    "sensing",
    "denoising",
    "deconvolution",
    "io",
    "batch dask compat plot metrics",
    "cli __main__",
]
# The import paths of the first release, with the names that each offered.
RELEASED = {
    "": "L1 L2 TV Affine Ball BlockSensing Box ConvergenceWarning Cost Entropy FilteredVariation "
    "FourierSensing Halfspace Hyperplane Info Noise Plan SquaredError __version__ build_info calibrate "
    "denoise denoise_batch estimate_noise minimize nrmse ntv pocs reconstruct snr "
    "batch compat costs dask denoising metrics plot sensing sets solvers",
    ".batch": "denoise_batch",
    ".cli": "main",
    ".compat": "denoise_tv_chambolle proximal",
    ".costs": "L1 L2 TV Cost Entropy FilteredVariation SquaredError",
    ".dask": "calibrate denoise store",
    ".denoising": "Noise Plan calibrate denoise estimate_noise",
    ".metrics": "nrmse ntv snr",
    ".plot": "compare convergence",
    ".sensing": "BlockSensing FourierSensing reconstruct",
    ".sensing.operators": "BlockSensing FourierSensing",
    ".sets": "Affine Ball Box Halfspace Hyperplane",
    ".solvers": "minimize pocs",
}


def public():
    """(name, object) for every public function, class and method."""
    modules = {"": pf, "compat.": pf.compat, "dask.": pf.dask, "plot.": pf.plot, "io.": pf.io}
    for prefix, module in modules.items():
        for name in sorted(set(module.__all__) - {"__version__"}):
            item = getattr(module, name)
            yield prefix + name, item
            ours = [c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("pocs_fast")]
            for member in sorted(
                {m for c in ours for m in vars(c) if not m.startswith("_") or m == "__call__"}
            ):
                if callable(value := getattr(item, member)) or isinstance(value, property):
                    yield f"{name}.{member}", value
    for member, value in sorted(vars(Image).items()):
        if not member.startswith("_"):
            yield f"io.read().{member}", value


def signature(item):
    if isinstance(item, property) or item is pf.ConvergenceWarning:
        return ""
    found = inspect.signature(
        item.__init__ if inspect.isclass(item) and item.__init__ is not object.__init__ else item
    )
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def test_names_and_signatures_are_pinned():
    """Lines may be added to the stored list, and optional parameters to a line; nothing else may change."""
    assert [name + signature(item) for name, item in public()] == PINNED.read_text().splitlines()


@pytest.mark.parametrize(("name", "item"), list(public()), ids=dict(public()))
def test_everything_public_is_documented(name, item):
    text = inspect.getdoc(item)
    assert text
    if "." not in name and item not in (pf.Info, pf.ConvergenceWarning):
        assert "Examples\n--------" in text


@pytest.mark.parametrize("path", RELEASED)
def test_released_paths_and_names_import(path):
    module = importlib.import_module(f"pocs_fast{path}")
    for name in RELEASED[path].split():
        item = getattr(module, name)
        if path != ".dask" and name in pf.__all__:
            assert item is getattr(pf, name)


def sources():
    """(dotted name within the package, its package's parts, syntax tree) for each Python file."""
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        name = ".".join(part for part in parts if part != "__init__")
        yield name, parts[:-1], ast.parse(path.read_text(encoding="utf-8"))


def imported(node, package):
    """The full dotted names that a statement imports."""
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    base = ["pocs_fast", *package][: len(package) + 2 - node.level] if node.level else []
    return [".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names]


def import_graph():
    """The modules that each module imports, also within functions and for type checking only."""
    files = list(sources())
    graph = {name: set() for name, _, _ in files}
    for name, package, tree in files:
        for target in (one for node in ast.walk(tree) for one in imported(node, package)):
            top, _, inner = target.partition(".")
            while inner not in graph:  # a name within a module, or a compiled kernel
                inner = inner.rpartition(".")[0]
            annotation = name in ("_core.info", "noise._terms") and target == "pocs_fast"
            if top == "pocs_fast" and inner != name and not annotation:
                graph[name].add(inner)
    return graph


def test_imports_run_one_way():
    rank = {name: i for i, names in enumerate(LAYERS) for name in names.split()} | {"": len(LAYERS)}
    for name, targets in import_graph().items():
        for target in targets:
            assert rank[target.partition(".")[0]] <= rank[name.partition(".")[0]], f"{name} imports {target}"


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(import_graph()).prepare()


def test_denoising_loads_nothing_but_numpy():
    code = """
        import sys, numpy as np, pocs_fast as pf
        pf.denoise(np.random.default_rng(0).random((50, 50)), refine=True)
        print(*{"scipy", "matplotlib", "dask", "PIL"} & set(sys.modules))
    """
    assert run_python(code).stdout == "\n"
