"""The options of `denoise`, `deconvolve` and `reconstruct`: one record, with one check for each.

`mask` and `out` are checked where they meet the data, by `as_flags` and `check_out` in `_core.arrays`.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ._core import checks
from ._core.arrays import floating
from ._core.bounds import Bounds
from ._core.layout import (
    Layout,
    axis_in_frame,
    check_axes,
    check_channel_axis,
    check_spacing,
    find_frame_axes,
    frame_of,
    spread_mask,
)
from ._core.parallel import resolve
from ._core.types import Array, Axes, Callback, Limits, Refinement, Shape, Sigma
from .costs import Cost
from .costs._base import NAMED
from .costs._names import as_cost
from .costs._orders import Candidates, candidates
from .noise import Noise
from .noise._estimate import KINDS

#: The option `mask`, and which samples of a masked array are not masked.
Masks: TypeAlias = tuple[ArrayLike | None, Array | None]


class Keywords(TypedDict, total=False):
    """The shared keywords but `full_output`, for overloads."""

    alpha: float
    sigma: Sigma
    bounds: Limits | None
    refine: Refinement
    mask: ArrayLike | None
    out: Array | None
    tol: float | None
    max_iter: int | None
    threads: int | None
    callback: Callback | None


class PictureKeywords(Keywords, total=False):
    """With those of the calls whose data are a signal, image or volume."""

    noise: Noise | str | None
    axes: Axes
    channel_axis: int | None
    spacing: ArrayLike | None


# The options that `check` reads. Each may be left out.
_NAMES = [
    "cost",
    "alpha",
    "sigma",
    "noise",
    "method",
    "bounds",
    "refine",
    "axes",
    "channel_axis",
    "spacing",
    "tol",
    "max_iter",
    "callback",
]
# Options of these types cannot change, so they are checked once for a whole batch.
_IMMUTABLE = frozenset({type(None), bool, int, float, str})


class Options(NamedTuple):
    """The options for arrays of one shape, checked. None leaves one to the call."""

    cost: Cost
    #: Whether `cost` is the call's default, because the caller gave None.
    default_cost: bool
    alpha: float
    sigma: ArrayLike | None
    method: str
    bounds: Bounds | None
    refine: Refinement
    tol: float | None
    max_iter: int | None
    threads: int
    # The rest is for data that are signals, images or volumes.
    #: That of one frame.
    layout: Layout = Layout.of((), None)
    frame_axes: Shape = ()
    #: The option `noise`, or the `Noise` that `sigma` states.
    noise: Noise | str | None = None
    #: For ``cost="auto"``: the costs to choose among. `cost` is the first of them.
    candidates: Sequence[Cost] = ()


def check(shape: Shape, given: Mapping[str, Any], default: Cost) -> Options:
    """The options for a result of this shape. `given` may hold other names too, as a call's locals do."""
    cost, sigma, bounds, tol, max_iter = map(given.get, ("cost", "sigma", "bounds", "tol", "max_iter"))
    checks.function("callback", given.get("callback"))
    if isinstance(sigma, str):
        checks.choice("sigma", sigma, ["auto"])
        sigma = None
    elif sigma is not None and np.ndim(sigma) == 0:
        sigma = checks.non_negative("sigma", sigma)
    choices = cost if isinstance(cost, Candidates) else ()
    if isinstance(cost, str) and cost == "auto":
        choices = candidates(sum(n > 1 for n in shape))
    return Options(
        cost=choices[0] if choices else default if cost is None else as_cost(cost),
        candidates=choices,
        default_cost=cost is None,
        alpha=checks.positive("alpha", given.get("alpha", 1.0)),
        sigma=sigma,
        method=checks.choice("method", given.get("method", "auto"), ["auto", "hyperplanes", "exact"]),
        bounds=None if bounds is None else Bounds.of_pair(bounds, shape),
        refine=checks.refinement(given.get("refine", False)),
        tol=None if tol is None else checks.non_negative("tol", tol),
        max_iter=None if max_iter is None else checks.count("max_iter", max_iter),
        threads=resolve(given.get("threads")),
    )


