"""What an instrument may look at. Each function gives one kind of scene, in any units."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .chance import Array, Chance, Shape, blurred, filtered, frequencies, spanning, standard
from .photographs import Library

Scene: TypeAlias = Callable[[Chance, Shape, Library], Array]


def cut(rng: Chance, shape: Shape, pictures: list[Array], zoom: float, channels: int) -> Array:
    """Three channels of a picture, or its green, with `zoom` of its pixels to a sample if it is so large."""
    picture = pictures[rng.integers(len(pictures))][..., slice(None) if channels == 3 else slice(1, 2)]
    picture = picture.swapaxes(0, 1) if rng.happens(0.5) else picture
    zoom = min(zoom, *(have / n for have, n in zip(picture.shape, shape, strict=False)))
    sides = [max(int(n * zoom), 1) for n in shape]
    top, left = (rng.integers(have - n + 1) for have, n in zip(picture.shape, sides, strict=False))
    crop = picture[top : top + sides[0], left : left + sides[1]][:: rng.choice([1, -1])]
    resampling = Image.Resampling
    how = rng.pick(
        {
            resampling.LANCZOS: 5,
            resampling.BICUBIC: 2,
            resampling.BOX: 2 * (zoom > 1),
            resampling.NEAREST: 2 * (zoom > 1.5),
        }
    )
    planes = [
        Image.fromarray(plane.astype("f")).resize(shape[::-1], how) for plane in np.moveaxis(crop, 2, 0)
    ]
    return np.stack([np.asarray(plane) for plane in planes]) / 255


def colour_photograph(rng: Chance, shape: Shape, library: Library, channels: int = 3) -> Array:
    """From sharp to enlarged, and at times sharpened as a scanner or an editor would."""
    zoom = rng.pick({1.0: 2, rng.between(1.1, 4): 6, rng.between(0.2, 1): 2})
    x = cut(rng, shape, library.photographs, zoom, channels)
    return x + rng.uniform(0.3, 1.5) * (x - blurred(x, rng.between(0.6, 1.5))) if rng.happens(0.2) else x


def colour_texture(rng: Chance, shape: Shape, library: Library, channels: int = 3) -> Array:
    """Grass, gravel, bark or cloth, over all of the frame or laid on parts of a photograph.

    In colour it is scaled down, as the blotches of its own camera would teach that such noise is signal.
    """
    zoom = rng.pick({1.0: 1, rng.between(1.1, 4): 3, rng.between(0.4, 1): 1})
    x = cut(rng, shape, library.textures, max(zoom, 1.5) if channels == 3 else zoom, channels)
    if rng.happens(0.3):
        return x
    under, detail = colour_photograph(rng, shape, library, channels), x - x.mean(axis=(1, 2), keepdims=True)
    found: Array = under * rng.between(0.3, 1) + rng.between(0.1, 1.2) * detail * _regions(
        rng, shape, under[channels // 2]
    )
    return found


def _regions(rng: Chance, shape: Shape, picture: Array) -> Array:
    """How strong a texture is: everywhere, on some objects of the picture, or in patches."""
    where = rng.field(shape, rng.between(40, 400))
    if rng.happens(0.4):
        where = standard(picture - picture.mean()) * rng.choice([1, -1])
    strength = np.exp(rng.uniform(0, 0.5) * rng.field(shape, rng.between(8, 100)))
    found: Array = strength * (1 + np.tanh(3 * (where - rng.uniform(-1.8, 0.7)))) / 2
    return found


def photograph(rng: Chance, shape: Shape, library: Library) -> Array:
    found: Array = colour_photograph(rng, shape, library, 1)[0]
    return found


def texture(rng: Chance, shape: Shape, library: Library) -> Array:
    found: Array = colour_texture(rng, shape, library, 1)[0]
    return found


def terrain(rng: Chance, shape: Shape, library: Library) -> Array:
    """Power that keeps rising towards low frequencies: land, clouds, water, a random walk."""
    radii = rng.radii(shape, rng.between(1, 3) ** rng.integers(2)) + rng.between(0.002, 0.04)
    return standard(filtered(rng.white(shape), radii ** -rng.uniform(1, 2)))


def rough_photograph(rng: Chance, shape: Shape, library: Library) -> Array:
    """A photograph with generated roughness on its surfaces."""
    x, rough = photograph(rng, shape, library), terrain(rng, shape, library)
    rough = standard(rough - blurred(rough, rng.between(0.6, 6)))
    rough = [rough, np.abs(rough), np.tanh(2 * rough), rough * np.exp(0.5 * rng.field(shape, 5))][
        rng.integers(4)
    ]
    found: Array = x + x.std() * rng.between(0.05, 1) * rough * _regions(rng, shape, x)
    return found


def grain(rng: Chance, shape: Shape, library: Library) -> Array:
    """A smooth Gaussian field and nothing else, which only its smoothness tells from filtered noise."""
    return filtered(
        rng.white(shape),
        np.exp(-2 * (np.pi * rng.between(1.4, rng.pick({2.5: 1, 8: 1})) * rng.radii(shape)) ** 2),
    )


def clouds(rng: Chance, shape: Shape, library: Library) -> Array:
    """Smooth fields of two or three widths, so that there is detail everywhere: tissue, land, a specimen."""
    width, x = rng.between(2.5, 14), np.zeros(shape, "f")
    for size in np.cumprod([1, *rng.uniform(0.15, 1.1, rng.integers(1, 3))]).tolist():
        x += size * standard(blurred(rng.white(shape), width))
        width = max(width / rng.between(2, 8), rng.uniform(0.65, 1.1))
    return np.exp(rng.between(0.01, 0.6) * x)


def weave(rng: Chance, shape: Shape, library: Library) -> Array:
    """Two sets of threads that wander a little, on a pattern."""
    rows, columns = np.indices(shape, "f")
    period, angle, threads = rng.between(2.5, 14), rng.uniform(0, np.pi) * rng.pick({1: 1, 0.03: 1}), []
    for turn in (angle, angle + np.pi / 2 + rng.normal(0, 0.1)):
        along = (rows * float(np.sin(turn)) + columns * float(np.cos(turn))) / (period * rng.uniform(1, 1.6))
        threads.append(np.sin(2 * np.pi * along + rng.between(0.2, 2) * rng.field(shape, rng.between(4, 60))))
    cloth = threads[0] * threads[1] if rng.happens(0.4) else np.maximum(threads[0], rng.random() * threads[1])
    cloth = standard(cloth * np.exp(rng.uniform(0.1, 0.5) * rng.field(shape, period * rng.between(0.5, 2))))
    pattern = spanning(photograph(rng, shape, library))
    found: Array = pattern + rng.between(0.02, 0.4) * cloth * (rng.random() + pattern)
    return found


def _canvas(shape: Shape, shade: float) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    """Twice as fine as the scene, which smooths the edges of what is drawn."""
    picture = Image.new("F", (2 * shape[1], 2 * shape[0]), shade)
    return picture, ImageDraw.Draw(picture)


def fibres(rng: Chance, shape: Shape, library: Library) -> Array:
    """Strokes that cover each other: grass, fur, straw."""
    (picture, pen), length = _canvas(shape, 0.3), rng.between(6, 60)
    count = min(rng.count(0.2 * np.prod(shape) / length, 3 * np.prod(shape) / length), 2500)
    starts = rng.random((count, 2)) * picture.size
    angles = rng.normal(rng.uniform(0, np.pi), rng.between(0.1, 2), count)
    ends = starts + length * np.column_stack([np.cos(angles), np.sin(angles)])
    width = int(rng.integers(1, 5))
    for line, shade in zip(np.hstack([starts, ends]).tolist(), rng.random(count).tolist(), strict=True):
        pen.line(line, shade, width)
    return np.asarray(picture.reduce(2)) * np.exp(0.3 * rng.field(shape, 60))


def graphics(rng: Chance, shape: Shape, library: Library) -> Array:
    """Flat boxes and discs of all sizes, from a few to a heap, and lettering."""
    picture, pen = _canvas(shape, rng.random())
    largest = rng.between(8, 200)
    for _ in range(rng.count(3, 3e4 / largest * np.prod(shape) / 256**2 + 4)):
        x, y, a, b = *(rng.random(2) * picture.size), rng.between(2, largest), rng.between(2, largest)
        (pen.ellipse if rng.happens(0.5) else pen.rectangle)((x - a, y - b, x + a, y + b), rng.random())
    if rng.happens(0.3):
        font, ink = ImageFont.load_default(rng.count(14, 70)), Image.new("L", picture.size)
        lines = (
            bytes(rng.integers(32, 123, rng.count(5, 40), np.uint8)).decode() for _ in range(rng.count(1, 12))
        )
        ImageDraw.Draw(ink).text((0, rng.random() * shape[0]), "\n".join(lines), 255, font)
        picture.paste(float(rng.integers(2)), mask=ink)
    return np.asarray(picture.reduce(2)) if rng.happens(0.5) else np.asarray(picture)[::2, ::2]


def steps(rng: Chance, shape: Shape, library: Library) -> Array:
    """Flat fields on a grid, or levels of a trace: charts, targets, currents that switch."""
    side = rng.count(6, max(shape[1] / 3, 7))
    if rng.happens(0.5):
        rows, columns = ((np.arange(n) + rng.integers(side) * rng.integers(2)) // side for n in shape)
    else:
        rows, columns = (np.cumsum(rng.random(n) < 1 / side) for n in shape)
    return (rng.between(1, 100) ** rng.random((rows[-1] + 1, columns[-1] + 1)))[np.ix_(rows, columns)]


def pattern(rng: Chance, shape: Shape, library: Library) -> Array:
    """Small squares or blots of two to four levels: codes, masks, labels."""
    side, levels = rng.count(2, 7), rng.pick({2: 3, 3: 1, 4: 1})
    if rng.happens(0.3):
        return np.digitize(rng.field(shape, side), np.sort(rng.normal(0, 0.6, levels - 1)))
    rows, columns = ((np.arange(n) + rng.integers(side)) // side for n in shape)
    return rng.integers(levels, size=(rows[-1] + 1, columns[-1] + 1))[np.ix_(rows, columns)]


def cells(rng: Chance, shape: Shape, library: Library) -> Array:
    """Bright bodies on a dark ground, flat or mottled."""
    inside = np.tanh(
        rng.between(1, 30) * np.maximum(rng.field(shape, rng.between(5, 50)) - rng.uniform(0, 1.7), 0)
    )
    found: Array = inside * np.exp(rng.uniform(0, 0.5) * rng.integers(2) * terrain(rng, shape, library))
    return found + rng.between(1e-3, 0.2) * rng.field(shape, 80)


def filaments(rng: Chance, shape: Shape, library: Library) -> Array:
    """Thin curves of changing brightness: membranes, fibres, vessels."""
    x = np.zeros(shape, "f")
    for _ in range(rng.integers(1, 4)):
        width = rng.between(8, 80)
        distance = width * (rng.field(shape, width) + 0.1 * rng.field(shape, width / 3)) / rng.between(0.8, 4)
        x += np.exp(0.7 * rng.field(shape, 2 * width) - np.minimum(distance**2, 30))
    return x + blurred(x, 5) * rng.between(0.01, 2)


def _points(rng: Chance, shape: Shape, density: float, fluxes: Callable[[int], Array]) -> Array:
    count = max(int(density * np.prod(shape)), 1)
    x = np.bincount(rng.integers(np.prod(shape), size=count), fluxes(count), int(np.prod(shape)))
    return x.reshape(shape).astype("f")


def stars(rng: Chance, shape: Shape, library: Library) -> Array:
    """From a few to a crowd with no sky between; in a difference of two frames, of both signs."""

    def fluxes(count: int) -> Array:
        if rng.happens(0.65):
            return np.minimum(1 + rng.pareto(rng.uniform(0.7, 2), count), 3000)
        return rng.between(10, 1000) ** rng.random(count)

    x = _points(rng, shape, rng.between(1e-3, 0.03) if rng.happens(0.4) else rng.between(0.03, 3), fluxes)
    if rng.happens(0.5):  # clusters and dust
        x *= np.exp(rng.uniform(0.1, 0.8) * terrain(rng, shape, library))
    if rng.happens(0.06):
        x *= np.sign(rng.white(shape))
    x = blurred(x, rng.between(0.35, 0.7) if rng.happens(0.5) else rng.between(0.6, 2))
    if rng.happens(0.3):  # the brightest saturate
        x = np.minimum(x, np.quantile(x, 1 - rng.between(1e-4, 5e-3)))
    return x + x.std() * rng.between(1e-4, 0.3) * rng.field(shape, 80)


def lone_peaks(rng: Chance, shape: Shape, library: Library) -> Array:
    """Peaks with nothing between them: a mass spectrum, a diffraction pattern."""
    width, contrast = rng.between(0.6, 5), rng.between(2, 1000)
    density = rng.between(0.001, 0.04) / width ** (2 if shape[0] > 1 else 1)
    return blurred(_points(rng, shape, density, lambda count: contrast ** rng.random(count)), width)


def dots(rng: Chance, shape: Shape, library: Library) -> Array:
    """Single samples, strewn evenly and about equally bright."""
    spread = rng.uniform(0, 0.2)
    return _points(rng, shape, rng.between(2e-3, 0.07), lambda count: rng.normal(1, spread, count)).clip(
        0, 1.5
    )


def organs(rng: Chance, shape: Shape, library: Library) -> Array:
    """A slice through a volume: a body of a few tissues, each with its own texture, in empty space."""
    width = max(shape) / rng.between(2, 12)
    outline = rng.field(shape, width) + rng.between(0.03, 0.4) * rng.field(shape, width / 4)
    tissue = (outline * rng.uniform(0.7, 2) + 4).clip(0, 8).astype(int)
    shades = 1 + rng.between(0.05, 0.6) * rng.normal(size=9) * rng.between(1, 4) ** rng.random(9)
    x = np.abs(shades)[tissue] * (
        1 + rng.between(0.003, 0.3) * rng.random(9)[tissue] * terrain(rng, shape, library)
    )
    rows, columns = np.ix_(*(np.linspace(-1, 1, n) + rng.normal(0, 0.15) for n in shape))
    body = np.hypot(rows * rng.between(0.7, 1.4), columns) + 0.06 * outline < rng.uniform(0.5, 1.5)
    return blurred((x * body).astype("f"), rng.between(0.2, 1.3))


def surfaces(rng: Chance, shape: Shape, library: Library) -> Array:
    """Slopes and curves with jumps between them: depth, phase, a piecewise smooth trace."""
    width = max(shape) / rng.between(1, 8)
    pieces = (rng.field(shape, width) + 1.5).clip(0, 2).astype(int)
    return np.choose(pieces, [rng.field(shape, width * rng.between(0.5, 6)) for _ in range(3)])


def layers(rng: Chance, shape: Shape, library: Library) -> Array:
    """Bands that bend together and fade with depth: a retina, skin, sediment."""
    depth = np.arange(shape[0])[:, None] + rng.between(0.02, 0.2) * shape[0] * rng.field(
        (1, shape[1]), shape[1] / 2
    )
    depths = np.linspace(0, shape[0], 200)
    profile = np.exp(0.7 * rng.field((1, 200), rng.between(2, 20))[0]) * (
        depths > rng.uniform(0, 0.5) * shape[0]
    )
    x = np.interp(depth, depths, profile * np.exp(-depths / shape[0] * rng.uniform(0, 5)))
    found: Array = x * np.exp(rng.uniform(0, 0.3) * rng.field(shape, rng.between(3, 30)))
    return found


def unrelated_planes(rng: Chance, shape: Shape, library: Library) -> Array:
    """A cut across a stack whose planes lie far apart."""
    apart = int(rng.integers(2, 7))
    return rng.pick({photograph: 1, organs: 1, cells: 1})(rng, (apart * shape[0], shape[1]), library)[::apart]


def fringes(rng: Chance, shape: Shape, library: Library) -> Array:
    """Tones, chirps and interference."""
    rows, columns = np.indices(shape, "f")
    x = np.zeros(shape, "f")
    for _ in range(rng.count(0.7, 4)):
        radius = np.hypot(rows - rng.normal() * shape[0], columns - rng.normal() * shape[1])
        phase = radius * (radius / radius.max()) ** rng.integers(2) * rng.between(0.02, 2.5)
        x += rng.between(0.2, 1) * np.sin(phase + rng.between(1, 20) * rng.integers(2) * rng.field(shape, 50))
    return x * np.exp(rng.uniform(0, 0.5) * rng.integers(2) * rng.field(shape, 100))


def shading(rng: Chance, shape: Shape, library: Library) -> Array:
    """A wall, a sky or a baseline."""
    return rng.field(shape, max(shape) * rng.between(0.1, 2))


def spectrum(rng: Chance, shape: Shape, library: Library) -> Array:
    """Narrow peaks on a baseline: Gaussian, Lorentzian or with a cusp."""
    width, lags = rng.between(0.35, 12), np.abs(np.arange(-150, 151, dtype="f"))
    x = np.zeros(shape[1], "f")
    for _ in range(3):
        scaled = lags / (width * rng.between(0.6, 2.5))
        line = [np.exp(-np.minimum(scaled**2 / 2, 50)), 1 / (1 + scaled**2), (1 + scaled / 2) ** -4][
            rng.integers(3)
        ]
        peaks = _points(
            rng, shape, min(rng.between(0.003, 0.12) / width, 0.04), lambda count: 40 ** rng.random(count)
        )
        x += np.convolve(peaks[0], line)[150:-150]
    return x + x.max() * rng.between(0.001, 30) * shading(rng, shape, library)


def pulses(rng: Chance, shape: Shape, library: Library) -> Array:
    """One waveform again and again, or at random times: heartbeats, action potentials, echoes."""
    time = np.arange(4 * (length := rng.count(3, 80)), dtype="f") / length
    wave = (
        np.exp(-1.5 * time) * np.cos(time * rng.between(0.5, 8)) * (1 - np.exp(-time * rng.between(2, 100)))
    )
    times = np.cumsum(rng.gamma(regular := rng.between(1, 300), length * rng.between(2, 20) / regular, 400))
    x = np.bincount(times.astype(int), rng.normal(1, 0.2, 400), shape[1])[: shape[1]]
    return np.convolve(x, wave)[: shape[1]] + rng.between(0.003, 0.5) * shading(rng, shape, library)


def raster(rng: Chance, shape: Shape, library: Library) -> Array:
    """The rows of a picture, end to end."""
    length = rng.count(100, 500)
    return photograph(rng, (shape[1] // length + 1, length), library).reshape(1, -1)[:, : shape[1]]


#: How often each kind is drawn.
IMAGES: dict[Scene, float] = {
    photograph: 27,
    texture: 10,
    rough_photograph: 6,
    clouds: 8,
    pattern: 1,
    lone_peaks: 1.5,
    weave: 2,
    fibres: 2,
    terrain: 2,
    grain: 2.5,
    graphics: 5,
    steps: 6,
    cells: 7,
    filaments: 4,
    stars: 11,
    dots: 1,
    organs: 8,
    surfaces: 3,
    layers: 4,
    unrelated_planes: 1.5,
    fringes: 1.5,
    shading: 3,
}
SIGNALS: dict[Scene, float] = {
    spectrum: 23,
    lone_peaks: 6,
    clouds: 3,
    pattern: 1,
    steps: 18,
    raster: 15,
    pulses: 10,
    surfaces: 8,
    fringes: 9,
    terrain: 6,
    grain: 1,
    cells: 3,
    dots: 1,
    shading: 4,
}


def _shaken(rng: Chance, x: Array) -> Array:
    """Blurred along a short random path, which leaves more fine detail than a lens does."""
    path = (
        np.cumsum(rng.normal(rng.normal(0, 0.5, 2), 0.5, (rng.count(3, 16), 2)), axis=0).round().astype(int)
    )
    found: Array = np.mean([np.roll(x, shift, (0, 1)) for shift in path], axis=0)
    return found


def _rippled(rng: Chance, x: Array) -> Array:
    """With fine detail on its bright parts, in a narrow band: a carrier, fringes, striation."""
    down, along = frequencies(x.shape)
    angle = rng.pick({0.0: 1, np.pi / 2: 1, rng.uniform(0, np.pi): 1})
    across = np.abs(along * np.cos(angle) + down * np.sin(angle)) - rng.uniform(0.08, 0.35)
    beside = down * np.cos(angle) - along * np.sin(angle)
    band = np.hypot(across / rng.between(0.02, 0.15), beside / rng.between(0.05, 2))
    ripple = standard(filtered(rng.white(x.shape), np.exp(-np.minimum(band**2, 30) / 2)))
    strength = np.exp(rng.uniform(0, 0.6) * rng.field(x.shape, rng.between(5, 50)))
    return spanning(x + rng.between(0.03, 0.4) * ripple * strength * x ** rng.uniform(0.4, 1.2))


def grey(rng: Chance, kind: Scene, shape: Shape, library: Library) -> Array:
    """(1, rows, columns) from 0 to 1, as the optics and the detector's response leave a scene."""
    turned = shape[0] > 1 and rng.happens(0.5)
    x = np.ascontiguousarray(kind(rng, shape[::-1], library).T if turned else kind(rng, shape, library), "f")
    if kind not in (dots, grain, pattern) and rng.happens(0.2):
        x = blurred(x, rng.between(0.4, 3)) if rng.happens(0.7) else _shaken(rng, x)
    x = spanning(x)
    if shape[0] > 1 and rng.happens({layers: 0.7, organs: 0.3, cells: 0.2, filaments: 0.2}.get(kind, 0)):
        x = _rippled(rng, x)
    return (x ** np.float32(rng.between(0.6, 2.5)) if kind is not grain and rng.happens(0.25) else x)[None]


