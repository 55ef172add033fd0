"""The paper's measures of a result against a reference."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._core.arrays import floating
from ._core.types import Array
from ._core.vectors import norm
from .costs import TV

__all__ = ["nrmse", "ntv", "snr"]


def snr(reference: ArrayLike, x: ArrayLike) -> float:
    """Signal-to-noise ratio in dB, ``20 log10(|reference| / |x - reference|)``.

    Parameters
    ----------
    reference, x : array_like
        The true data and its estimate, of one shape.

    Returns
    -------
    float
        Higher is better; infinite if the two are equal.

    Examples
    --------
    >>> round(pf.snr([3.0, 4.0], [3.0, 4.5]), 6)
    20.0
    """
    error = nrmse(reference, x)
    return -20 * math.log10(error) if error else math.inf


def nrmse(reference: ArrayLike, x: ArrayLike) -> float:
    """Normalised root-mean-square error, ``|x - reference| / |reference|``.

    Parameters
    ----------
    reference, x : array_like
        The true data and its estimate, of one shape.

    Returns
    -------
    float
        Zero if the two are equal; otherwise infinite if the reference is all zero.

    Examples
    --------
    >>> pf.nrmse([3.0, 4.0], [3.0, 4.5])
    0.1
    """
    truth, estimate = _pair(reference, x)
    error = np.asarray(np.subtract(estimate, truth, dtype=np.result_type(truth, estimate, np.float64)))
    return _ratio(norm(error), norm(truth), 0.0)


def ntv(reference: ArrayLike, x: ArrayLike) -> float:
    """Normalised total variation, ``TV(x) / TV(reference)``, with the anisotropic TV.

    Parameters
    ----------
    reference, x : array_like
        The true data and its estimate, of one shape.

    Returns
    -------
    float
        Above 1 if `x` is rougher than the reference; 1 if both are constant.

    Examples
    --------
    >>> pf.ntv([0, 2, 0], [0, 1, 0])
    0.5
    """
    truth, estimate = _pair(reference, x)
    return _ratio(TV()(estimate), TV()(truth), 1.0)


def _pair(reference: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
    truth = floating("reference", reference, allow_complex=True)
    estimate = floating("x", x, allow_complex=True)
    if truth.shape != estimate.shape:
        raise ValueError(f"x has shape {estimate.shape}; it must have reference's shape {truth.shape}")
    return truth, estimate


def _ratio(top: float, bottom: float, if_both_zero: float) -> float:
    if bottom:
        return top / bottom
    return math.inf if top else if_both_zero