def check_for_frames(
    shape: Shape, given: Mapping[str, Any], default: Cost, masks: Masks | None = None
) -> Options:
    """`check`, with the options that say how an array of this shape is laid out and what its noise is."""
    named = {name: given[name] for name in _NAMES if name in given}
    threads = resolve(given.get("threads"))
    if _IMMUTABLE.issuperset(map(type, named.values())):
        kind: Any = NAMED.get(named.get("cost", ""))
        return _for_frames(shape, default, None, kind, threads=threads, **named)
    return _for_frames.__wrapped__(shape, default, masks, None, threads=threads, **named)


@functools.lru_cache(maxsize=64, typed=True)  # True equals 1, but only one of them may be right
def _for_frames(shape: Shape, default: Cost, masks: Masks | None, named: object, **given: Any) -> Options:
    """`named` is the class that the cost's name stands for. It is in the cache's key, as names are reused."""
    options = check(shape, given, default)
    cost, sigma = options.cost, options.sigma
    axes, channel_axis, spacing = map(given.get, ("axes", "channel_axis", "spacing"))
    if len(parts := cost._summands()) == 1:  # the strength is calibrated, so a factor changes nothing
        cost = parts[0][1]
    frame_axes: Shape = ()
    if axes is not None:
        cost, channel_axis, frame_axes = _within_frame(cost, channel_axis, axes, len(shape))
        spacing = _in_axis_order(spacing, check_axes(axes, len(shape)))
    frame = frame_of(shape, frame_axes)
    cost, layout = _cost_and_layout(cost, frame, channel_axis, spacing)
    if options.candidates and isinstance(given["cost"], str):
        if options.method == "hyperplanes":
            raise ValueError(
                'cost="auto" chooses among costs that take no steps; leave out method="hyperplanes"'
            )
        options = options._replace(candidates=candidates(layout.axes, check_spacing(spacing)))
        cost = options.candidates[0]
    if sigma is not None and np.ndim(sigma):
        valid = None if masks is None else spread_mask(*masks, shape, layout, frame_axes)
        sigma = _map_of_a_frame(sigma, valid, shape, layout, frame_axes)
    noise = _stated_noise(sigma, given.get("noise"), frame, layout)
    return options._replace(cost=cost, layout=layout, frame_axes=frame_axes, noise=noise)


def deviations(sigma: ArrayLike) -> Array:
    """A `sigma` that is an array."""
    each = floating("sigma", sigma)
    if each.min() < 0:
        raise ValueError(f"sigma holds a negative deviation, {each.min():g}; each must be zero or more")
    return each


def _within_frame(
    cost: Cost, channel_axis: int | None, axes: Any, ndim: int
) -> tuple[Cost, int | None, Shape]:
    """The cost and the channel axis as one frame sees them, and the axes that index frames."""
    own_axis = cost._effective_traits().channel_axis
    frame_axes = find_frame_axes(axes, own_axis if channel_axis is None else channel_axis, ndim)
    if own_axis is not None and frame_axes:
        if not hasattr(cost, "channel_axis"):
            raise ValueError("axes cannot be used with a sum of costs that has a channel_axis of its own")
        if check_channel_axis(own_axis, ndim) in frame_axes:
            raise ValueError(
                f"channel_axis={channel_axis} differs from the cost's own, {own_axis}; give only one"
            )
        cost = cost._with_attributes(channel_axis=axis_in_frame(own_axis, frame_axes, ndim))
    return cost, axis_in_frame(channel_axis, frame_axes, ndim), frame_axes


def _in_axis_order(spacing: Any, axes: Shape) -> tuple[float, ...] | None:
    """A spacing that is given in the order of `axes`, in the array's order."""
    steps = check_spacing(spacing)
    if steps is None:
        return None
    if len(steps) != len(axes):
        raise ValueError(f"spacing has {len(steps)} entries but axes has {len(axes)}; give one for each")
    return tuple(step for _, step in sorted(zip(axes, steps, strict=True)))


