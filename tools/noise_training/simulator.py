"""Put a scene, a noise and a recording together. This is the specification of the noise estimate."""

from . import noises, recording, scenes
from .camera import camera
from .chance import Chance, Shape
from .noises import Shot
from .photographs import Library


def simulate(rng: Chance, shape: Shape, library: Library) -> Shot:
    """One measurement of a signal or an image, in one channel or three; or of a volume."""
    is_image, scene = shape[0] > 1, None
    if len(shape) == 3:
        x = scenes.volume(rng, shape)
    elif is_image and rng.happens(0.11):
        return camera(rng, scenes.colour(rng, shape, library))
    elif rng.happens(0.07):
        x = scenes.colour(rng, shape, library)
    else:
        scene = rng.pick(scenes.IMAGES if is_image else scenes.SIGNALS)
        x = scenes.grey(rng, scene, shape, library)
    kind = rng.pick(noises.IMAGES if is_image else noises.SIGNALS)
    if scene is scenes.stars and rng.happens(0.6):
        kind = rng.pick({noises.photons: 2, noises.faint_white: 1})
    if scene in (scenes.dots, scenes.grain):  # under other noise they could not be told from it
        kind = rng.pick({noises.weak_white: 2, noises.faint_white: 1, noises.none: 1})
    shot = kind(rng, x)
    shot.grain, shot.spikes = scene is scenes.grain, scene is scenes.dots
    plain = kind in (noises.none, noises.weak_white, noises.faint_white)
    if not plain and not shot.coloured:
        if rng.happens(0.32):
            noises.through_filter(rng, shot)
        elif rng.happens(0.07):
            noises.resampled(rng, shot)
    if not plain and rng.happens(0.5 if len(shape) == 3 else 0.22):
        noises.uneven(rng, shot)
    if len(x) == 3 and shot.recorded is None and rng.happens(0.15):
        noises.shared(rng, shot)
    _record(rng, shot)
    return shot


def _record(rng: Chance, shot: Shot) -> None:
    even = not (shot.follows_intensity or shot.follows_position)
    if even and shot.clean.shape[1] > 1 and len(shot.clean) <= 3 and rng.happens(0.06):
        recording.compress(rng, shot)
        return
    if rng.happens(0.17):
        recording.clip(rng, shot)
    if rng.happens(0.25):
        recording.quantise(rng, shot)
    if shot.additive and not shot.spikes and rng.happens(0.08):
        recording.contaminate(rng, shot)
    elif rng.happens(0.03):
        recording.spike(rng, shot)
    if rng.happens(0.06):
        recording.pad(rng, shot)
    elif rng.happens(0.05):
        recording.lose(rng, shot)
