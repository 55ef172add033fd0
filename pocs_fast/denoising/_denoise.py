"""The public denoising calls. `denoise` reads from top to bottom as the path of an array."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack, overload

from numpy.typing import ArrayLike

from .. import _options
from .._core.arrays import check_out, is_native, native, unwrap, working_dtype
from .._core.info import Info, warn
from .._core.types import Array, Axes, Callback, Limits, Refinement, Shape, Sigma
from .._frames import sampling
from .._frames.reading import ArrayFrames, ChainedFrames
from .._options import Options, PictureKeywords
from .._stages import Run
from ..costs import TV, Cost, _orders
from ..costs._solver import TOL
from ..noise import Noise, _estimate
from . import _calibration
from ._levels import FrameGroups
from ._plan import Plan

_DEFAULT_COST = TV()
# A larger array that the kernels cannot take as it is gets converted a block at a time.
_MOST_CONVERTED = 1 << 20


class _DenoiseKeywords(PictureKeywords, total=False):
    method: str


@overload
def denoise(
    x: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_DenoiseKeywords],
) -> Array: ...
@overload
def denoise(
    x: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_DenoiseKeywords],
) -> tuple[Array, Info]: ...
@overload
def denoise(
    x: ArrayLike, cost: Cost | str | None = ..., *, full_output: bool, **options: Unpack[_DenoiseKeywords]
) -> Array | tuple[Array, Info]: ...
def denoise(
    x: ArrayLike,
    cost: Cost | str | None = "tv",
    *,
    alpha: float = 1.0,
    sigma: Sigma = None,
    noise: Noise | str | None = None,
    method: str = "auto",
    bounds: Limits | None = None,
    refine: Refinement = False,
    axes: Axes = None,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: Array | None = None,
    tol: float | None = TOL,
    max_iter: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Info]:
    """Denoise a signal, image or volume, with no parameter to tune.

    The noise is estimated from the data. The cost is then lowered until the estimated error against
    the unknown clean data is least.

    Parameters
    ----------
    x : array_like
        Data with one to three spatial axes, in any units. A masked array's masked samples are missing.
        The two parts of complex data are smoothed alike, with one noise.
    cost : Cost or str
        ``"fv"`` is slower than ``"tv"`` and better on photographs. ``"auto"`` also chooses the order of
        smoothness, which suits spectra, traces and micrographs; ``info.notes`` says what it chose.
    alpha : float
        Above 1 smooths more than the estimated best, below 1 less.
    sigma : float, array_like or "auto", optional
        States that the noise is white Gaussian with this deviation: in all channels, in each, or at each
        sample, as a map of the spatial or the whole shape of `x`. For a signal, a map weights each sample's
        data term. None or ``"auto"`` estimates the noise.
    noise : Noise or str, optional
        States or reuses the noise. ``"white"`` estimates only a Gaussian level, and where that is in doubt
        takes more of the fine grain for noise. ``"outliers"`` also
        removes lone spikes of one sign, such as hot pixels, and ``"no-outliers"`` keeps even those of
        both signs. ``"rician"`` is for magnitude MRI, and also removes the background's bias.
    method : {"auto", "hyperplanes", "exact"}
        Steps towards the epigraph, or the certified prox, which is slower and better on flat graphics.
        "auto" takes steps with anisotropic TV or filtered variation of images and volumes, and with
        a cost that has no prox. For TGV and ``cost="auto"`` on images and volumes, it takes a fixed number of
        the prox's iterations.
    bounds : (low, high), optional
        Numbers or arrays that broadcast to `x`, or None for no bound. The result is projected onto them.
    refine : bool or "nonlocal"
        True follows with a Wiener filter in sliding DCT blocks, which restores texture. ``"nonlocal"``
        then estimates groups of similar patches together, which is the best quality and the slowest.
    axes : int or sequence of int, optional
        The spatial axes; by default all but `channel_axis`. The others index frames, such as those of a
        time-lapse or the rows of a table of spectra. Frames are smoothed apart, each for its own level of
        noise; those of a still scene gain more as `channel_axis`.
    channel_axis : int, optional
        The axis of colours or channels. Related channels are denoised jointly.
    spacing : sequence of float, optional
        The sample distance along each spatial axis, in the order of `axes`, for TV. Only the ratios matter.
    mask : array_like of bool, optional
        True where a sample is valid. The others may hold anything, and are filled in. One mask may
        serve all channels, all frames or both.
    out : ndarray, optional
        Where to put the result. It may be `x`.
    tol : float
        The relative duality gap, for the exact method.
    max_iter : int, optional
        The most steps (by default 1000 are tried), or iterations of each exact prox.
    threads, callback
        As for `Cost.prox`. A callback makes the run keep whole arrays, and is slower.
    full_output : bool
        Also return an `Info` with `noise` and `plan`. Its history has ``"risk"`` (the estimated mean
        squared error), ``"nrmse"``, ``"distance"`` and ``"cost"`` for the start and each step or
        weight that was tried on the calibration sample.

    Returns
    -------
    result : ndarray
        In the units of `x`: single precision for that and for small integers, otherwise double.
    info : Info
        Only with `full_output`.

    Raises
    ------
    ValueError
        If a sample that is not masked is NaN or infinite, or an option is out of range or does not fit the
        shape of `x`.
    TypeError
        If `x` is not numeric, or is complex and has `bounds`.

    Warns
    -----
    UserWarning
        If much noise may be left, nothing was changed, some samples are huge, or the smoothing was weakened
        because what it removed did not look like noise.
    ConvergenceWarning
        If `max_iter` ended the search or the prox.

    See Also
    --------
    calibrate : Decide once, and treat many frames alike.
    estimate_noise : The noise alone.
    deconvolve, reconstruct : The same options, for blurred data and for linear measurements.
    Cost.prox : Smooth with a weight of your own.

    Notes
    -----
    For an image or a volume, the default takes damped steps towards supporting hyperplanes of the epigraph of
    TV [1]_. They are explicit steps of a Huber-TV flow, stopped at the least SURE [2]_, whose degrees of
    freedom come from a random probe [3]_. For a signal it takes the exact TV prox, with SURE choosing the
    weight.

    References
    ----------
    .. [1] Tofighi, Köse and Çetin, "Projection onto convex sets (POCS) based signal reconstruction framework
       with an associated cost function", arXiv 1402.2088, 2014.
    .. [2] Stein, "Estimation of the mean of a multivariate normal distribution", Annals of Statistics 9(6),
       1981.
    .. [3] Ramani, Blu and Unser, "Monte-Carlo SURE: a black-box optimization of regularization parameters for
       general denoising algorithms", IEEE Transactions on Image Processing 17(9), 2008.

    Examples
    --------
    >>> clean = np.tri(128)
    >>> noisy = np.random.default_rng(0).normal(clean, 0.2)
    >>> pf.snr(clean, pf.denoise(noisy)) - pf.snr(clean, noisy) > 10
    True
    """
    data, frames, options = _checked(x, locals())
    check_out(out, data.shape, working_dtype(data.dtype))

    # Decide what to do, from a sample of the data.
    groups = FrameGroups.of(frames, _calibration.may_differ(options))
    if callback is not None and groups.gauges:
        warn("the frames differ in their noise, but with a callback all are smoothed alike", UserWarning)
        groups = FrameGroups.of(frames, apart=False)
    recipe, converged, find_history, _ = _calibration.calibrate(frames, groups, options)
    history = find_history() if full_output else {}  # it reads the data, which `out` may be

    # Run the stages over the whole array, a block at a time, and project onto the bounds.
    run = Run(options.threads, certifies=full_output)
    if callback is None:
        result = recipe.apply(data, frames, out, run)
    else:
        result, recipe = recipe.apply_watched(data, frames, out, run, callback)
    if not full_output:
        return result

    # Report.
    plan, converged = Plan(recipe), converged and not run.stopped
    iterations, gap = plan.steps, None
    stages = [level.stages for level in recipe.levels] or [recipe.stages]
    costs = [recipe._replace(stages=one).smoothing.cost for one in stages if options.candidates]
    notes = tuple(dict.fromkeys(map(_orders.note, costs)))
    if plan.method == "exact":
        iterations = max((report.iterations for report in run.reports), default=0)
        gap = sum(report.gap or 0.0 for report in run.reports)
        converged &= all(report.converged for report in run.reports)
    return result, Info(iterations, converged, history, gap, plan.noise, plan, notes=notes)


def _checked(x: ArrayLike, given: Mapping[str, Any]) -> tuple[Array, ArrayFrames, Options]:
    """The data, their frames, and the options among a call's locals."""
    (data, unmasked), mask = unwrap("x", x), given["mask"]
    options, data = check_options(data.shape, given, (mask, unmasked)), prepared(data)
    if options.bounds is not None:
        options.bounds.check_data(data.shape, data.dtype)
    frames = ArrayFrames.of(data, unmasked, mask, options.layout, options.frame_axes, options.threads)
    return data, frames.require_valid(), options


