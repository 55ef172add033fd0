"""MkDocs hooks that add what docs/ does not hold: the home page, the reference and the files that are linked.

The pages are written to be read in the repository. Their links are redirected here to suit the site.
"""

import ast
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pocs_fast"
SUBMODULES = ["compat", "dask", "io", "plot"]


def exported(module):
    """A module's `__all__`, read without importing it."""
    path = PACKAGE / module / "__init__.py" if (PACKAGE / module).is_dir() else PACKAGE / f"{module}.py"
    return ast.literal_eval(re.search(r"^__all__ = (\[.*?\])", path.read_text("utf-8"), re.S | re.M)[1])


TOP_LEVEL = sorted(name for name in exported("") if name != "__version__")
SECTIONS = {
    "Functions": [name for name in TOP_LEVEL if name[0].islower()],
    "Classes": [*(name for name in TOP_LEVEL if name[0].isupper()), "costs.Traits"],
    **{module: [f"{module}.{name}" for name in exported(module)] for module in SUBMODULES},
}
NAMES = [name for names in SECTIONS.values() for name in names]
DATACLASSES = {"Info", "Noise"}
# The front matter of a page that has no sidebars.
FULL_WIDTH = "---\nhide: [navigation, toc]\n---\n"
# What a call returns, for classes that have no public name. It is described on that call's page.
RETURNED = {"io.read": "pocs_fast.io._image.Image"}


def page_of(name):
    return f"reference/{name}.md"


def on_config(config):
    reference = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    reference += [{title: [{name: page_of(name)} for name in names]} for title, names in SECTIONS.items()]


def on_files(files, config):
    def add(path, content, inclusion=InclusionLevel.INCLUDED):
        files.append(File.generated(config, path, content=content, inclusion=inclusion))

    add("index.md", FULL_WIDTH + (ROOT / "README.md").read_text("utf-8"))
    for name in NAMES:
        add(page_of(name), reference_page(name))
    for script in ROOT.glob("examples/*.py"):
        add(
            f"examples/{script.name}.md",
            FULL_WIDTH + listing(script, "#", "python"),
            InclusionLevel.NOT_IN_NAV,
        )
    add("LICENSE.md", listing(ROOT / "LICENSE", "#", "text"), InclusionLevel.NOT_IN_NAV)
    bundled = [listing(path, "##", "text") for path in sorted(ROOT.glob("licenses/*"))]
    add("licenses.md", "\n".join(["# Licences of bundled libraries\n", *bundled]), InclusionLevel.NOT_IN_NAV)


def reference_page(name):
    page = f"::: pocs_fast.{name}\n"
    if name in RETURNED:
        options = "heading: What it returns, toc_label: What it returns, heading_level: 2"
        page += f"\n::: {RETURNED[name]}\n    options: {{{options}, merge_init_into_class: false}}\n"
    return page


def listing(path, heading, language):
    title, text = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
    return f"{heading} {title}\n\n````{language}\n{text}````\n"


def on_page_markdown(markdown, page, config, files):
    folder = "" if page.file.src_uri == "index.md" else "docs"

    def redirect(link):
        path = posixpath.normpath(posixpath.join(folder, link[0]))
        if path == "README.md":
            return "index.md"
        return path.removeprefix("docs/") if path.startswith("docs/") else f"{path}.md"

    if page.file.src_uri == "names.md":  # link each table's first column
        markdown = re.sub(r"^\|[^|]*", lambda cell: link_names(cell[0]), markdown, flags=re.M)
    return re.sub(r"(?<=\]\()(?!https?:)[\w./-]+(?=[#)])", redirect, markdown)


def link_names(text, skip=()):
    """Link each public name, or method of one, that stands between single backticks."""

    def link(match):
        name = match[1].removeprefix("pocs_fast.").removeprefix("pf.")
        owner = name if name in NAMES else name.rpartition(".")[0]
        if match[1] in skip or owner not in NAMES:
            return match[0]
        # A field of a dataclass has no heading of its own, so the link leads to its class.
        return f"[{match[0]}][pocs_fast.{owner if owner in DATACLASSES else name}]"

    return re.sub(r"(?<!`)`([\w.]+)`(?!`)", link, text)


class MarkdownDocstrings(griffe.Extension):
    """Rewrite as Markdown the parts of a NumPy docstring that are reStructuredText."""

    def on_instance(self, *, obj, **_):
        if obj.docstring is None:
            return
        text = re.sub(r"(?<=^See Also\n--------\n)(.+\n?)+", see_also, obj.docstring.value, flags=re.M)
        text = re.sub(r"^\.\. \[(\d+)\] ", r"\1. ", text, flags=re.M)
        text = re.sub(r"\[(\d+)\]_", r"&#91;\1&#93;", text)
        # Parameters that share a description stay one entry. Split up, all would get the first one's type.
        text = re.sub(r"^\*{0,2}\w+(, \*{0,2}\w+)+(?=( : .*)?\n    )", unbreakable, text, flags=re.M)
        # In a submodule, a bare `denoise` may mean the function of that submodule.
        module = obj.path.removeprefix("pocs_fast.").partition(".")[0]
        obj.docstring.value = link_names(text, exported(module) if module in SUBMODULES else ())


class DefaultValues(griffe.Extension):
    """Show a default that is a named constant, such as ``tol=TOL``, as its value."""

    def on_function(self, *, func, **_):
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
                parameter.default = func.modules_collection[parameter.default.canonical_path].value


def unbreakable(match):
    return match[0].replace(" ", "\N{NO-BREAK SPACE}")


def see_also(section):
    """A list item for each line ``name, name : remark``."""
    items = []
    for line in re.sub(r"\n +", " ", section[0]).splitlines():
        names, _, remark = line.partition(" : ")
        items.append("- " + re.sub(r"[\w.]+", r"`\g<0>`", names) + (f": {remark}" if remark else "") + "\n")
    return "".join(items)
