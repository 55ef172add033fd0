"""The compiled kernels. `_kernels.<family>` is that family in the chosen build."""

from types import ModuleType
from typing import TYPE_CHECKING

from . import _builds

simd = _builds.choose()

if TYPE_CHECKING:
    from . import hyperplanes as hyperplanes
    from . import reductions as reductions
    from . import runtime as runtime
    from . import spectra as spectra
    from . import variation as variation
else:
    _FAMILIES = {"hyperplanes", "reductions", "runtime", "spectra", "variation"}

    def __getattr__(name: str) -> ModuleType:
        if name not in _FAMILIES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _builds.load(name, simd)
