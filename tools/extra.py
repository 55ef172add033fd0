"""Print the requirements of one of the project's extras, one a line."""

import re
import sys
import tomllib
from pathlib import Path

EXTRAS = tomllib.loads(Path("pyproject.toml").read_text())["project"]["optional-dependencies"]


def requirements(extra):
    for requirement in EXTRAS[extra]:
        if nested := re.fullmatch(r"pocs-fast\[(.*)\]", requirement):
            for name in nested[1].split(","):
                yield from requirements(name)
        else:
            yield requirement


print(*requirements(sys.argv[1]), sep="\n")
