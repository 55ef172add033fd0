"""The public denoising calls."""

from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import check_out, deliver, numeric, require_finite, working_dtype
from .._info import Info, warn
from .._kernels.threads import resolve
from .._layout import Layout
from . import _calibration, _sample
from ._any_cost import Prox
from ._method import Method
from ._noise import Noise, white_sigma
from ._watching import watch


def estimate_noise(x: ArrayLike, *, channel_axis: int | None = None, threads: int | None = None) -> Noise:
    """Estimate the noise in a signal, image or volume."""
    data, team = numeric("x", x), resolve(threads)
    require_finite("x", data, team)
    sample = _sample.take(Layout.of(data.shape, channel_axis).planar(data))
    return Noise(tuple(white_sigma(patches, team) for patches in sample))


def calibrate(
    x,
    cost="tv",
    *,
    alpha=1.0,
    sigma=None,
    method="auto",
    channel_axis=None,
    spacing=None,
    tol=1e-4,
    max_iter=None,
    threads=None,
):
    return _calibrate(
        numeric("x", x), cost, alpha, sigma, method, channel_axis, spacing, tol, max_iter, resolve(threads)
    ).plan


def denoise(
    x,
    cost="tv",
    *,
    alpha=1.0,
    sigma=None,
    method="auto",
    channel_axis=None,
    spacing=None,
    out=None,
    tol=1e-4,
    max_iter=None,
    threads=None,
    callback=None,
    full_output=False,
):
    data, team = numeric("x", x), resolve(threads)
    check_out(out, data.shape, working_dtype(data.dtype))
    _checks.function("callback", callback)
    plan, converged, history = _calibrate(
        data, cost, alpha, sigma, method, channel_axis, spacing, tol, max_iter, team
    )
    smoother = plan._method.smoother(max_iter)
    if callback is None:
        result = plan._run(data, out, team, smoother)
    else:
        result, plan, stopped = watch(plan, data, smoother, callback, team)
        result, converged = deliver(result, out), converged and not stopped
    iterations, gap = max(map(len, plan._amounts)), None
    if isinstance(smoother, Prox):
        iterations = sum(report.iterations for report in smoother.reports)
        gap = sum(report.gap or 0.0 for report in smoother.reports)
        converged &= all(report.converged for report in smoother.reports)
    info = Info(iterations, converged, history, gap, plan.noise, plan)
    return (result, info) if full_output else result


def _calibrate(data, cost, alpha, sigma, method, channel_axis, spacing, tol, max_iter, threads):
    alpha = _checks.positive("alpha", alpha)
    max_iter = None if max_iter is None else _checks.count("max_iter", max_iter)
    chosen = Method.choose(cost, method, data.shape, channel_axis, spacing, tol)
    require_finite("x", data, threads, "use mask to leave them out")
    if chosen.layout.channel_axis is None and data.ndim == 3 and data.shape[-1] in (3, 4):
        warn(
            f"x has shape {data.shape} and is denoised as a volume; for colour pass channel_axis=-1",
            UserWarning,
        )
    planar = chosen.layout.planar(data)
    sample = _sample.take(planar)
    if sigma is None:
        noise = Noise(tuple(white_sigma(patches, threads) for patches in sample))
    else:
        noise = Noise((_checks.non_negative("sigma", sigma),) * len(sample))
    return _calibration.run(planar, sample, chosen, noise, alpha, max_iter, threads)
