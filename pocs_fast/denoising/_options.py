"""Check the options of `calibrate`, and carry them out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import native
from .._core.info import warn
from .._core.parallel import resolve
from .._core.types import Array, Shape
from ..costs import Cost
from ..costs._solver import TOL
from . import _calibration, _estimation, _sample
from ._calibration import Calibration, Settings
from ._method import Method
from ._noise import Noise

# A cost that is not local is calibrated on the whole array up to this size.
_WHOLE = 1 << 19


@dataclass(frozen=True)
class Options:
    """The options as the caller gave them."""

    cost: Cost | str = "tv"
    alpha: float = 1.0
    sigma: float | Sequence[float] | None = None
    noise: Noise | str | None = None
    method: str = "auto"
    refine: bool = False
    channel_axis: int | None = None
    spacing: ArrayLike | None = None
    tol: float = TOL
    max_iter: int | None = None
    threads: int | None = None

    def settings(self, shape: Shape) -> Settings:
        """The options checked, for an array of this shape."""
        method = Method.choose(self.cost, self.method, shape, self.channel_axis, self.spacing, self.tol)
        self._stated()
        if method.layout.channel_axis is None and len(shape) == 3 and shape[-1] in (3, 4):
            warn(
                f"x has shape {shape} and is denoised as a volume; for colour pass channel_axis=-1",
                UserWarning,
            )
        max_iter = None if self.max_iter is None else checks.count("max_iter", self.max_iter)
        alpha, refine = checks.positive("alpha", self.alpha), checks.flag("refine", self.refine)
        return Settings(method, alpha, refine, max_iter, resolve(self.threads))

    def _stated(self) -> Noise | None:
        if self.sigma is not None:
            if self.noise is not None:
                raise ValueError("give sigma or noise, not both; pf.Noise(sigma, ...) states both at once")
            sigmas: Any = self.sigma if np.ndim(self.sigma) == 1 else [self.sigma]
            return Noise.per_channel(map(Noise, sigmas))
        if isinstance(self.noise, str):
            checks.choice("noise", self.noise, ["white", "no-outliers"])
        elif self.noise is not None and not isinstance(self.noise, Noise):
            raise TypeError(
                f"noise must be a pf.Noise, 'white' or 'no-outliers', not {self.noise!r}; or pass sigma"
            )
        return self.noise if isinstance(self.noise, Noise) else None

    def find_noise(self, sample: Array, valid: Array | None, threads: int) -> Noise:
        """The stated noise, or else that of a sample."""
        if (stated := self._stated()) is not None:
            return stated
        masks = [None] * len(sample) if valid is None else list(valid)
        return Noise.per_channel(
            Noise(_estimation.white_sigma(patches, threads, mask))
            if self.noise == "white"
            else _estimation.estimate(patches, mask, self.noise is None, threads)
            for patches, mask in zip(sample, masks, strict=True)
        )

    def calibrate(self, planar: Array, valid: Array | None, settings: Settings) -> Calibration:
        """Calibrate on a planar array in memory."""
        sample, kept = _sample.take(planar, valid)
        noise, method = self.find_noise(sample, kept, settings.threads), settings.method
        if not method.local:
            if planar[0].size <= _WHOLE or not method.cost._fits_any_shape():
                sample, kept = native(planar)[:, None], None if valid is None else valid[:, None]
            else:
                sample, kept = (
                    _sample.mosaic(sample, method.axes),
                    None if kept is None else _sample.mosaic(kept, method.axes),
                )
        return _calibration.run(sample, kept, noise, settings)
