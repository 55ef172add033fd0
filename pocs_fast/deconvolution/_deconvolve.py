"""The public deconvolution call."""

from typing import Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import check_out, deliver, unwrap, working_dtype
from .._core.info import Info
from .._core.progress import bar, part
from .._core.types import Array, Axes, Callback, Limits, Refinement, Sigma
from .._frames import sampling
from .._frames.reading import ArrayFrames
from .._options import PictureKeywords
from ..costs import Cost
from ..noise import Noise
from ._channels import calibrate, check_options
from ._deblurring import MAX_ITER, TOL, Solved


class _DeconvolveKeywords(PictureKeywords, total=False):
    progress: bool


@overload
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_DeconvolveKeywords],
) -> Array: ...
@overload
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_DeconvolveKeywords],
) -> tuple[Array, Info]: ...
@overload
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: bool,
    **options: Unpack[_DeconvolveKeywords],
) -> Array | tuple[Array, Info]: ...
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = None,
    *,
    alpha: float = 1.0,
    sigma: Sigma = None,
    noise: Noise | str | None = None,
    bounds: Limits | None = None,
    refine: Refinement = False,
    channel_axis: int | None = None,
    axes: Axes = None,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: Array | None = None,
    tol: float | None = TOL,
    max_iter: int | None = MAX_ITER,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Array | tuple[Array, Info]:
    """Undo a known blur in a signal, image or volume, with no weight to tune.

    The noise and the cost's strength are found from the data. Nothing is assumed of what lies beyond the
    frame, so the borders do not ring.

    Parameters
    ----------
    x : array_like
        Real data with one to three spatial axes, in any units. A masked array's masked samples are missing.
    psf : array_like
        The image of a point, with one axis for each spatial axis of `x` in the array's order, of any size
        and scale. Its centre is taken to be at index ``n // 2`` along each. A list of them gives each channel
        its own.
    cost : Cost or str, optional
        By default isotropic TV, or for smooth scenes and photon counts the sizes of the second derivatives if
        their estimated error is less. ``"tv"`` is better for upright rectangles. ``"auto"`` always tries
        both orders, with TGV as the second; for a signal it tries four.
    alpha : float
        Above 1 smooths more than the estimated best, below 1 less.
    sigma, noise, channel_axis, axes, spacing, mask, out
        As for `denoise`. The frames of a series share one noise and one strength.
    bounds : (low, high), optional
        Numbers or arrays that broadcast to `x`, or None for no bound. By default the result is zero or more
        if all of `x` is, as light is; ``(None, None)`` lifts that.
    refine : bool or "nonlocal"
        Go on with sliding DCT blocks in place of the cost, or also with groups of similar patches. Each is
        used as far as it lowers the estimated error.
    tol : float
        Stop when a cycle changes the estimate by less than this share of its mean gradient.
        That eases after 100 cycles, as sparse scenes end in a long tail of small changes.
    max_iter : int
        The most cycles, with those of a refinement.
    progress : bool
        Show a progress bar on standard error.
    threads, callback, full_output
        As for `Cost.prox`. The info has `noise`, `notes` and `mask`, and its history has ``"iteration"`` and
        ``"change"``. A series takes no callback, and reports its slowest frame.

    Returns
    -------
    result : ndarray
        Of the shape and in the units of `x`: single precision for that and small integers, otherwise double.
    info : Info
        Only with `full_output`.

    Raises
    ------
    ValueError
        If a sample that is not masked is NaN or infinite, or an option is out of range or does not fit the
        shape of `x`; or if `psf` has another number of axes.
    TypeError
        If `x` is complex.

    Warns
    -----
    UserWarning
        If dead samples, hot pixels or outliers were left out, the PSF seems off centre or has a background,
        or the stated noise is far too low.
    ConvergenceWarning
        If `max_iter` came before `tol`, or left no room for `refine`.

    See Also
    --------
    denoise
    reconstruct : With `Blur`, for complex data or a cost that is tied to one shape.

    Notes
    -----
    It minimises a weighted squared misfit plus the cost, by Douglas–Rachford splitting; the weights
    approximate Poisson–Gaussian noise. The cost's strength follows from the data's spectrum. A refinement is
    plug-and-play [1]_, blended in by SURE [2]_.

    References
    ----------
    .. [1] Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction", IEEE
       GlobalSIP, 2013.
    .. [2] Ramani, Blu and Unser, "Monte-Carlo SURE: a black-box optimization of regularization parameters for
       general denoising algorithms", IEEE Transactions on Image Processing 17(9), 2008.

    Examples
    --------
    >>> from scipy.ndimage import uniform_filter
    >>> sharp = np.kron(np.eye(4), np.ones((16, 16)))
    >>> seen = np.random.default_rng(0).normal(uniform_filter(sharp, 7), 0.01)
    >>> pf.snr(sharp, pf.deconvolve(seen, np.ones((7, 7)))) - pf.snr(sharp, seen) > 8
    True
    """
    given, (data, unmasked) = dict(locals()), unwrap("x", x)
    if data.dtype.kind == "c":
        raise TypeError("x is complex; deconvolve its real and imaginary parts, or use reconstruct with Blur")
    options, kernels = check_options(data.shape, psf, given, (mask, unmasked))
    layout, frame_axes, team = options.layout, options.frame_axes, options.threads
    check_out(out, data.shape, working_dtype(data.dtype))
    frames = ArrayFrames.of(data, unmasked, mask, layout, frame_axes, team).require_valid(
        in_each_channel=True
    )

    # Find the noise, the cost and its strength once, and pose the problem for each frame.
    with bar(checks.flag("progress", progress)):
        decided, solved = calibrate(frames, kernels, options, data.shape, settle=False), []
        for number, position in enumerate(np.ndindex(frames.counts)):
            window, control = sampling.whole_frames(frames, [number]), decided.control(team, callback)
            with part(number, len(frames)):
                solved.append(decided.solve(window, position, control, layout.unplanar))
    notes, used = dict.fromkeys([*decided.notes, *(note for one in solved for note in one.notes)]), None
    if any(one.used is not None for one in solved):
        each = [
            np.ones(one.frame.shape, bool) if one.used is None else layout.unplanar(one.used)
            for one in solved
        ]
        used = _joined(each, frames.counts, frame_axes)
        if frames.valid is not None:
            decided.stacked(used)[...] &= frames.valid
    slowest = max(solved, key=Solved.effort).driver
    info = slowest.control.finish(slowest.shortfall, noise=decided.noise, notes=tuple(notes), mask=used)
    result = deliver(_joined([one.frame for one in solved], frames.counts, frame_axes), out)
    return (result, info) if full_output else result


def _joined(frames: list[Array], counts: tuple[int, ...], frame_axes: tuple[int, ...]) -> Array:
    """The frames of a series as one array."""
    if not frame_axes:
        return frames[0]
    series = np.reshape(frames, counts + frames[0].shape)
    return np.ascontiguousarray(np.moveaxis(series, range(len(counts)), frame_axes))
