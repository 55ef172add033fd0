"""One model of noise: variance = curve(intensity) × level(position) × spectrum(frequency)."""

from ._model import Noise

__all__ = ["Noise"]
