"""Pictures of results and of convergence. Needs the `plot` extra."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._core import extras
from ._core.arrays import native, numeric
from ._core.info import Info
from ._core.layout import Layout
from ._core.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["compare", "convergence"]

# Sizes are in inches, at which matplotlib's default fonts fit.
_SIGNAL_PANEL = (9, 2)
_CURVE_PANEL = (3.2, 2.8)
_IMAGE_PANEL_WIDTH = 4.2
_IMAGE_WIDTH = 3.9
_TITLE_HEIGHT = 0.45
# A panel's height follows its image's down to this ratio to the width.
_FLATTEST = 0.3
# And up to this one, so that the figure fits a screen.
_TALLEST = 2
# The residual's grey scale ends here, so that a few outliers do not flatten it.
_RESIDUAL_PERCENTILE = 99.5
# With a close-up, the pictures' grey scale leaves out this percentage at each end, such as a few stars.
_SATURATED = 0.5
# A picture that is this many times as long as it is wide is stretched to fill its panel.
_THINNEST = 8
# Over the noise, the residual's scale ends at so many deviations.
_DEVIATIONS = 3
# A close-up has at most this many samples along each axis, and at most a third of them all.
_CLOSE_UP = {1: 200, 2: 96}


def _panels(
    count: int, width: float, height: float, figure: "Figure | None", stacked: bool = False, views: int = 1
) -> tuple["Figure", Any]:
    extras.require("plot")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches((width * views, height * count) if stacked else (width * count, height * views))
    figure.set_layout_engine("constrained")
    axes = figure.subplots(*((count, views) if stacked else (views, count)), squeeze=False)
    return figure, (axes.T if stacked else axes).ravel()


def compare(
    before: ArrayLike,
    after: ArrayLike,
    *,
    channel_axis: int | None = None,
    titles: tuple[str, str] = ("before", "after"),
    deviation: ArrayLike | None = None,
    zoom: bool = False,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw data before and after processing, on one scale, and their difference.

    A good residual looks like noise; structure in it was lost from the result.

    Parameters
    ----------
    before, after : array_like
        Signals, images or volumes of one shape. A volume shows its middle slice, complex data their
        modulus, and channels other than three or four their first.
    channel_axis : int, optional
        By default the last axis of a 3-D array, if it has length 3 or 4.
    titles : (str, str)
    deviation : float or array_like, optional
        That of the noise, as ``info.noise.deviation(after)`` gives it. The residual is then shown over it,
        and should look even everywhere.
    zoom : bool
        Also show the part with the most detail, close up. The darkest and brightest 0.5% are then saturated.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in; by default a new one of pyplot's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from pocs_fast import plot
    >>> len(plot.compare(np.eye(8), np.eye(8) / 2).axes)
    4
    """
    arrays = [
        numeric(name, np.ma.getdata(x), allow_complex=True)
        for name, x in (("before", before), ("after", after))
    ]
    shape = arrays[0].shape
    if arrays[1].shape != shape:
        raise ValueError(f"after has shape {arrays[1].shape}; it must have before's shape {shape}")
    layout = Layout.of(
        shape, -1 if channel_axis is None and len(shape) == 3 and shape[-1] in (3, 4) else channel_axis
    )
    first, second = (_shown(layout.planar(x)) for x in arrays)
    names, residual, reach = (*titles, "residual"), first - second, None
    if deviation is not None:
        try:
            local = _shown(layout.planar(np.broadcast_to(numeric("deviation", deviation), shape)))
        except ValueError:
            raise ValueError(
                f"deviation has shape {np.shape(deviation)}; it must broadcast to {shape}"
            ) from None
        if local.any():
            residual = np.divide(residual, local, out=np.zeros_like(residual), where=local > 0)
            names, reach = (*titles, "residual over the local noise"), _DEVIATIONS
    views = [np.s_[:, :], *[_most_detail(second)] * bool(zoom)]
    if len(layout.active) < 2:
        width, height = _SIGNAL_PANEL
        figure, axes = _panels(3, width / len(views) ** 0.5, height, figure, stacked=True, views=len(views))
        for number, ((_, span), own) in enumerate(zip(views, axes.reshape(-1, 3), strict=True)):
            own[1].sharey(own[0])
            for ax, name, signal in zip(own, names, (first, second, residual), strict=True):
                ax.plot(np.arange(signal.shape[1])[span], signal[0, span], linewidth=0.8)
                ax.set_title(f"{name}, close up" if number else name)
        return figure
    aspect = min(max(first.shape[0] / first.shape[1], 1 if zoom else _FLATTEST), _TALLEST)
    figure, axes = _panels(
        3, _IMAGE_PANEL_WIDTH, _TITLE_HEIGHT + _IMAGE_WIDTH * aspect, figure, views=len(views)
    )
    known = second[np.isfinite(second)]
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    if zoom and known.size and np.ptp(ends := np.percentile(known, [_SATURATED, 100 - _SATURATED])):
        low, high = ends
    is_thin = max(first.shape[:2]) > _THINNEST * min(first.shape[:2])
    # Over the noise, the mean of several channels would be fainter than any of them.
    residual = np.nan_to_num(residual[..., 0] if reach else residual.mean(-1), posinf=0, neginf=0)
    reach = reach or np.percentile(np.abs(residual), _RESIDUAL_PERCENTILE) or 1
    for number, (box, own) in enumerate(zip(views, axes.reshape(-1, 3), strict=True)):
        style: dict[str, Any] = {"cmap": "gray", "interpolation": "nearest" if number else None}
        style["aspect"] = "auto" if is_thin else None
        for ax, image in zip(own, (first, second), strict=False):
            scaled = np.nan_to_num((image[box] - low) / (high - low or 1)).clip(0, 1)
            ax.imshow(scaled.squeeze(-1) if scaled.shape[-1] == 1 else scaled, vmin=0, vmax=1, **style)
        figure.colorbar(own[2].imshow(residual[box], vmin=-reach, vmax=reach, **style), shrink=0.8)
        for ax, name in zip(own, names, strict=True):
            ax.set_title(f"{name}, close up" if number else name)
            ax.set_axis_off()
    if zoom:
        top, bottom, left, right = (end - 0.5 for span in views[1] for end in (span.start, span.stop))
        axes[0].plot([left, right, right, left, left], [top, top, bottom, bottom, top], "C1", linewidth=1)
    return figure


