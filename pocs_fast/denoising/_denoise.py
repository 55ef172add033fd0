"""The public denoising calls."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import check_out, deliver, numeric, require_finite, working_dtype
from .._info import Info, warn
from .._kernels.threads import resolve
from .._layout import Layout, check_spacing
from .._types import Array, Callback
from . import _risk, _sample
from ._noise import Noise, white_sigma
from ._plan import Plan
from ._steps import TVSteps


def estimate_noise(x: ArrayLike, *, channel_axis: int | None = None, threads: int | None = None) -> Noise:
    """Estimate the noise in a signal, image or volume."""
    data, team = numeric("x", x), resolve(threads)
    require_finite("x", data, team)
    sample = _sample.take(Layout.of(data.shape, channel_axis).planar(data))
    return Noise(tuple(white_sigma(patches, team) for patches in sample))


def calibrate(x: ArrayLike, **options: Any) -> Plan:
    """Decide how to smooth `x`."""
    return _calibrate(numeric("x", x), threads=resolve(options.pop("threads", None)), **options).plan  # type: ignore


def denoise(
    x: ArrayLike,
    *,
    alpha: float = 1.0,
    sigma: float | None = None,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    out: Array | None = None,
    max_iter: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Any:
    """Denoise a signal, image or volume."""
    data, team = numeric("x", x), resolve(threads)
    check_out(out, data.shape, working_dtype(data.dtype))
    _checks.function("callback", callback)
    info = _calibrate(data, alpha, sigma, channel_axis, spacing, max_iter, team)
    if callback is None:
        result = info.plan._run(data, out, team)
    else:
        result, plan = info.plan._watch(data, callback, team)
        result = deliver(result, out)
        converged = info.converged and plan is info.plan
        info = Info(max(map(len, plan.steps)), converged, info.history, noise=info.noise, plan=plan)
    return (result, info) if full_output else result


def _calibrate(
    data: Array,
    alpha: float = 1.0,
    sigma: float | None = None,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    max_iter: int | None = None,
    threads: int = 1,
) -> Info:
    alpha = _checks.positive("alpha", alpha)
    max_iter = 500 if max_iter is None else _checks.count("max_iter", max_iter)
    layout = Layout.of(data.shape, channel_axis)
    stepper = TVSteps(layout.scales(check_spacing(spacing)))
    require_finite("x", data, threads, "use mask to leave them out")
    if channel_axis is None and data.ndim == 3 and data.shape[-1] in (3, 4):
        warn(
            f"x has shape {data.shape} and is denoised as a volume; for colour pass channel_axis=-1",
            UserWarning,
        )
    sample = _sample.take(layout.planar(data))
    if sigma is None:
        noise = Noise(tuple(white_sigma(patches, threads) for patches in sample))
    else:
        noise = Noise((_checks.non_negative("sigma", sigma),) * len(sample))
    found = [
        _risk.search(p, s, stepper.trial, max_iter, threads)
        for p, s in zip(sample, noise.sigmas, strict=True)
    ]
    converged = all(one.converged for one in found)
    if not converged:
        warn(f"the risk estimate was still falling after max_iter={max_iter} steps; raise max_iter")
    plan = Plan(noise, tuple(_risk.stretch(one.steps, alpha) for one in found), layout, stepper.scales)
    longest = max(len(one.history["risk"]) for one in found)
    history = {
        name: np.mean([(c := one.history[name]) + c[-1:] * (longest - len(c)) for one in found], 0).tolist()
        for name in found[0].history
    }
    return Info(max(map(len, plan.steps)), converged, history, noise=noise, plan=plan)
