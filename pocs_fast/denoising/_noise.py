"""The description of noise."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from .._core import checks
from .._core.types import Array

# The variance never falls below this share of its overall value, whatever the model says.
_FLOOR = 1e-3


@dataclass(frozen=True)
class Noise:
    """Noise in the data's units, as `estimate_noise` finds it or as you state it.

    ``Noise(sigma)`` is white Gaussian noise. Printing a `Noise` describes it in one line.

    Parameters
    ----------
    sigma : float
        The overall standard deviation, not counting outliers.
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

    Attributes
    ----------
    channels : tuple of Noise
        Each channel's noise if there are several, else empty. `sigma` is then their root mean square.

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

    def __post_init__(self) -> None:
        sizes = ("sigma", "outliers", "outlier_size", "step")
        checked: dict[str, object] = {name: checks.non_negative(name, getattr(self, name)) for name in sizes}
        checked |= {name: checks.finite(name, getattr(self, name)) for name in ("gain", "level")}
        for name in ("correlation", "impulses", "clipped"):
            values = getattr(self, name)
            if not isinstance(values, tuple | list | np.ndarray):
                raise TypeError(f"{name} must be a tuple of numbers, not {values!r}")
            checked[name] = tuple(
                None if v is None and name == "clipped" else checks.finite(name, v) for v in values
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if (
            self.outliers > 0.5
            or len(self.correlation) > 3
            or not all(0 <= r <= 0.98 for r in self.correlation)
        ):
            raise ValueError(
                "outliers must be at most 0.5, and correlation at most three numbers from 0 to 0.98"
            )
        low, high = self.clipped if len(self.clipped) == 2 else (1, 0)
        if low is not None and high is not None and low >= high:
            raise ValueError("clipped must be a pair (low, high), with low below high and None for no limit")

    @classmethod
    def per_channel(cls, channels: Iterable["Noise"]) -> "Noise":
        """Combine one `Noise` for each channel."""
        parts = tuple(channels)
        if not parts or not all(isinstance(part, Noise) and not part.channels for part in parts):
            raise TypeError("channels must be one single-channel Noise for each channel")
        overall = math.hypot(*(part.sigma for part in parts)) / math.sqrt(len(parts))
        return parts[0] if len(parts) == 1 else cls(overall, channels=parts)

    def without_outliers(self) -> "Noise":
        """The same noise with outlier handling off, for stars or single molecules."""
        channels = tuple(part.without_outliers() for part in self.channels)
        return replace(self, outliers=0.0, outlier_size=0.0, impulses=(), channels=channels)

    def __str__(self) -> str:
        if self.channels:
            return " | ".join(f"channel {index}: {part}" for index, part in enumerate(self.channels))
        found = []
        if self.gain:
            found.append(f"shot noise with gain {self.gain:.3g}")
        if any(self.correlation):
            found.append(f"neighbours correlated by {', '.join(f'{r:.2f}' for r in self.correlation)}")
        if self.outliers:
            values = " and ".join(f"{value:g}" for value in self.impulses)
            found.append(f"{100 * self.outliers:.2g}% outliers" + (f" at {values}" if values else ""))
        if self.clipped != (None, None):
            found.append("clipped at " + " and ".join(f"{end:g}" for end in self.clipped if end is not None))
        found = found or ["white Gaussian" if self.sigma else "no noise"]
        return "; ".join(
            [f"sigma {self.sigma:.3g}", *found] + [f"quantised in steps of {self.step:.3g}"] * bool(self.step)
        )

    def _each(self, count: int) -> tuple["Noise", ...]:
        """The noise of each of `count` channels."""
        if self.channels and len(self.channels) != count:
            raise ValueError(
                f"noise describes {len(self.channels)} channels but x has {count}; is channel_axis right?"
            )
        return self.channels or (self,) * count

    def _shot(self, intensity: Array) -> Array:
        """The variance at these intensities over sigma², before any clipping."""
        slope = self.gain / self.sigma if self.sigma else 0.0
        found: Array = np.maximum(1 + slope * ((intensity - self.level) / (self.sigma or 1)), _FLOOR)
        return found
