"""Reconstruction from compressive, blurred or projected measurements."""

from typing import TYPE_CHECKING, Any

from ._reconstruct import reconstruct

__all__ = ["BlockSensing", "Blur", "FourierSensing", "Radon", "reconstruct"]

if TYPE_CHECKING:
    from .operators import BlockSensing, Blur, FourierSensing, Radon
else:

    def __getattr__(name: str) -> Any:
        # The operators subclass SciPy's LinearOperator, which is slow to import.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import operators

        return getattr(operators, name)
