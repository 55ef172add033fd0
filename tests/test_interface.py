"""The public interface, which released programs rely on, and the direction of imports."""

import ast
import inspect
from pathlib import Path

import pytest

import pocs_fast as pf
from tests.support import run_python

PINNED = Path(__file__).parent / "stored" / "interface.txt"
PACKAGE = Path(pf.__file__).parent
# A module imports only from layers before its own. The first has the kernels and small helpers.
LAYERS = [
    "",
    "_measurements costs",
    "sets metrics compat plot",
    "solvers denoising sensing",
    "batch dask",
    "cli __main__",
]


def public():
    """(name, object) for every public function, class and method."""
    for prefix, module in {"": pf, "compat.": pf.compat, "dask.": pf.dask, "plot.": pf.plot}.items():
        for name in sorted(set(module.__all__) - {"__version__"}):
            item = getattr(module, name)
            yield prefix + name, item
            ours = [c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("pocs_fast")]
            for member in sorted(
                {m for c in ours for m in vars(c) if not m.startswith("_") or m == "__call__"}
            ):
                if callable(value := getattr(item, member)) or isinstance(value, property):
                    yield f"{name}.{member}", value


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


def layer(parts):
    return next((i for i, names in enumerate(LAYERS) if parts and parts[0] in names.split()), 0)


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = [*own[: -node.level], *(node.module.split(".") if node.module else [])]
                for alias in node.names:
                    assert layer([*base, alias.name]) <= layer(own), f"{path} imports {base}"


def test_denoising_loads_nothing_but_numpy():
    code = """
        import sys, numpy as np, pocs_fast as pf
        pf.denoise(np.random.default_rng(0).random((50, 50)), refine=True)
        print(*{"scipy", "matplotlib", "dask", "PIL"} & set(sys.modules))
    """
    assert run_python(code).stdout == "\n"
