"""Maps from array to array. A plan is a list of them; importing a stage here lets plan files name it."""

import sys

from . import smoothing
from .base import Run, Stage, Work, apply_all
from .confine import Confine, Fence, Unfence
from .groups import Groups
from .mix import Mix, Unmix
from .noise_map import MapLevel, MapNoise
from .repair import Repair
from .sliding import Threshold
from .smoothing import Iterations, Prox, Smoothing, Steps
from .unbias import Unbias
from .wiener import Wiener

__all__ = [
    "Confine",
    "Fence",
    "Groups",
    "Iterations",
    "MapLevel",
    "MapNoise",
    "Mix",
    "Prox",
    "Repair",
    "Run",
    "Smoothing",
    "Stage",
    "Steps",
    "Threshold",
    "Unbias",
    "Unfence",
    "Unmix",
    "Wiener",
    "Work",
    "apply_all",
]

# Released pickles of plans name these modules. They also name the others of this package, and their classes.
sys.modules[f"{__name__}.steps"] = sys.modules[f"{__name__}.prox"] = smoothing
