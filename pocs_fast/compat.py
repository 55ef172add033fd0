"""Stand-ins and adapters for other libraries."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._core import checks
from ._core.arrays import floating, native, numeric
from ._core.control import Control
from ._core.layout import check_channel_axis
from ._core.types import Array, Shape
from .costs import TV, Cost
from .costs._interface import TOL, as_cost, as_functional, solve

if TYPE_CHECKING:
    from pyproximal import ProxOperator

__all__ = ["denoise_tv_chambolle", "proximal"]

# Iterations here are far cheaper than scikit-image's, so the limits are this much more generous.
_CHEAPER = 10
# The gap is at most what scikit-image's default eps gives, so that a looser one still ends near the minimum.
_LOOSEST_GAP = 2e-5
# It is no tighter than first-order steps reach in good time, nor than a certificate's rounding.
_TIGHTEST_GAP, _ROUNDINGS = 1e-9, 16
# A small max_num_iter, which suits scikit-image's looser stop, must not cut the certified run short.
_FEWEST_ITERATIONS = 5000


def denoise_tv_chambolle(
    image: ArrayLike,
    weight: float = 0.1,
    eps: float = 2.0e-4,
    max_num_iter: int = 200,
    *,
    channel_axis: int | None = None,
) -> Array:
    """Isotropic TV denoising, with the signature and scaling of scikit-image's function.

    It minimises the same objective, ``0.5 * |w - image|**2 + weight * TV(w)``, to a certified gap.
    scikit-image stops earlier, so this result is usually a little smoother.

    Parameters
    ----------
    image : array_like
        Any number of axes; more than three spatial ones take a slower path. As in scikit-image, and
        unlike the rest of this package, integers are first scaled to [0, 1] or [-1, 1].
    weight : float
        More smooths more.
    eps : float
        The duality gap is brought below a tenth of this share of the objective, and below 2e-5 of it,
        as far as precision and the iteration limit allow. A gap left above 1e-4 gives a warning.
    max_num_iter : int
        The iteration limit is ten times this, and at least 5000, as iterations here are far cheaper.
    channel_axis : int, optional
        An axis whose channels are denoised separately.

    Returns
    -------
    ndarray
        float32 for float16 or float32 input, otherwise float64.

    Examples
    --------
    >>> from pocs_fast.compat import denoise_tv_chambolle
    >>> denoise_tv_chambolle(np.uint8([0, 255]), weight=0.2)
    array([0.2, 0.8])
    """
    data = floating("image", _as_float(numeric("image", image)))
    weight, axis = checks.non_negative("weight", weight), check_channel_axis(channel_axis, data.ndim)
    wanted = min(checks.non_negative("eps", eps) / _CHEAPER, _LOOSEST_GAP)
    tol = max(wanted, _TIGHTEST_GAP, _ROUNDINGS * float(np.finfo(data.dtype).eps))
    max_iter = max(_CHEAPER * checks.count("max_num_iter", max_num_iter), _FEWEST_ITERATIONS)
    tv = as_functional(TV(isotropic=True))

    def denoise(x: Array) -> Array:
        x, control = native(x), Control(tol, max_iter, None)
        solver = tv.solver(x, control.threads)
        return solve(solver, x, weight, control, passable=TOL)[0] if weight else x.copy()

    if axis is None:
        return denoise(data)
    return np.stack([denoise(channel) for channel in np.moveaxis(data, axis, 0)], axis)


def _as_float(image: Array) -> Array:
    """scikit-image's scaling of integers by their dtype's largest value."""
    if image.dtype.kind == "f":
        return image
    if image.dtype.kind == "b":
        return image.astype(np.float64)
    limits = np.iinfo(image.dtype)
    return np.maximum(image / float(limits.max), -1.0)


def proximal(cost: Cost | str, shape: Shape | None = None, **options: Any) -> "ProxOperator":
    """Wrap a cost as a PyProximal operator on flat vectors.

    Parameters
    ----------
    cost : Cost or str
    shape : tuple of int, optional
        The shape in which the cost sees a vector; by default the vector's own.
    **options
        Passed to every `Cost.prox` call: `tol`, `max_iter` or `threads`.

    Returns
    -------
    pyproximal.ProxOperator

    Examples
    --------
    >>> from pocs_fast.compat import proximal
    >>> proximal(0.2 * pf.TV(), (1, 2)).prox(np.array([0.0, 1.0]), 1.0)
    array([0.2, 0.8])
    """
    from pyproximal import ProxOperator

    wrapped = as_cost(cost)

    def shaped(x: Array) -> Array:
        if shape is not None and np.size(x) != math.prod(shape):
            raise ValueError(f"x has {np.size(x)} samples, which do not fill shape={shape}")
        return x if shape is None else np.reshape(x, shape)

    class Adapter(ProxOperator):  # type: ignore[misc]
        def __call__(self, x: Array) -> float:
            return wrapped(shaped(x))

        def prox(self, x: Array, tau: ArrayLike) -> Array:
            # Some solvers hand over their step as an array of one number.
            step: Any = np.reshape(tau, ()) if np.size(tau) == 1 else tau
            return np.reshape(wrapped.prox(shaped(x), step, **options), np.shape(x))

    return Adapter()
