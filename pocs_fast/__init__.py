"""Denoising with no parameter to tune, deconvolution and reconstruction, by projections onto epigraphs."""

import importlib
from typing import TYPE_CHECKING, Any

from ._build_info import build_info
from ._core.info import ConvergenceWarning, Info
from ._version import __version__

__all__ = [
    "L1",
    "L2",
    "TGV",
    "TV",
    "Affine",
    "Ball",
    "BlockSensing",
    "Blur",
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
    "Prox",
    "Radon",
    "SquaredError",
    "TrendFilter",
    "__version__",
    "build_info",
    "calibrate",
    "deconvolve",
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
    from . import io as io
    from .batch import denoise_batch
    from .costs import L1, L2, TGV, TV, Cost, Entropy, FilteredVariation, Prox, SquaredError, TrendFilter
    from .deconvolution import deconvolve
    from .denoising import Noise, Plan, calibrate, denoise, estimate_noise
    from .metrics import nrmse, ntv, snr
    from .sensing import BlockSensing, Blur, FourierSensing, Radon, reconstruct
    from .sets import Affine, Ball, Box, Halfspace, Hyperplane
    from .solvers import minimize, pocs
else:
    # Each module is loaded when one of its names is first used, so that a job pays only for its part.
    _MODULES = {
        "batch": "denoise_batch",
        "compat": "",
        "costs": "L1 L2 TGV TV Cost Entropy FilteredVariation Prox SquaredError TrendFilter",
        "dask": "",
        "deconvolution": "deconvolve",
        "denoising": "Noise Plan calibrate denoise estimate_noise",
        "io": "",
        "metrics": "nrmse ntv snr",
        "plot": "",
        "sensing": "BlockSensing Blur FourierSensing Radon reconstruct",
        "sets": "Affine Ball Box Halfspace Hyperplane",
        "solvers": "minimize pocs",
    }

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name == module or name in names.split():
                loaded = importlib.import_module(f"{__name__}.{module}")
                return globals().setdefault(name, loaded if name == module else getattr(loaded, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
