"""The compiled kernels. `_kernels.<family>` is that family in the chosen build."""

from types import ModuleType
from typing import TYPE_CHECKING

from . import _builds

simd = _builds.choose()
_loaded: set[str] = set()


def use(build: str) -> None:
    """Take every family from another build, as the tests do to compare them."""
    global simd
    simd = build
    while _loaded:
        del globals()[_loaded.pop()]


if TYPE_CHECKING:
    from . import block_statistics as block_statistics
    from . import channels as channels
    from . import cubes as cubes
    from . import dct_steps as dct_steps
    from . import fidelity as fidelity
    from . import filters as filters
    from . import grids as grids
    from . import groups as groups
    from . import holes as holes
    from . import hyperplanes as hyperplanes
    from . import local as local
    from . import matching as matching
    from . import network as network
    from . import noise_maps as noise_maps
    from . import plateaus as plateaus
    from . import pointwise as pointwise
    from . import probes as probes
    from . import rays as rays
    from . import reductions as reductions
    from . import rows as rows
    from . import runtime as runtime
    from . import sampling as sampling
    from . import shrink as shrink
    from . import sliding as sliding
    from . import step_search as step_search
    from . import tgv as tgv
    from . import trend as trend
    from . import tv_gap as tv_gap
    from . import tv_line as tv_line
    from . import tv_prox as tv_prox
    from . import variance_fit as variance_fit
    from . import variation as variation
    from . import weight_search as weight_search
else:

    def __getattr__(name: str) -> ModuleType:
        if not _builds.built(name, "baseline"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _loaded.add(name)
        return globals().setdefault(name, _builds.load(name, simd))
