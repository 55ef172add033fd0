"""Denoising with no parameter to tune."""

from ..noise import Noise
from ._denoise import calibrate, denoise, estimate_noise
from ._plan import Plan

__all__ = ["Noise", "Plan", "calibrate", "denoise", "estimate_noise"]
