"""Stand-ins and adapters for other libraries."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _kernels
from ._core import checks
from ._core.arrays import floating, make_room, native, numeric
from ._core.control import Control
from ._core.layout import check_channel_axis
from ._core.parallel import resolve
from ._core.types import Array, Shape
from ._kernels.threads import effective_n_threads
from .costs import TV, Cost, Prox
from .costs._names import as_cost
from .costs._solver import TOL, solve

if TYPE_CHECKING:
    from pyproximal import ProxOperator

__all__ = ["denoise_tv_chambolle", "proximal"]

# Iterations here are far cheaper than scikit-image's, so the limits are this much more generous.
_CHEAPER = 10
# scikit-image stops when one iteration gains less than eps. As its iterations converge slowly, it is then
# still many times that above the minimum. The gap here is this multiple of eps.
_GAP_IN_EPS = 10
# scikit-image's default. A larger eps does not loosen the gap further.
_DEFAULT_EPS = 2e-4
# An array of fewer samples than this costs next to nothing.
_SMALL = 1 << 14
# So it is solved this many times closer.
_CLOSER = 100
# On a larger one, how far off scikit-image ends follows the squared distance from the image, not the
# objective. The gap may be twice its usual share of that, times the squared weight in mean steps between
# neighbours, but at least this.
_LEAST_FACTOR = 1.0
# That factor is at most this.
_MOST_FACTOR = 10.0
# The gap need never be below this times its share of the objective.
_LEAST_SHARE = 0.05
# Those steps are measured in every so many runs.
_GLIMPSE = 15
# The samples in such a run.
_RUN = 64
# Single precision is used down to this gap.
_SINGLE_GAP = 1e-3
# It also needs a weight of at least this share of the data's range.
_SINGLE_WEIGHT = 1e-3
# The gap is no tighter than first-order steps reach in good time.
_TIGHTEST_GAP = 1e-9
# Nor is it tighter than this many roundings of a certificate.
_ROUNDINGS = 16
# A solve in single precision holds about this many times the bytes of its double-precision image.
_COPIES = 5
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

    It minimises the same objective, ``0.5 * |w - image|**2 + weight * TV(w)``, to a certified gap that is
    smaller than where scikit-image stops. So this result is usually a little smoother.

    Parameters
    ----------
    image : array_like
        Any number of axes; more than three spatial ones take a slower path. As in scikit-image, and
        unlike the rest of this package, integers are first scaled to [0, 1] or [-1, 1].
    weight : float
        More smooths more.
    eps : float
        The duality gap is brought below 20 times this share of ``0.5 * |w - image|**2``, rising to 200 times
        at large weights, or below half this share of the objective; as far as precision and the iteration
        limit allow. One above the default counts as that. Small arrays are solved far closer.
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
    threads = resolve(None)
    data = floating("image", _as_float(numeric("image", image)), threads=threads)
    weight, axis = checks.non_negative("weight", weight), check_channel_axis(channel_axis, data.ndim)
    wanted = _GAP_IN_EPS * min(checks.non_negative("eps", eps), _DEFAULT_EPS)
    wanted /= _CLOSER if data.size < _SMALL else 1
    tightest = max(_TIGHTEST_GAP, _ROUNDINGS * float(np.finfo(data.dtype).eps))
    tol = max(wanted, tightest)
    max_iter = max(_CHEAPER * checks.count("max_num_iter", max_num_iter), _FEWEST_ITERATIONS)
    tv = TV(isotropic=True)

    def prox(x: Array, weight: float) -> Array:
        small = x.size < _SMALL
        control = Control(tol if small else max(_LEAST_SHARE * wanted, tightest), max_iter, threads)
        of_distance = 0 if small else 2 * wanted * _gap_factor(x, weight)
        return solve(tv._solver_for(x, control.threads), x, weight, control, TOL, of_distance)[0]

    def denoise(x: Array) -> Array:
        x = native(x)
        if not weight:
            return x.copy()
        if x.dtype == np.float32 or tol < _SINGLE_GAP:
            return prox(x, weight)
        team = effective_n_threads(threads, x.size)
        low, high = _kernels.reductions.value_range(x.reshape(-1), team)
        if not _SINGLE_WEIGHT * (high - low) <= weight <= (high - low) / _SINGLE_WEIGHT or not _fits(weight):
            return prox(x, weight)
        make_room(_COPIES * x.nbytes)
        single, result = np.empty(x.shape, np.float32), np.empty(x.shape)
        _kernels.pointwise.to_single(x.reshape(-1), low, single.reshape(-1), team)
        _kernels.pointwise.to_double(prox(single, weight).reshape(-1), low, high, result.reshape(-1), team)
        return result

    if axis is None:
        return denoise(data)
    return np.stack([denoise(channel) for channel in np.moveaxis(data, axis, 0)], axis)


def _gap_factor(x: Array, weight: float) -> float:
    """How many times the usual gap is allowed: scikit-image ends further off, the larger the weight."""
    steps = np.abs(np.diff(x.reshape(-1)[: x.size // _RUN * _RUN].reshape(-1, _RUN)[::_GLIMPSE]))
    ratio = weight / (float(steps.mean()) or weight)
    return min(max(ratio * ratio, _LEAST_FACTOR), _MOST_FACTOR)


def _fits(weight: float) -> bool:
    """Whether data on this scale, and their squares, are within single precision's range."""
    return 1e-12 < weight < 1e12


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
        Those of `Prox`. Each prox starts from the last solution.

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
    warm, last = Prox(wrapped, **options), None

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
            nonlocal last
            data = np.asarray(shaped(x))
            if last != (last := (data.shape, data.dtype)):
                warm.reset()
            return np.reshape(warm(data, step), np.shape(x))

    return Adapter()
