"""Measurement operators that know their signal's shape."""

from ._block_sensing import BlockSensing
from ._fourier_sensing import FourierSensing

__all__ = ["BlockSensing", "FourierSensing"]
