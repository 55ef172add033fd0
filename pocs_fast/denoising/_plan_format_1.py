"""Rewrite a plan of format 1, whose stages were implied by its fields, as format 2."""

from typing import Any

import numpy as np

from .._core import checks
from .._core.dct import dct_variances
from .._core.fields import numbers
from .._core.layout import Layout
from .._core.types import Array
from .._stages import Confine, Mix, Prox, Stage, Steps, Unmix, Wiener
from .._stages.sliding import SIDE
from .._stages.wiener import BLUR
from ..costs._names import build
from ..noise import Noise, _terms

# That release confined results to the range within this many samples.
_RADIUS = 2
# It gave a coefficient at least this share of the variance along each axis.
_LEAST = 1e-3


def migrate(fields: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """The fields of format 2 that smooth as the plan did."""
    noises = [Noise(**entry, channels=()) for entry in fields["noise"]]
    overall, count = Noise.per_channel(noises), len(noises)
    mixing = None if fields["mixing"] is None else numbers("mixing", fields["mixing"], (2, count, count))
    if mixing is not None and not all(noise.sigma for noise in noises):
        raise ValueError("mixing needs noise in every channel")
    sigmas = numbers("sigmas", fields["sigmas"], (count,), 0)
    cost, exact = (
        build(fields["cost"]),
        checks.choice("method", fields["method"], ["hyperplanes", "exact"]) == "exact",
    )
    follows_noise = not exact and fields["cost"]["name"] == "tv"  # no other smoothing did
    smoothing = (Prox if exact else Steps)(cost, fields["amounts"], follows_noise, fields["tol"])

    stages: list[Stage] = _terms.repair_stages(noises)
    stages += _terms.map_stages(noises, None if mixing is None else mixing[0])
    stages += [smoothing] if mixing is None else [Mix(mixing[0]), smoothing]
    refined = len(blend_weights := numbers("refinement", fields["refinement"], (None, 2))) > 0
    if refined:
        shares = np.eye(count) if mixing is None else _terms.contributions(noises, mixing[0])
        correlations = shares @ [(0.0, 0.0, *noise.correlation)[-2:] for noise in noises]
        stages.append(
            Wiener(
                sigmas,
                np.array([_spectra(down, along, layout.axes) for down, along in correlations]),
                blend_weights,
            )
        )
    if mixing is not None:
        stages.append(Unmix(mixing[1]))
    if any(fields["amounts"]):
        stages += _terms.unbias_stages(noises)
    if refined or mixing is not None or (not exact and fields["cost"]["name"] == "fv"):
        stages.append(Confine(_RADIUS))
    noise = fields["noise"][0] if count == 1 else {"sigma": overall.sigma, "channels": fields["noise"]}
    entries = [{"stage": stage.kind, **stage.to_fields()} for stage in stages]
    return {"noise": noise, "global_fill": True, "stages": entries}


def _spectra(down: float, along: float, axes: int) -> Array:
    """The refinement's variances for correlations that fall like a Gaussian, at both scales."""
    lags, scales = np.subtract.outer(np.arange(SIDE), np.arange(SIDE)), []
    for stride, taps in ((1, [0, 0, 1, 0, 0]), (2, np.convolve(BLUR, BLUR))):
        variances = []
        for rho in (1.0 if axes == 1 else down, along):  # a signal is mirrored into equal rows
            terms = [tap * rho ** ((stride * lags + shift) ** 2) for shift, tap in enumerate(taps, -2)]
            variances.append(np.maximum(dct_variances(np.sum(terms, axis=0)), _LEAST))
        scales.append(np.outer(variances[0], variances[1]))
    return np.array(scales)
