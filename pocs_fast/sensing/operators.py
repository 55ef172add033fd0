"""Measurement operators that know their signal's shape."""

from ._block_sensing import BlockSensing
from ._blur import Blur
from ._fourier_sensing import FourierSensing
from ._radon import Radon

__all__ = ["BlockSensing", "Blur", "FourierSensing", "Radon"]
