"""Denoising with no parameter to tune, by projections onto the epigraph of a convex cost."""

import importlib
from typing import TYPE_CHECKING, Any

from . import sensing
from ._build_info import build_info
from ._info import ConvergenceWarning, Info
from ._version import __version__
from .batch import denoise_batch
from .costs import L1, L2, TV, Cost, Entropy, FilteredVariation, SquaredError
from .denoising import Noise, Plan, calibrate, denoise, estimate_noise
from .metrics import nrmse, ntv, snr
from .sensing import reconstruct
from .sets import Affine, Ball, Box, Halfspace, Hyperplane
from .solvers import minimize, pocs

__all__ = [
    "L1",
    "L2",
    "TV",
    "Affine",
    "Ball",
    "BlockSensing",
    "Box",
    "ConvergenceWarning",
    "Cost",
    "Entropy",
    "FilteredVariation",
    "FourierSensing",
    "Halfspace",
    "Hyperplane",
    "Info",
    "Noise",
    "Plan",
    "SquaredError",
    "__version__",
    "build_info",
    "calibrate",
    "denoise",
    "denoise_batch",
    "estimate_noise",
    "minimize",
    "nrmse",
    "ntv",
    "pocs",
    "reconstruct",
    "snr",
]

if TYPE_CHECKING:
    from .sensing import BlockSensing, FourierSensing
else:

    def __getattr__(name: str) -> Any:
        # These load SciPy or an optional library, so they wait until they are asked for.
        if name in sensing.__all__:
            return getattr(sensing, name)
        if name in ("compat", "dask", "plot"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