def check_options(shape: Shape, given: Mapping[str, Any], masks: _options.Masks | None = None) -> Options:
    """The options as `denoise` takes them, for an array of this shape."""
    options = _options.check_for_frames(shape, given, _DEFAULT_COST, masks)
    looks_coloured = len(shape) == 3 and shape[-1] in (3, 4) and "cost" in given
    if looks_coloured and given.get("axes") is None and options.layout.channel_axis is None:
        warn(f"x has shape {shape} and is denoised as a volume; for colour pass channel_axis=-1", UserWarning)
    return options


def prepared(data: Array) -> Array:
    """Data as the kernels take them, unless they are so large that only a block at a time should be."""
    return data if is_native(data) or data.size > _MOST_CONVERTED else native(data)


def calibrate(
    x: ArrayLike,
    cost: Cost | str | None = "tv",
    *,
    alpha: float = 1.0,
    sigma: Sigma = None,
    noise: Noise | str | None = None,
    method: str = "auto",
    bounds: Limits | None = None,
    refine: Refinement = False,
    axes: Axes = None,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    tol: float | None = TOL,
    max_iter: int | None = None,
    threads: int | None = None,
) -> Plan:
    """Decide how `denoise` would smooth `x`, to apply that to other frames or tiles.

    Parameters
    ----------
    x, cost, alpha, sigma, noise, method, bounds, refine
        As for `denoise`.
    axes, channel_axis, spacing, mask, tol, max_iter, threads
        As for `denoise`.

    Returns
    -------
    Plan

    Raises
    ------
    ValueError, TypeError
        As `denoise` does.

    See Also
    --------
    Plan.apply, Plan.save
    denoise_batch : Takes a plan for many arrays.

    Notes
    -----
    The plan holds its own copy of the cost, and keeps `bounds` and `max_iter`.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(np.tri(64), 0.2)
    >>> np.array_equal(pf.calibrate(noisy).apply(noisy), pf.denoise(noisy))
    True
    """
    _, frames, options = _checked(x, locals())
    groups = FrameGroups.of(frames, _calibration.may_differ(options))
    return Plan(_calibration.calibrate(frames, groups, options).recipe)


