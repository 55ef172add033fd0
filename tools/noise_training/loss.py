"""What it costs to believe the network: in dB of a shrinkage, and in the truth of what it reports."""

import jax.numpy as jnp
import numpy as np
from jax import Array as Tensor
from jax.lax import stop_gradient
from jax.nn import logsumexp, softplus

from pocs_fast.noise._blocks import KNOTS, band_shares
from pocs_fast.noise._network import (
    FADE,
    FADING_PENALTY,
    ONSETS,
    PENALTY_RANGE,
    USUAL_PENALTY,
    Predictions,
    roughness,
)

from .chance import Shape
from .examples import Example, view_of
from .network import Layers, forward

# A result that is worse than its input pays this much more for each dB.
_HARM = 0.6
# SURE stops far too soon if it is told too little noise, and only a little late if it is told too much. So a
# ratio of the believed variance to the true one counts to this power if it is below 1,
_TOO_LITTLE = 1.5
# and to this power if it is above.
_TOO_MUCH = 0.85
# Noise below this share of the scene's quiet power at its frequency can be neither seen nor removed.
_UNSEEN = 0.05
# An error below this share of the scene's power does not count.
_NEGLIGIBLE = 2e-3
# No smoothing leaves much less than this share of the noise.
_LEFT = 0.03
# A loss of more dB than this counts for less, so that hopeless cases do not decide the training.
_HOPELESS = 4.0
# A penalty that leaves a term flat.
_RIGID = 1e3
_TERMS = slice(Predictions._fields.index("coloured"), Predictions._fields.index("level") + 1)
_FLAGS = Predictions._fields.index("log_share")
_UNCERTAINTIES = Predictions._fields.index("error")


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * jnp.log10(ratio)


def _tempered(loss: Tensor) -> Tensor:
    return _HOPELESS * jnp.arcsinh(loss / _HOPELESS)


def _apart(a: Tensor, b: Tensor, floor: Tensor | float) -> Tensor:
    return jnp.abs(jnp.log((a + floor) / (b + floor)))


def _fitted(hats: Tensor, logs: Tensor, weights: Tensor, nodes: Shape, penalties: Tensor) -> Tensor:
    """Each block's log variance under the curve and the level; as `_network.fit`."""
    weighted, form = (hats * weights[..., None]).mT, roughness(nodes).astype("f")
    factors = penalties[:, (np.arange(len(form)) >= KNOTS).astype(int)]
    mean = stop_gradient((weights * logs).sum(1, keepdims=True))  # single precision needs it taken out
    system = weighted @ hats + factors[..., None] * form + 1e-6 * np.eye(len(form), dtype="f")
    return mean + (hats @ jnp.linalg.solve(system, weighted @ (logs - mean)[..., None]))[..., 0]


