"""The description of noise."""

import dataclasses
import math
import operator
from collections.abc import Iterable
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, fields
from .._core.arrays import floating, read_only
from .._core.fields import Check
from .._core.layout import Layout
from .._core.parallel import resolve
from .._core.types import Array, Shape, exported_from
from .._stages import Run, Work, apply_all
from . import _power, _terms

#: A Gaussian correlation closer to 1 than this reaches beyond any block in which noise is measured.
STRONGEST = 0.98
# A stated sigma within this factor of the overall one serves as well as that, and is used as it is.
_NEAR_OVERALL = 1.1


@exported_from("pocs_fast.noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """Noise in the data's units, as `estimate_noise` finds it or as you state it.

    ``Noise(sigma)`` is white Gaussian noise. Its variance may also depend on the intensity (`gain`,
    `curve`), the position (`profile`) and the frequency (`correlation`, `spectrum`); the three multiply.
    Printing a `Noise` describes it in one line.

    Parameters
    ----------
    sigma : float
        The overall standard deviation, not counting outliers. For complex data, that of each part.
    gain, level : float
        Shot noise: at intensity x the variance is ``sigma**2 + gain * (x - level)``.
    correlation : tuple of float
        The correlation between neighbours along each of the last spatial axes; it falls off with
        distance like a Gaussian.
    outliers : float
        The share of samples that are outliers. Zero leaves all outliers alone.
    outlier_size : float
        Their typical distance from their neighbours; by default ten times `sigma`.
    impulses : tuple of float
        The values that outliers take, if fixed, as for salt and pepper.
    clipped : (float or None, float or None)
        The limits at which the noisy values were cut off.
    step : float
        The quantisation step, or zero.
    channels : tuple of Noise
        Each channel's noise if there are several, else empty. `sigma` is then their root mean square.
        Replacing it scales them all, and any other term that is stated applies to each.
    curve : tuple of (float, float)
        Pairs of a rising intensity and the variance there over ``sigma**2``, joined by lines. The last
        line goes on if it rises; otherwise the ends are flat. `gain` adds to it.
    profile : array_like, optional
        The deviation over `sigma` on an even grid whose corners are the data's, interpolated linearly.
    extent : tuple of int
        The spatial shape of the data that `profile` spans; by default its own.
    spectrum : array_like, optional
        The power in equal bins from frequency zero to Nyquist's, along each of the last spatial axes.
        It sets `correlation`, and replacing that drops it.
    rician : bool
        The data are magnitudes of complex values, each part of which has this noise.
    mixing, components : array_like, tuple of Noise
        With `channels`: a matrix from them to components whose noise is independent, as luminance and
        chrominance are, and the `sigma` and `spectrum` of each.
    kept : tuple of str
        What was seen that may be noise, but is kept as signal.
    kurtosis : float
        The excess kurtosis of skewed or heavy tails, which make the noise harder to smooth away. A `gain` or
        a `curve` implies tails of its own, and then this is not used.

    Raises
    ------
    ValueError, TypeError
        If a term is out of range or of the wrong type. The message names it.

    See Also
    --------
    estimate_noise

    Notes
    -----
    With `gain` this is the Poisson–Gaussian model [1]_. ``Noise(read, gain=g)`` is a camera with that read
    noise and g units a photon, and no offset; `read` may be zero. Use `dataclasses.replace` to change a term.

    References
    ----------
    .. [1] Foi, Trimeche, Katkovnik and Egiazarian, "Practical Poissonian-Gaussian noise modeling and fitting
       for single-image raw-data", IEEE Transactions on Image Processing 17(10), 2008.

    Examples
    --------
    >>> print(pf.Noise(10, gain=2, level=50))
    sigma 10; shot noise with gain 2
    """

    sigma: float
    _: KW_ONLY
    gain: float = 0.0
    level: float = 0.0
    correlation: tuple[float, ...] = ()
    outliers: float = 0.0
    outlier_size: float = 0.0
    impulses: tuple[float, ...] = ()
    clipped: tuple[float | None, float | None] = (None, None)
    step: float = 0.0
    channels: tuple["Noise", ...] = ()
    curve: tuple[tuple[float, float], ...] = ()
    profile: Array | None = field(default=None, repr=False)
    extent: Shape = ()
    spectrum: Array | None = field(default=None, repr=False)
    rician: bool = False
    mixing: Array | None = field(default=None, repr=False)
    components: tuple["Noise", ...] = field(default=(), repr=False)
    kept: tuple[str, ...] = ()
    kurtosis: float = 0.0
    # Not for callers: through this, `dataclasses.replace` hands over the noise that it copies.
    _source: InitVar["Noise | None"] = None

    def __post_init__(self, _source: "Noise | None") -> None:
        given = vars(self)  # the class is frozen
        stated = (
            set()
            if _source is None and given["channels"] is _DEFAULTS["channels"]
            else _changes(self, _source)
        )
        if _source is not None and "correlation" in stated and "spectrum" not in stated:
            given["spectrum"] = None
        elif _source is not None and "correlation" not in stated and given["spectrum"] is not None:
            given["correlation"] = ()  # the spectrum sets it again
        for name, check in _CHECKS.items():
            if given[name] is not _DEFAULTS[name]:
                given[name] = check(name, given[name])
        given.update(_related_fields(self))
        if self.channels:
            given.update(_reconciled(self, stated))

    def __eq__(self, other: object) -> bool:
        return _identity(self) == _identity(other) if isinstance(other, Noise) else NotImplemented

    def __hash__(self) -> int:
        return hash(_identity(self))

    @classmethod
    def per_channel(cls, channels: Iterable["Noise"]) -> "Noise":
        """Combine one `Noise` for each channel."""
        parts = tuple(channels)
        if not parts or not all(isinstance(part, Noise) and not part.channels for part in parts):
            raise TypeError("channels must be one single-channel Noise for each channel")
        overall = math.hypot(*(part.sigma for part in parts)) / math.sqrt(len(parts))
        return parts[0] if len(parts) == 1 else cls(overall, channels=parts)

    def without_outliers(self) -> "Noise":
        """The same noise with outlier handling off."""
        channels = tuple(part.without_outliers() for part in self.channels)
        return replace(self, outliers=0.0, outlier_size=0.0, impulses=(), channels=channels)

    def deviation(
        self, x: ArrayLike, *, channel_axis: int | None = None, threads: int | None = None
    ) -> Array:
        """The noise's standard deviation at each sample, before any clipping and without outliers.

        Parameters
        ----------
        x : array_like
            The data, noisy or not. A mean over five samples along each axis is taken for the intensity.
        channel_axis : int, optional
            Needed only if more than one axis of `x` is as long as `channels`.
        threads : int, optional

        Returns
        -------
        ndarray
            Real, and of the shape of `x`.
        """
        run = Run(resolve(threads))
        data = floating("x", x, allow_complex=True, threads=run.threads)
        if channel_axis is None and self.channels:
            channel_axis = _channel_axis(data.shape, len(self.channels))
        layout = Layout.of(data.shape, channel_axis)
        planar = np.ascontiguousarray(layout.planar(data.real))
        noises = _terms.each_channel(at_intensities(self, planar), len(planar))
        stages = [*_terms.level_stages(noises, planar.shape[1:]), *_terms.map_stages(noises, None)]
        relative = apply_all(stages, Work.of(planar[:, None], layout), run).noise_map
        sigmas = np.array([noise.sigma for noise in noises], planar.dtype).reshape(-1, 1, 1, 1)
        ratios = np.ones_like(planar) if relative is None else relative[:, 0]
        return layout.restore(sigmas * ratios, data.shape)

    def __str__(self) -> str:
        if self.channels:
            return " | ".join(f"channel {index}: {part}" for index, part in enumerate(self.channels))
        phrases = _describe(self) or ["white Gaussian" if self.sigma else "no noise"]
        if self.step:
            phrases.append(f"quantised in steps of {self.step:.3g}")
        return "; ".join([f"sigma {self.sigma:.3g}", *phrases, *self.kept])


Noise._source = property(lambda noise: noise)  # type: ignore[attr-defined]


def estimated(found: dict[str, Any]) -> Noise:
    """The noise with these fields, which are plain and sound, and so need no checks."""
    noise = object.__new__(Noise)
    given = vars(noise)
    given.update(_DEFAULTS)
    given.update(found)
    checks.finite("sigma", noise.sigma)
    if noise.spectrum is not None:
        given.update(spectrum=read_only(noise.spectrum), correlation=_implied_correlation(noise.spectrum))
    if noise.profile is not None:
        given["profile"] = read_only(noise.profile.astype(np.float32))
    if noise.mixing is not None:
        given["mixing"] = read_only(noise.mixing)
    return noise


def at_intensities(noise: Noise, data: Array) -> Noise:
    """The same noise, with the `sigma` that it has overall in these (channels, ...) data.

    Shot noise may be stated at any `level`, as ``Noise(0, gain=8)`` is in the dark.
    """
    channels = _terms.each_channel(noise, len(data))
    moved = [_at_intensity(one, x) if one.gain else one for one, x in zip(channels, data, strict=True)]
    return noise if all(map(operator.is_, moved, channels)) else Noise.per_channel(moved)


def _at_intensity(noise: Noise, x: Array) -> Noise:
    rise = noise.gain * (float(x.mean(dtype=np.float64)) - noise.level)
    if not noise.sigma and rise <= 0:  # only part of the scene lies above the level
        rise = float(np.maximum(noise.gain * (x - np.float64(noise.level)), 0).mean())
    sigma = math.hypot(noise.sigma, math.sqrt(max(rise, 0)))
    if sigma <= _NEAR_OVERALL * noise.sigma:
        return noise
    share = (noise.sigma / sigma) ** 2
    curve = tuple((intensity, share * variance + 1 - share) for intensity, variance in noise.curve)
    return replace(noise, sigma=sigma, level=noise.level + rise / noise.gain, curve=curve)


def _changes(noise: Noise, source: Noise | None) -> set[str]:
    """The fields that were stated: those that `replace` has changed, or else those that are not defaults."""
    before = _DEFAULTS if source is None else vars(source)

    def differs(new: Any, old: Any) -> bool:
        arrays = isinstance(new, np.ndarray) or isinstance(old, np.ndarray)
        return new is not old and (arrays or new != old)

    return {name for name in _DEFAULTS if differs(getattr(noise, name), before[name])}


def _reconciled(noise: Noise, stated: set[str]) -> dict[str, Any]:
    """The fields of a noise with channels, once what is stated of the whole holds for each."""
    sigma, channels, components, mixing = noise.sigma, noise.channels, noise.components, noise.mixing
    overall = math.hypot(*(one.sigma for one in channels)) / math.sqrt(len(channels))
    if not math.isclose(sigma, overall, rel_tol=1e-9):
        if "channels" in stated:
            sigma = overall
            if "components" not in stated:  # they describe the old channels
                components, mixing = (), None
        elif overall:
            channels, components = (
                tuple(replace(one, sigma=one.sigma / overall * sigma) for one in parts)
                for parts in (channels, components)
            )
        else:
            channels, components, mixing = tuple(replace(one, sigma=sigma) for one in channels), (), None
    if terms := {name: getattr(noise, name) for name in stated.intersection(_TERMS)}:
        channels = tuple(replace(one, **terms) for one in channels)
        colour = {name: terms[name] for name in ("correlation", "spectrum") if name in terms}
        components = tuple(replace(one, **colour) for one in components)
    return {"sigma": sigma, "channels": channels, "components": components, "mixing": mixing}


def _describe(noise: Noise) -> list[str]:
    phrases = []
    if noise.gain:
        phrases.append(f"shot noise with gain {noise.gain:.3g}")
    if noise.curve:
        low, high = (noise.sigma * math.sqrt(end(v for _, v in noise.curve)) for end in (min, max))
        phrases.append(f"from {low:.3g} to {high:.3g} with the intensity")
    if noise.profile is not None:
        low, high = (noise.sigma * float(end) for end in (noise.profile.min(), noise.profile.max()))
        phrases.append(f"from {low:.3g} to {high:.3g} with the position")
    if any(noise.correlation):
        phrases.append(f"neighbours correlated by {', '.join(f'{r:.2f}' for r in noise.correlation)}")
    elif noise.spectrum is not None:
        phrases.append("not white")
    if noise.kurtosis:
        phrases.append(f"heavy tails, of excess kurtosis {noise.kurtosis:.2g}")
    if noise.outliers:
        values = " and ".join(f"{value:g}" for value in noise.impulses)
        phrases.append(f"{100 * noise.outliers:.2g}% outliers" + (f" at {values}" if values else ""))
    if noise.clipped != (None, None):
        phrases.append("clipped at " + " and ".join(f"{end:g}" for end in noise.clipped if end is not None))
    if noise.rician:
        phrases.append("Rician, with its bias")
    return phrases


def _identity(noise: Noise) -> tuple[Any, ...]:
    values = (getattr(noise, item.name) for item in dataclasses.fields(noise))
    return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)


def _channel_axis(shape: Shape, channels: int) -> int:
    axes = [axis for axis, n in enumerate(shape) if n == channels]
    if len(axes) != 1:
        raise ValueError(f"the noise has {channels} channels and x has shape {shape}; pass channel_axis")
    return axes[0]


def _implied_correlation(spectrum: Array) -> tuple[float, ...]:
    implied = _power.neighbour_correlation(_terms.padded(spectrum))[-spectrum.ndim :]
    return tuple([round(min(max(r, 0.0), STRONGEST), 3) for r in implied])


def _instance_of(kind: type, what: str) -> Check:
    def checked(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must hold {what}")
        return value

    return checked


def _check_clipped(name: str, value: Any) -> tuple[float | None, ...]:
    clipped: tuple[Any, ...] = fields.each(fields.optional(checks.finite))(name, value)
    if len(clipped) != 2 or (None not in clipped and clipped[0] >= clipped[1]):
        raise ValueError("clipped must be a pair (low, high), with low below high and None for no limit")
    return clipped


def _check_curve(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    curve = fields.numbers(name, fields.each(lambda _, pair: pair)(name, value), (None, 2))
    if (np.diff(curve[:, 0]) <= 0).any() or (curve[:, 1] < 0).any():
        raise ValueError("curve must hold pairs of a rising intensity and a variance that is zero or more")
    return tuple(map(tuple, curve.tolist()))


def _related_fields(noise: Noise) -> dict[str, Any]:
    """Check the fields that must agree with one another, and return those that follow from the others."""
    found: dict[str, Any] = {"extent": ()}
    if noise.profile is not None:
        found = {
            "profile": read_only(noise.profile.astype(np.float32)),
            "extent": noise.extent or noise.profile.shape,
        }
        if not 1 <= len(found["extent"]) == noise.profile.ndim <= 3 or not noise.profile.size:
            raise ValueError("profile must have one to three axes, and extent one length for each")
    if noise.spectrum is not None:
        if not 1 <= noise.spectrum.ndim <= 3 or not noise.spectrum.any():
            raise ValueError("spectrum must have one to three axes, and some power")
        implied = _implied_correlation(noise.spectrum)
        agrees = noise.correlation in ((), implied)
        found |= (
            {"spectrum": read_only(noise.spectrum), "correlation": implied} if agrees else {"spectrum": None}
        )
    if noise.mixing is not None or noise.components:
        count = len(noise.channels)
        if noise.mixing is None or len(noise.components) != count:
            raise ValueError("mixing and components go together, with one component for each of the channels")
        mixing = fields.numbers("mixing", noise.mixing, (count, count))
        if (
            np.linalg.matrix_rank(mixing / np.maximum(np.abs(mixing).max(axis=0), np.finfo(float).tiny))
            < count
        ):
            raise ValueError("mixing must be invertible")
        found["mixing"] = read_only(mixing)
    return found


_CHECKS: dict[str, Check] = {
    **dict.fromkeys(("sigma", "step", "kurtosis", "outlier_size"), checks.non_negative),
    **dict.fromkeys(("gain", "level"), checks.finite),
    **dict.fromkeys(("profile", "spectrum"), fields.array(least=0)),
    **dict.fromkeys(("channels", "components"), fields.each(_instance_of(Noise, "a Noise for each channel"))),
    "rician": checks.flag,
    "outliers": fields.at_most(0.5),
    "impulses": fields.each(checks.finite),
    "correlation": fields.each(fields.at_most(STRONGEST), 0, 1, 2, 3),
    "clipped": _check_clipped,
    "curve": _check_curve,
    "extent": fields.each(checks.count),
    "kept": fields.each(_instance_of(str, "strings")),
}
_DEFAULTS = {item.name: item.default for item in dataclasses.fields(Noise)}
# The fields that describe one channel, besides its sigma.
_TERMS = [name for name in _DEFAULTS if name not in ("sigma", "channels", "components", "mixing", "kept")]
