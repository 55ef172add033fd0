"""Maps from array to array. A plan is a list of them; importing a stage here lets plan files name it."""

from .base import Run, Stage, Work, apply_all
from .confine import Confine
from .fence import Fence, Unfence
from .groups import Groups
from .mix import Mix, Unmix
from .noise_map import MapLevel, MapNoise
from .prox import Prox
from .repair import Repair
from .sliding import Threshold
from .smoothing import Smoothing
from .steps import Steps
from .unbias import Unbias
from .wiener import Wiener

__all__ = [
    "Confine",
    "Fence",
    "Groups",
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