def volume(rng: Chance, shape: Shape) -> Array:
    """(planes, rows, columns) from 0 to 1: bodies of a few materials, or boxes."""
    planes, width = shape[0], rng.between(6, 40)
    blend = np.stack([rng.field((1, planes), width)[0] for _ in range(8)], axis=1)
    field = standard(np.tensordot(blend, [rng.field(shape, width) for _ in range(8)], 1))
    if rng.happens(0.3):
        boxes = [np.arange(n) // rng.count(8, 30) for n in shape]
        return spanning(rng.random([one[-1] + 1 for one in boxes])[np.ix_(*boxes)])
    x = rng.random(7).astype("f")[(field * rng.uniform(0.5, 1.5) + 3).clip(0, 6).astype(int)]
    x *= field > rng.uniform(-3, 0.7)
    return spanning(blurred(x, rng.between(0.1, 1.5)) + rng.between(1e-3, 0.3) * rng.integers(2) * field)


def colour(rng: Chance, shape: Shape, library: Library) -> Array:
    """(3, rows, columns) from 0 to 1: a colour picture, or any scene in channels that differ a little."""
    if shape[0] > 1 and rng.happens(0.7):
        x = rng.pick({colour_photograph: 2, colour_texture: 1})(rng, shape, library)
        return (blurred(x, rng.between(0.4, 2)) if rng.happens(0.15) else x).clip(0, 1)
    kind = rng.pick({**IMAGES, weave: 15, graphics: 40, organs: 15} if shape[0] > 1 else SIGNALS)
    x, tint = grey(rng, kind, shape, library), grey(rng, kind, shape, library)
    gains, tints = rng.uniform(0.4, 1, (3, 1, 1)), rng.normal(0, rng.between(1e-3, 0.5), (3, 1, 1))
    return spanning(
        gains * x + tints * (blurred(tint, 2) if rng.happens(0.5) else tint) + 0.2 * rng.random((3, 1, 1))
    )