def _map_of_a_frame(sigma: Any, valid: Array | None, shape: Shape, layout: Layout, frame_axes: Shape) -> Any:
    """`sigma` for one frame. In a map, an entry that no valid sample has counts as the median of the rest."""
    given, frame = np.shape(sigma), frame_of(shape, frame_axes)
    if frame_axes and given == shape:
        known = np.True_ if valid is None else valid
        each = deviations(np.where(known, sigma, 0))
        sigma, given = each.max(frame_axes, keepdims=True), frame
        if (known & (each != sigma)).any():
            raise ValueError("sigma differs between frames, which share one plan; denoise them one by one")
        sigma = sigma.squeeze(frame_axes)
    if valid is None or not valid.any():
        return sigma
    used = np.asarray(valid.any(frame_axes))
    if given != frame and layout.channel_axis is not None and given != (frame[layout.channel_axis],):
        used = np.asarray(used.any(layout.channel_axis))
    return (
        np.where(used, sigma, np.median(deviations(np.asarray(sigma)[used])))
        if given == used.shape
        else sigma
    )


def _cost_and_layout(
    cost: Cost, shape: Shape, channel_axis: int | None, spacing: ArrayLike | None
) -> tuple[Cost, Layout]:
    """The cost with its spacing, and the layout of an array of this shape."""
    channel_axis = check_channel_axis(channel_axis, len(shape))
    traits = cost._effective_traits()
    own_axis = check_channel_axis(traits.channel_axis, len(shape))
    if own_axis is not None and channel_axis not in (None, own_axis):
        raise ValueError(
            f"channel_axis={channel_axis} differs from the cost's own, {own_axis}; give only one"
        )
    layout = Layout.of(shape, channel_axis if own_axis is None else own_axis)
    own_spacing = getattr(cost, "spacing", None) if traits.takes_spacing else None
    if spacing is not None:
        if not traits.takes_spacing or own_spacing is not None:
            raise ValueError(
                "spacing applies only to a cost that takes one, as TV does, and has none of its own"
            )
        cost = cost._with_attributes(spacing=(own_spacing := check_spacing(spacing)))
    layout.scales(own_spacing)  # raises unless there is one entry for each axis
    if traits.reach is not None and own_axis is not None:  # it treats the channels one by one anyway
        cost = cost._with_attributes(channel_axis=None)
    return cost, layout


def _stated_noise(sigma: Any, noise: Noise | str | None, shape: Shape, layout: Layout) -> Noise | str | None:
    """The options `sigma` and `noise` as one."""
    if sigma is not None:
        if noise is not None:
            raise ValueError("give sigma or noise, not both; pf.Noise(sigma, ...) states both at once")
        return _from_sigma(sigma, shape, layout)
    if isinstance(noise, str):
        checks.choice("noise", noise, KINDS)
    elif noise is not None and not isinstance(noise, Noise):
        raise TypeError(
            f"noise must be a pf.Noise or one of {', '.join(map(repr, KINDS))}, not {noise!r}; or pass sigma"
        )
    return noise


def _from_sigma(sigma: Any, shape: Shape, layout: Layout) -> Noise:
    """One number, one for each channel, or a map of the spatial or the whole shape."""
    if np.ndim(sigma) == 0:
        return Noise(sigma)
    given, spatial = np.shape(sigma), tuple(shape[axis] for axis in layout.space)
    channels = 1 if layout.channel_axis is None else shape[layout.channel_axis]
    if given in ((1,), (channels,)) or (len(given) == 1 and len(spatial) != 1):
        return Noise.per_channel(map(Noise, sigma))
    if given not in (shape, spatial):
        raise ValueError(
            f"sigma has shape {given}; it must be one number, one for each of the {channels} channels, "
            f"or a map of shape {' or '.join(map(str, dict.fromkeys((spatial, shape))))}"
        )
    planar = (layout if given == shape else layout.without_channels()).planar(deviations(sigma))
    return Noise.per_channel(_from_map(one.reshape(one.shape[-layout.axes :])) for one in planar)


def _from_map(sigmas: Array) -> Noise:
    peak = float(sigmas.max())
    if peak == sigmas.min():
        return Noise(peak)
    relative = sigmas / peak
    typical = float(np.sqrt(np.square(relative).mean(dtype=np.float64)))
    return Noise(peak * typical, profile=relative / typical)
