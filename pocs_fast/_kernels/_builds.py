"""Choose among the baseline, AVX2 and AVX-512 builds of the kernels, and load them on demand."""

import functools
import importlib
import importlib.util
import os
from types import ModuleType


@functools.cache
def load(family: str, build: str) -> ModuleType:
    """A kernel family in one build, or in the baseline if it has no vector builds."""
    return importlib.import_module(_name(family, build if built(family, build) else "baseline"))


def available() -> list[str]:
    """The builds that were compiled and that this processor runs, slowest first."""
    runnable: list[str] = load("runtime", "baseline").processor_builds()
    return [build for build in runnable if built("hyperplanes", build)]


def choose() -> str:
    """The build named by POCS_FAST_SIMD, or else the fastest."""
    if not built("runtime", "baseline"):
        raise ImportError(
            "pocs_fast's kernels are not compiled in "
            f"{os.path.dirname(__file__)}. Build them with `pip install -e .` in the checkout; "
            "to use an installed copy instead, run Python from another folder."
        )
    builds = available()
    wanted = os.environ.get("POCS_FAST_SIMD", "").strip().lower() or builds[-1]
    if wanted not in builds:
        raise ImportError(
            f"POCS_FAST_SIMD={wanted} is not a build that runs here; use one of {', '.join(builds)}"
        )
    return wanted


def _name(family: str, build: str) -> str:
    return f"{__package__}._{family}_{build}"


@functools.cache
def built(family: str, build: str) -> bool:
    """Whether this family was compiled in this build."""
    return importlib.util.find_spec(_name(family, build)) is not None