def _most_detail(image: Array) -> tuple[slice, slice]:
    """The box of (rows, columns, channels) in which the steps along the rows are largest."""
    from scipy.ndimage import uniform_filter

    sides = [min(_CLOSE_UP[1 + (len(image) > 1)], -(-n // 3)) for n in image.shape[:2]]
    steps = np.nan_to_num(np.abs(np.diff(image, axis=1, prepend=image[:, :1])).sum(-1), posinf=0)
    middle = np.unravel_index(
        uniform_filter(steps.astype(float), sides, mode="constant").argmax(), steps.shape
    )
    top, left = (
        int(np.clip(at - side // 2, 0, n - side))
        for at, side, n in zip(middle, sides, steps.shape, strict=True)
    )
    return slice(top, top + sides[0]), slice(left, left + sides[1])


def _shown(planar: Array) -> Array:
    """The middle slice, as (rows, columns, one or three channels)."""
    plane = native(planar[: 3 if len(planar) in (3, 4) else 1, planar.shape[1] // 2])
    return np.moveaxis(np.abs(plane) if plane.dtype.kind == "c" else plane, 0, -1)


def convergence(info: Info, *, figure: "Figure | None" = None) -> "Figure":
    """Draw the curves of a run.

    For `denoise` these are the paper's distance to the input, NRMSE and normalised cost, and the
    risk; a line marks the stop. As no clean image is known, the NRMSE comes from the risk estimate
    and the cost is relative to that at the stop. For other calls, each curve of the history is drawn.

    Parameters
    ----------
    info : Info
        From a call with ``full_output=True``.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in; by default a new one of pyplot's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from pocs_fast import plot
    >>> _, info = pf.TV().prox(np.eye(8), 0.1, full_output=True)
    >>> [ax.get_title() for ax in plot.convergence(info).axes]
    ['objective', 'gap']
    """
    if not isinstance(info, Info):
        raise TypeError("info must be the second result of a call with full_output=True")
    curves = {name: np.array(curve) for name, curve in info.history.items()}
    if not curves:
        raise ValueError("info has no history: the call needed no iteration")
    label = next((name for name in ("iteration", "weight") if name in curves), "step")
    along, stop = curves.pop(label, None), None
    if "risk" in curves:
        stop = curves["risk"].argmin()
        curves = {
            "distance to the input (RMS)": curves["distance"],
            "estimated NRMSE": curves["nrmse"],
            "normalised cost": curves["cost"] / (curves["cost"][stop] or 1),
            "risk (estimated MSE)": curves["risk"],
        }
    figure, axes = _panels(len(curves), *_CURVE_PANEL, figure)
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        x = np.arange(len(curve)) if along is None else along
        ax.plot(x, curve, ".-")
        ax.set(title=name, xlabel=label, yscale="log" if stop is None and (curve > 0).all() else "linear")
        if stop is not None:
            ax.axvline(x[stop], color="0.5", linestyle="--")
    return figure
