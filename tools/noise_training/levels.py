"""How the noise's level comes to vary: with the intensity, with position, and between channels."""

from collections.abc import Callable

import numpy as np

from .chance import Array, Chance, Shape, blurred, spanning, standard
from .shot import Shot


def curved(rng: Chance, shot: Shot) -> None:
    """A level that follows the intensity in any smooth way: rising, falling or with a hump."""
    knots = int(rng.integers(3, 8))
    logs = np.cumsum(rng.normal(rng.uniform(-1.6, 1.6) / knots, rng.uniform(0, 0.6) / knots**0.5, knots))
    places = np.linspace(0, 1, knots)
    places = places + np.quantile(spanning(shot.clean)[:, ::2, ::2], places) * rng.pick({0: 1, 20: 1})
    relative = np.interp(spanning(shot.clean), spanning(places), np.exp(logs)).astype("f")
    shot.noise, shot.recorded, shot.follows_intensity = shot.noise * standard(relative), None, True


def toned(rng: Chance, shot: Shot) -> None:
    """Scene and noise pass a detector that saturates, a logarithm or a power."""
    low, knee, power = shot.noisy.min(), rng.between(0.3, 4), rng.between(0.35, 1.6)
    unit, toe = float(np.mean(shot.noisy - low)), rng.between(0.01, 0.5)
    tone = rng.pick(
        {
            lambda x: np.tanh(x / (1 + knee)): 2,
            lambda x: np.log(x + toe): 2,
            lambda x: (x + toe / 9) ** power: 1,
        }
    )
    if unit:
        through_tone(shot, lambda x: tone(np.maximum(x - low, 0) / unit))


def through_tone(shot: Shot, tone: Callable[[Array], Array]) -> None:
    """Record a function of each sample. The truth is the mean of what is recorded."""
    recorded, clean = tone(shot.noisy), tone(shot.clean)
    # The mean at each intensity is that over a group of samples that are about as bright.
    order, groups = np.argsort(clean, None), min(max(clean.size // 300, 1), 32)
    ends = np.linspace(0, clean.size, groups + 1).astype(int)
    centres, biases = (
        np.add.reduceat(x.ravel()[order], ends[:-1]) / np.diff(ends) for x in (clean, recorded - clean)
    )
    shot.clean = (clean + np.interp(clean, centres, biases)).astype("f")
    shot.noise, shot.recorded = recorded - shot.clean, recorded
    shot.follows_intensity, shot.additive, shot.quadratic = True, False, False


def uneven(rng: Chance, shot: Shot) -> None:
    """A level that varies with position: vignetting, a coil's sensitivity, a flat field."""
    shape = shot.noise.shape[1:]
    rows, columns = np.ix_(*(np.linspace(-1, 1, n) * (n > 1) + rng.normal(0, 0.25) * (n > 1) for n in shape))
    if rng.happens(0.4):
        level = (
            1 + rng.between(0.7, 6) * np.exp(-(rows**2 + columns**2) / rng.between(0.2, 1))
        ) ** rng.choice([1, 1, -0.5])
    elif rng.happens(0.3):
        level = 1 + rng.between(0.5, 5) * np.linspace(0, 1, shape[1])[:: rng.choice([1, -1])] + 0 * rows
    else:
        level = np.exp(rng.uniform(0.2, 0.5) * rng.field(shape, max(shape) / rng.uniform(1, 3)))
    if (planes := len(shot.noise)) > 3:  # in a volume it changes from plane to plane too
        depth = np.linspace(-1, 1, planes)[:, None, None] + rng.normal(0, 0.25)
        level = (level / level.min()) ** np.exp(-(depth**2) / rng.between(0.3, 5)) * np.exp(
            rng.normal(0, 0.25) * depth
        )
    shot.noise = shot.noise * standard(level).astype("f")
    shot.recorded, shot.follows_position = None, True


def _depth(rng: Chance, shape: Shape) -> Array:
    """How far each sample lies within an object's outline, in shares of the frame. Outside it is negative."""
    wobble = rng.field(shape, max(shape) / rng.between(2, 8))
    if rng.happens(0.3):
        return 0.3 * (wobble + rng.uniform(-0.5, 1))
    rows, columns = np.ix_(*((np.linspace(-1, 1, n) + rng.normal(0, 0.15)) * (n > 1) for n in shape))
    radii = np.hypot(rows * rng.between(0.75, 1.3), columns)
    found: Array = rng.uniform(0.5, 1.1) - radii + rng.between(0.01, 0.1) * wobble
    return found


def outlined(rng: Chance, shot: Shot) -> None:
    """The scene lies in an object. Around it is empty space with a level of its own, and at times a shell."""
    depth, width = _depth(rng, shot.clean.shape[1:]), rng.between(0.4, 1.5)
    inside = blurred((depth > 0).astype("f"), width)
    contrast = float(np.hypot(shot.clean.std(), shot.noise.std())) * rng.pick(
        {0: 2, rng.between(1, 10): 2, rng.between(10, 300): 2}
    )
    shot.clean = inside * (shot.clean - shot.clean.mean() * (not contrast) + contrast)
    if rng.happens(0.4):
        shell = (depth > 0) & (depth < rng.between(0.03, 0.2))
        shell = shell * np.exp(0.3 * rng.field(depth.shape, rng.between(2, 20)))
        shot.clean = shot.clean + blurred(shell.astype("f"), width) * contrast * rng.between(0.3, 2)
    outside = rng.pick({rng.between(0.15, 0.8): 6, rng.between(0.02, 0.15): 1, rng.between(0.8, 1.5): 1})
    shot.noise = shot.noise * (outside + (1 - outside) * blurred(inside, rng.between(0.5, 4)))
    shot.recorded, shot.quadratic, shot.follows_position = None, False, True
    shot.follows_intensity |= contrast > 0


def shared(rng: Chance, shot: Shot) -> None:
    """Noise that the channels have in common: a grey picture that was tinted, or a source that flickers."""
    own = rng.between(0.003, 0.7)
    shot.noise = own * shot.noise + (1 - own**2) ** 0.5 * shot.noise[:1]
