"""Put a scene, a noise and a recording together. This is the specification of the noise estimate."""

from . import levels, noises, recording, scenes, spectra
from .camera import camera
from .chance import Chance, Shape
from .photographs import Library
from .shot import Shot

# In these, what is rougher within an outline than around it is a texture, unless the noise is very strong.
_PICTURES = (
    scenes.photograph,
    scenes.texture,
    scenes.rough_photograph,
    scenes.fibres,
    scenes.weave,
    scenes.graphics,
)
# These are taken along beams, and so are often resampled.
_ECHOES = noises.log_magnitude, noises.log_speckle
_HARDLY_ANY = {noises.weak_white: 2, noises.faint_white: 1, noises.none: 1.0}
# Some scenes are seen, in this share of their shots, with noise of these kinds.
_AFFINITIES: dict[scenes.Scene | None, tuple[float, dict[noises.Noise, float]]] = {
    scenes.stars: (0.6, {noises.photons: 2, noises.faint_white: 1}),
    scenes.lone_peaks: (0.7, {noises.photons: 6, noises.none: 1}),
    scenes.surfaces: (0.4, {noises.triangulated: 1}),
    scenes.layers: (0.6, {noises.log_magnitude: 5, noises.log_speckle: 1}),
    scenes.clouds: (0.65, {noises.strong_white: 1}),
    # Other noise could not be told from these.
    scenes.dots: (1, _HARDLY_ANY),
    scenes.grain: (1, _HARDLY_ANY),
    scenes.pattern: (1, _HARDLY_ANY),
}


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
    usual = noises.IMAGES if is_image else noises.SIGNALS
    share, own = _AFFINITIES.get(scene, (0, {})) if is_image or scene is not scenes.surfaces else (0, {})
    kind = rng.pick(own if rng.happens(share) else usual)
    shot = kind(rng, x)
    shot.grain, shot.spikes = scene is scenes.grain, scene is scenes.dots
    if kind not in (noises.none, noises.weak_white, noises.faint_white):
        _transform(rng, shot, scene in _PICTURES and shot.noise.std() < shot.clean.std(), kind in _ECHOES)
    if len(x) == 3 and shot.recorded is None and rng.happens(0.15):
        levels.shared(rng, shot)
    _record(rng, shot)
    return shot


def _transform(rng: Chance, shot: Shot, picture: bool, scanned: bool) -> None:
    """Each step is drawn apart from the others, so that no instrument is a case of its own."""
    if rng.happens(0.12 if shot.follows_intensity else 0.02):
        levels.toned(rng, shot)
    elif not shot.follows_intensity and rng.happens(0.14):
        levels.curved(rng, shot)
    if rng.happens(0.1 if shot.coloured else 0.42):
        spectra.through_filter(rng, shot)
    if rng.happens(0.5 if scanned else 0.06 if shot.coloured else 0.15):
        spectra.resampled(rng, shot)
    if rng.happens(0.5 if len(shot.clean) > 3 else 0.22):
        levels.uneven(rng, shot)
    if not picture and rng.happens(0.12 if shot.clean.shape[1] > 1 else 0.03):
        levels.outlined(rng, shot)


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
    if rng.happens(0.08):
        recording.pad(rng, shot)
    elif rng.happens(0.05):
        recording.lose(rng, shot)