def losses(layers: Layers, shape: Shape, batch: Example) -> dict[str, Tensor]:
    """The terms of the loss, for each of a batch of frames with this shape."""
    statistics, places, log_scene, log_variances, log_spectrum, live, truths = batch
    view = view_of(shape)
    shares = band_shares(len(view.axes))
    knots = jnp.maximum(1 - jnp.abs(places[..., None] * (KNOTS - 1) - np.arange(KNOTS, dtype="f")), 0)
    hats = jnp.concatenate([knots, jnp.broadcast_to(view.hats, (len(knots), *view.hats.shape))], -1)
    outputs, spectrum, emphasis, levels, weights = forward(layers, len(view.axes), statistics, hats)
    said_error, said_shortfall = outputs[:, _UNCERTAINTIES], outputs[:, _UNCERTAINTIES + 1]

    # A term that is absent fades with its prediction, as in use. One that is there is always learnt in full.
    faded = jnp.clip((stop_gradient(outputs[:, _TERMS]) - np.float32(list(ONSETS.values()))) / FADE, 0, 1)
    faded = jnp.maximum(faded, truths[:, _TERMS])
    spectrum = spectrum * faded[:, :1]
    spectrum = spectrum - logsumexp(spectrum + np.log(shares), -1, keepdims=True)
    penalties = jnp.exp(jnp.clip(outputs[:, -2:] - USUAL_PENALTY, -PENALTY_RANGE, PENALTY_RANGE))
    penalties = jnp.minimum(
        penalties + FADING_PENALTY * (1 / jnp.maximum(faded[:, 1:], 1e-3) - 1) ** 2, _RIGID
    )
    logs = levels - (emphasis * spectrum).sum(-1, keepdims=True)
    log_believed = jnp.clip(_fitted(hats, logs, weights, view.nodes, penalties), -20, 16)
    believed, colour = jnp.exp(log_believed), jnp.exp(spectrum)

    live = live / live.sum(1, keepdims=True)

    def mean(x: Tensor) -> Tensor:
        """Over the blocks that have noise."""
        return (live[:, None] @ x)[:, 0] if x.ndim == 3 else (live * x).sum(1)

    # The mean's band counts as the next one does: what matters is how it changes from block to block.
    log_scene = jnp.concatenate([log_scene[..., 1:2] + 1, log_scene[..., 1:]], -1)
    scene, variances, true_colour = jnp.exp(log_scene), jnp.exp(log_variances), jnp.exp(log_spectrum)
    noise = variances[..., None] * true_colour[:, None]
    quiet = _UNSEEN * jnp.exp(mean(log_scene))
    faint = quiet[:, -3:].mean(-1) + 1e-4
    powers, typical = mean(scene), jnp.exp(mean(jnp.log(scene @ shares)))
    tolerated = jnp.stack([_NEGLIGIBLE * powers @ shares, 0.1 * powers[:, -4:].mean(-1), 0.1 * typical])
    tolerated = tolerated.min(0) + _LEFT * mean(variances) + 1e-4
    total = scene + noise
    best = mean((scene * noise / total) @ shares) + tolerated
    # A Wiener gain that is off by e adds e² times the total power to the least risk.
    wrong = jnp.minimum(believed[..., None] * colour[:, None], total) - noise
    wrong = jnp.where(wrong < 0, wrong * (_TOO_LITTLE + (_TOO_LITTLE - 1) * wrong / noise), _TOO_MUCH * wrong)
    risk = best + mean((wrong * wrong / total) @ shares)
    harm = jnp.maximum(_decibels(risk / (mean(variances) * (true_colour @ shares) + tolerated)), 0)

    error = _apart(mean(believed), mean(variances), faint)
    floors = quiet + 0.01 * mean(variances)[:, None] + 1e-4
    bands = _apart(mean(believed)[:, None] * colour, mean(variances)[:, None] * true_colour, floors)
    visible = mean(variances) / (mean(variances) + 10 * faint)
    bands = bands / 2 + visible[:, None] * _apart(colour, true_colour, 0.02)
    counts = mean(hats) + 1e-9
    ours, theirs = (((live * x)[:, None] @ hats)[:, 0] / counts for x in (believed, variances))
    terms = _apart(ours, theirs, (faint + 0.02 * mean(variances))[:, None])

    excess = _decibels(risk / best)
    shortfall = stop_gradient(jnp.minimum(excess, 10) * (mean(believed) < mean(variances)))
    sizes = (jnp.abs(outputs - jnp.nan_to_num(truths)) * jnp.isfinite(truths))[:, _FLAGS:_UNCERTAINTIES]
    odds = outputs[:, :_FLAGS]
    return {
        "excess dB": _tempered(excess),
        "harm": _HARM * _tempered(harm),
        "sigma": 0.9 * jnp.arcsinh(error / 0.15),
        "spectrum": bands @ (shares**0.25 / (shares**0.25).sum()),
        "terms": 0.7 * (jnp.arcsinh(terms / 0.3) * counts).sum(-1),
        "predictions": 0.9 * (softplus(odds) - odds * truths[:, :_FLAGS]).sum(-1),
        "sizes": sizes @ np.float32([0.4, 0.4, 1.5]),
        # Laplace's likelihood for the error, and least squares for the shortfall.
        "uncertainties": 0.1 * (said_error + (stop_gradient(error) + 0.005) / jnp.exp(said_error))
        + 0.05 * (said_shortfall - shortfall) ** 2,
    }
