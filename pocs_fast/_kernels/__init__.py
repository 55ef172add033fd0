"""The compiled kernels. `_kernels.<family>` is that family in the chosen build."""

from types import ModuleType
from typing import TYPE_CHECKING

from . import _builds

simd = _builds.choose()

if TYPE_CHECKING:
    from . import block_statistics as block_statistics
    from . import channels as channels
    from . import cubes as cubes
    from . import dct_steps as dct_steps
    from . import deblur as deblur
    from . import filters as filters
    from . import groups as groups
    from . import hyperplanes as hyperplanes
    from . import local as local
    from . import matching as matching
    from . import network as network
    from . import noise_maps as noise_maps
    from . import plateaus as plateaus
    from . import pointwise as pointwise
    from . import rays as rays
    from . import reductions as reductions
    from . import rows as rows
    from . import runtime as runtime
    from . import sliding as sliding
    from . import tv_gap as tv_gap
    from . import tv_line as tv_line
    from . import tv_prox as tv_prox
    from . import variation as variation
else:

    def __getattr__(name: str) -> ModuleType:
        if not _builds.built(name, "baseline"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _builds.load(name, simd)
