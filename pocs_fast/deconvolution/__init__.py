"""Deconvolution with no weight to tune."""

from ._deconvolve import deconvolve

__all__ = ["deconvolve"]
