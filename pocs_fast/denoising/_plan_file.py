"""Plans as plain fields, which a pickle holds, and as JSON. docs/batch.md describes the format."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._core import checks
from .._core.atomic import replacing
from .._core.bounds import Bounds
from .._core.fields import plain
from .._core.layout import Layout, check_channel_axis
from .._core.types import Array
from .._stages import Smoothing, Stage
from ..costs import Cost
from ..costs._names import describe
from ..noise import Noise
from . import _plan_format_1
from ._recipe import Level, Recipe

FORMAT = 3
_KIND = "pocs_fast plan"
_LARGEST = 1 << 31
_MOST_AXES = 64  # NumPy's limit
_NO_NOISE = Noise(0)
# Bounds are stored as a last stage, so that a release without them refuses the plan instead of dropping them.
_CLIP = "clip"


def to_fields(recipe: Recipe) -> dict[str, Any]:
    """A recipe in the oldest format that holds it. Arrays, costs and noises are left as they are."""
    layout = recipe.layout
    fields = {
        "format": FORMAT if recipe.levels else max(stage.since_format() for stage in recipe.stages),
        "kind": _KIND,
        "ndim": layout.ndim,
        "channel_axis": layout.channel_axis,
        "axes": layout.active,
        "frame_axes": recipe.frame_axes,
        "global_fill": recipe.global_fill,
        "noise": recipe.noise,
    }
    if recipe.levels:
        fields["levels"] = [
            {"gauge": gauge, "noise": noise, "stages": _stage_entries(stages)}
            for gauge, noise, stages in recipe.levels
        ]
    clip = [] if recipe.bounds is None else [{"stage": _CLIP, **recipe.bounds._asdict()}]
    return fields | {"stages": _stage_entries(recipe.stages) + clip}


def from_fields(fields: dict[str, Any]) -> Recipe:
    """The recipe for the fields of any format so far, each of which is checked."""
    version = checks.count("format", fields["format"])
    if version > FORMAT:
        raise ValueError(f"it has format {version} and this release reads up to {FORMAT}; upgrade pocs-fast")
    layout = _layout(fields)
    return _recipe(_plan_format_1.migrate(fields, layout) if version == 1 else fields, layout)


def save(recipe: Recipe, path: Path) -> None:
    """Write a recipe, with a line for each field and each stage."""
    fields, encode = to_fields(recipe), json.JSONEncoder(allow_nan=False, default=_as_json).encode
    stages = list(map(encode, fields.pop("stages")))
    lines = [f"  {encode(name)}: {encode(value)},\n" for name, value in fields.items()]
    text = "".join(["{\n", *lines, '  "stages": [\n    ', ",\n    ".join(stages), "\n  ]\n}\n"])
    if len(text) > _LARGEST:
        raise ValueError(
            "the plan's noise map is too large for a plan file; state a coarser pf.Noise(profile=...)"
        )
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load(path: Path) -> Recipe:
    """Read a recipe of any format so far, checking every field."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is too large to be a plan")
    try:
        fields = json.loads(path.read_bytes())
        if not isinstance(fields, dict) or fields.get("kind") != _KIND:
            raise ValueError(f'it has no "kind": "{_KIND}"')
        return from_fields(fields)
    except KeyError as error:
        raise ValueError(f"{path} is not a usable plan: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise ValueError(f"{path} is not a usable plan: {error}") from None


def _layout(fields: dict[str, Any]) -> Layout:
    ndim = checks.integer("ndim", fields["ndim"])
    channel_axis = check_channel_axis(fields["channel_axis"], ndim)
    space = tuple(axis for axis in range(min(ndim, _MOST_AXES)) if axis != channel_axis)
    active = tuple(checks.integer("axes", axis) for axis in fields["axes"])
    if not 0 <= ndim <= _MOST_AXES or len(active) > 3 or active != tuple(a for a in space if a in active):
        raise ValueError("ndim, channel_axis and axes do not agree")
    return Layout(ndim, channel_axis, space, active)


def _frame_axes(fields: dict[str, Any], layout: Layout) -> tuple[int, ...]:
    axes = tuple(checks.integer("frame_axes", axis) for axis in fields.get("frame_axes", ()))
    if axes != tuple(axis for axis in range(min(layout.ndim + len(axes), _MOST_AXES)) if axis in axes):
        raise ValueError("frame_axes must be different axes of the series, in order")
    return axes


def _recipe(fields: dict[str, Any], layout: Layout) -> Recipe:
    noise = _noise(fields["noise"])
    channels = len(noise.channels) or 1
    if channels > 1 and layout.channel_axis is None:
        raise ValueError(f"noise has {channels} channels, but there is no channel_axis")
    entries, bounds = fields["stages"], None
    if isinstance(entries, list) and entries and entries[-1]["stage"] == _CLIP:
        entries, bounds = entries[:-1], _bounds(entries[-1])
    stages, levels = _stages(entries, channels), _levels(fields.get("levels", ()), channels)
    global_fill = checks.flag("global_fill", fields.get("global_fill", False))
    recipe = Recipe(layout, noise, stages, _frame_axes(fields, layout), global_fill, bounds, levels)
    recipe.halo()  # raises if the cost does not suit the axes
    return recipe


def _stage_entries(stages: tuple[Stage, ...]) -> list[dict[str, Any]]:
    return [{"stage": stage.kind, **stage.to_fields()} for stage in stages]


def _stages(entries: list[dict[str, Any]], channels: int) -> tuple[Stage, ...]:
    kinds = [Stage.kinds[checks.choice("stage", entry["stage"], Stage.kinds)] for entry in entries]
    if sum(issubclass(kind, Smoothing) for kind in kinds) != 1:
        raise ValueError('stages must have exactly one that is "hyperplanes" or "exact"')
    return tuple(kind.from_fields(entry, channels) for kind, entry in zip(kinds, entries, strict=True))


def _levels(entries: list[dict[str, Any]], channels: int) -> tuple[Level, ...]:
    levels = tuple(
        Level(
            checks.finite("gauge", one["gauge"]),
            _noise(one["noise"]),
            _stages(one["stages"], channels),
        )
        for one in entries
    )
    if len(levels) == 1 or any(a.gauge >= b.gauge for a, b in itertools.pairwise(levels)):
        raise ValueError("levels must be two or more, with rising gauges")
    if any((len(level.noise.channels) or 1) != channels for level in levels):
        raise ValueError(f"the noise of each of the levels must have {channels} channels")
    return levels


def _bounds(fields: dict[str, Any]) -> Bounds:
    low, high = (np.array(fields[name], float) for name in ("low", "high"))  # null becomes NaN
    return Bounds.of(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))


def _as_json(value: Array | Cost | Noise) -> Any:
    """A value as plain data. An infinite bound becomes null, and a noise leaves out its defaults."""
    if isinstance(value, Cost):
        return describe(value)
    if isinstance(value, Noise):
        given, defaults = vars(value), vars(_NO_NOISE)
        return {
            k: v for k, v in given.items() if k == "sigma" or isinstance(v, np.ndarray) or v != defaults[k]
        }
    return plain(
        np.where(np.isinf(value), np.array(None), value) if np.isinf(value).any() else np.asarray(value)
    )


def _noise(fields: dict[str, Any] | Noise) -> Noise:
    if isinstance(fields, Noise):
        return fields
    parts: dict[str, Any] = {
        name: tuple(map(_noise, fields.get(name, ()))) for name in ("channels", "components")
    }
    return Noise(**(fields | parts))