def calibrate_frames(count: int, frame: Callable[[int], tuple[Array, Array | None]], **keywords: Any) -> Plan:
    """One calibration for a whole series. `frame` gives each frame's data and mask."""
    options = check_options(frame(0)[0].shape, {"cost": "tv", **keywords})

    def opened(index: int) -> ArrayFrames:
        data, mask = frame(index)
        return ArrayFrames.of(data, None, mask, options.layout, (), options.threads)

    frames = ChainedFrames(count, opened)
    return Plan(_calibration.calibrate(frames, FrameGroups.of(frames, apart=False), options).recipe)


def estimate_noise(
    x: ArrayLike,
    *,
    axes: Axes = None,
    channel_axis: int | None = None,
    mask: ArrayLike | None = None,
    threads: int | None = None,
) -> Noise:
    """Estimate the noise in a signal, image or volume, where the data are quiet.

    Its variance may depend on the intensity, the position and the frequency. Outliers, clipping and
    quantisation are recognised too. A small network, trained on simulated noise, makes the judgement.

    Parameters
    ----------
    x, axes, channel_axis, mask, threads
        As for `denoise`.

    Returns
    -------
    Noise
        Its `sigma` is the overall standard deviation, and printing it says what was found. For frames of
        unequal noise it is that of the median frame.

    Raises
    ------
    ValueError
        If a sample that is not masked is NaN or infinite, or an option is out of range or does not fit the
        shape of `x`.

    See Also
    --------
    Noise : What each term means.
    denoise : Takes the result as `noise`.

    Notes
    -----
    Where noise cannot be told from signal it is counted as signal, and `Noise.kept` says so.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(np.tri(256), 0.2)
    >>> round(pf.estimate_noise(noisy).sigma, 2)
    0.2
    """
    _, frames, options = _checked(x, locals())
    groups, team = FrameGroups.of(frames), options.threads
    sample = sampling.mended(sampling.take(frames, groups.members[groups.median], team), team)
    return _estimate.estimate(sampling.without_huge(sample, frames.value_range)[0], None, team)
