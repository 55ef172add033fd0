"""Turn simulated shots into the statistics that the network reads, and the answers that it should give."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pocs_fast._core.dct import dct_basis
from pocs_fast._frames.sampling import Sample
from pocs_fast.noise import _blocks, _colour
from pocs_fast.noise._network import Predictions

from .chance import Array, Chance, Shape
from .photographs import Library
from .shot import Shot
from .simulator import simulate

#: By the number of axes: the shapes that are simulated, and how many shots of each for every hundred.
SHAPES: dict[int, dict[Shape, int]] = {
    1: {
        (1, 6): 1,
        (1, 16): 2,
        (1, 40): 5,
        (1, 100): 9,
        (1, 256): 16,
        (1, 1000): 27,
        (1, 3000): 20,
        (1, 8192): 20,
    },
    2: {
        (8, 10): 1,
        (10, 96): 2,
        (20, 20): 3,
        (40, 48): 8,
        (72, 72): 16,
        (128, 128): 44,
        (256, 256): 20,
        (48, 48, 48): 6,
    },
}
# A term counts as present if it moves the log variance by this much, as a root mean square.
_LEAST_EFFECT = 0.12


class Example(NamedTuple):
    """Variances are logarithms, relative to the unit of the statistics."""

    statistics: Array  # (blocks, rows)
    places: Array  # each block's, along the curve
    scene: Array  # (blocks, bands): the clean scene's variances
    variances: Array  # of the noise in each block
    spectrum: Array
    live: Array  # each block's share of samples that have noise
    predictions: Array  # NaN where there is no answer


def view_of(shape: Shape, valid: Array | None = None) -> _blocks.View:
    """The blocks of a frame, the same whatever is missing. Of a volume, those within its planes."""
    extent = (1, *shape)[-3:]
    sample = Sample(np.empty((1, 1, *extent), bool), None, np.zeros((1, 3), int), extent)
    view = _blocks.views(sample, None)[-1]
    return view if valid is None else view._replace(missing=1 - _cut(valid, view).mean(axis=1))


def _cut(x: Array, view: _blocks.View) -> Array:
    found: Array = x.reshape(-1)[view.starts[:, None] + view.offsets]
    return found


def _energies(x: Array, view: _blocks.View) -> Array:
    """(blocks, bands): the mean square of the DCT coefficients in each."""
    edges, blocks = _blocks.EDGES[len(view.axes)], _cut(x, view)
    basis = dct_basis(edges[-1], np.float32)
    bands = (np.digitize(np.arange(edges[-1]), edges[1:]) == np.arange(len(edges) - 1)[:, None]).astype("f")
    bands /= bands.sum(axis=1, keepdims=True)
    if len(view.axes) == 1:
        return np.square(blocks @ basis.T) @ bands.T
    squares = np.square(basis @ blocks.reshape(len(blocks), *basis.shape) @ basis.T)
    found: Array = (bands @ squares @ bands.T).reshape(len(blocks), -1)
    return found


def _varies(variances: Array, hats: Array) -> bool:
    """Whether the variances differ between the blocks under each hat."""
    counts = hats.sum(axis=0) + 1e-9
    logs = np.log(variances @ hats / counts + 0.01 * variances.mean() + 1e-30)
    return bool(np.average((logs - np.average(logs, weights=counts)) ** 2, weights=counts) > _LEAST_EFFECT**2)


def example(shot: Shot, blocks: _blocks.Blocks, clean: Array, noise: Array, span: float) -> Example:
    """For one channel or component of a shot, whose recorded values have this span."""
    view, unit = blocks.view, span * math.exp(blocks.unit / 2)
    noise, shares = noise / np.float32(unit), _blocks.band_shares(len(view.axes))
    energies, scene = _energies(noise, view), _energies((clean - clean.mean()) / np.float32(unit), view)
    variances = energies @ shares
    if shot.quadratic and len(shot.clean) == 1:  # the curve is for a sample as bright as the block's mean
        intensities = _cut(clean, view)
        variances *= np.square(intensities.mean(axis=1)) / (np.square(intensities).mean(axis=1) + 1e-20)
    live = np.ones(len(variances)) if shot.live is None else _cut(shot.live[0], view).mean(axis=1)
    present, places = bool(live @ variances > 1e-12), blocks.facts[1]
    hats = np.hstack([_blocks.hats(places, _blocks.KNOTS), view.hats]) * live[:, None]
    spectrum = np.ones(len(shares))
    if present and shot.coloured:
        spectrum = live @ energies / (live @ energies @ shares)
    # Smoothing leaves the low frequencies, so their few coefficients count for more than their share.
    emphasis = np.sqrt(shares[1:]) / np.sqrt(shares[1:]).sum()
    colour = math.sqrt(emphasis @ np.square(np.log(spectrum[1:] + 1e-6)))
    squares = np.square(_cut(noise, view), dtype=float)
    kurtosis = live @ np.square(squares).mean(axis=1) / (live @ np.square(squares.mean(axis=1)) + 1e-99) - 3
    share, size = shot.lone
    predictions = Predictions(
        noisy=present,
        coloured=present and colour > _LEAST_EFFECT,
        curve=present and shot.follows_intensity and _varies(variances, hats[:, : _blocks.KNOTS]),
        level=present and shot.follows_position and _varies(variances, hats[:, _blocks.KNOTS :]),
        clipped_below=present and shot.clipped[0],
        clipped_above=present and shot.clipped[1],
        outliers=shot.outliers,
        spikes=shot.spikes,
        grain=shot.grain,
        log_share=math.log(share) if share else math.nan,
        log_size=math.log(size / unit) if share and size else math.nan,
        tails=math.log1p(max(kurtosis, 0)) if present and not shot.outliers else math.nan,
        error=math.nan,
        shortfall=math.nan,
        curve_penalty=math.nan,
        level_penalty=math.nan,
    )
    logs = (np.log(np.clip(x, 1e-9, 1e9)) for x in (scene, variances, spectrum))
    return Example(blocks.statistics.T, places, *logs, live, np.array(predictions, "f"))


def examples(rng: Chance, shot: Shot) -> Iterator[Example]:
    """For up to two channels of a shot, and two components if its channels are related."""
    x, clean, noise = (np.ascontiguousarray(one, "f") for one in (shot.noisy, shot.clean, shot.noise))
    view = view_of(x.shape[1:], None if shot.valid is None else shot.valid[0])
    if not np.ptp(x.reshape(len(x), -1), axis=1).all() or (
        shot.live is not None and _cut(shot.live[0], view).mean() < 0.05
    ):
        return
    for one in rng.permutation(len(x))[:2]:
        if blocks := _blocks.measure(x[one], view):
            yield example(shot, blocks, clean[one], noise[one], float(np.ptp(x[one])))
    if len(x) == 1:
        return
    sigmas = (noise.std(axis=(1, 2)) + 0.01 * x.std()) * rng.uniform(0.85, 1.15, len(x))
    mixing = _colour.mixing(x[:, None, None], sigmas.tolist(), 1)
    if mixing is None or not mixing.all() or shot.outliers:
        return
    x, clean, noise = (np.tensordot(mixing.astype("f"), one, 1) for one in (x, clean, noise))
    spans = np.ptp(x, axis=(1, 2)).tolist()
    measured = [blocks for component in x if (blocks := _blocks.measure(component, view))]
    if len(measured) < len(x):
        return
    shot.clipped = False, False
    for index, other in ((0, len(x) - 1), (rng.integers(1, len(x)), 0)):
        blocks = _blocks.accompanied(
            measured[index], measured[other], math.log(spans[other] / spans[index]), not index
        )
        yield example(shot, blocks, clean[index], noise[index], spans[index])


def _as_one_channel(shot: Shot) -> Shot:
    """A volume is simulated with its planes for channels."""
    arrays = {name: x[None] for name, x in vars(shot).items() if isinstance(x, np.ndarray)}
    return dataclasses.replace(shot, **arrays)


def batch(seed: int, shape: Shape, shots: int, library: Library) -> Example:
    """The examples from so many shots, stacked in half precision."""
    rng = Chance(seed, *shape)
    drawn = (simulate(rng, shape, library) for _ in range(shots))
    found = [
        one for shot in drawn for one in examples(rng, _as_one_channel(shot) if len(shape) == 3 else shot)
    ]
    return Example(*(np.array(part, np.float16) for part in zip(*found, strict=True)))
