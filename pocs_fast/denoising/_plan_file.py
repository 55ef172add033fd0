"""Plans as JSON. docs/batch.md describes the format."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import floating
from .._core.atomic import replacing
from .._core.layout import Layout, check_channel_axis
from ..costs import _specs
from ._method import Method
from ._noise import Noise
from ._recipe import Recipe

FORMAT = 1
_KIND = "pocs_fast plan"
_LARGEST = 1 << 30


def save(recipe: Recipe, path: Path) -> None:
    """Write a recipe."""
    method = recipe.method
    fields = {
        "format": FORMAT,
        "kind": _KIND,
        "cost": _specs.describe(method.cost),
        "method": method.name,
        "tol": method.tol,
        "ndim": method.layout.ndim,
        "channel_axis": method.layout.channel_axis,
        "axes": method.layout.active,
        "noise": [{k: v for k, v in dataclasses.asdict(n).items() if k != "channels"} for n in recipe.noises],
        "mixing": None if recipe.mixing is None else [matrix.tolist() for matrix in recipe.mixing],
        "sigmas": recipe.sigmas,
        "amounts": recipe.amounts,
        "refinement": recipe.shares,
    }
    lines = (f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in fields.items())
    with replacing(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load(path: Path) -> Recipe:
    """Read a recipe, checking every field."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is too large to be a plan")
    try:
        fields = json.loads(path.read_bytes())
        if not isinstance(fields, dict) or fields.get("kind") != _KIND:
            raise ValueError(f'it has no "kind": "{_KIND}"')
        if checks.integer("format", fields["format"]) != FORMAT:
            raise ValueError(
                f"it has format {fields['format']} and this release reads format {FORMAT}; upgrade pocs-fast"
            )
        return _recipe(fields)
    except KeyError as error:
        raise ValueError(f"{path} is not a usable plan: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is not a usable plan: {error}") from None


def _recipe(fields: dict[str, Any]) -> Recipe:
    ndim = checks.integer("ndim", fields["ndim"])
    channel_axis = check_channel_axis(fields["channel_axis"], ndim)
    space = tuple(axis for axis in range(min(ndim, 64)) if axis != channel_axis)
    active = tuple(checks.integer("axes", axis) for axis in fields["axes"])
    if not 0 <= ndim <= 64 or len(active) > 3 or active != tuple(axis for axis in space if axis in active):
        raise ValueError("ndim, channel_axis and axes do not agree")
    name, tol = (
        checks.choice("method", fields["method"], ["hyperplanes", "exact"]),
        checks.non_negative("tol", fields["tol"]),
    )
    method = Method(name, _specs.build(fields["cost"]), Layout(ndim, channel_axis, space, active), tol)
    noises = tuple(Noise(**entry, channels=()) for entry in fields["noise"])
    mixing = None if fields["mixing"] is None else floating("mixing", fields["mixing"]).astype(np.float64)
    sigmas = _sizes("sigmas", fields["sigmas"])
    amounts = tuple(_sizes("amounts", amount) for amount in fields["amounts"])
    shares = tuple(
        (fine, coarse) for fine, coarse in (_sizes("refinement", pair) for pair in fields["refinement"])
    )
    count = len(noises)
    if (
        not (count == 1 or (count > 1 and channel_axis is not None))
        or (mixing is not None and (mixing.shape != (2, count, count) or not all(n.sigma for n in noises)))
        or (len(sigmas), len(amounts)) != (count, 1 if method.joint else count)
        or len(shares) not in (0, count)
        or any(any(pair) and not sigma for pair, sigma in zip(shares, sigmas, strict=False))
    ):
        raise ValueError("noise, mixing, sigmas, amounts and refinement do not agree with each other")
    method.smoother()  # raises if the cost does not suit the axes
    return Recipe(method, noises, None if mixing is None else (mixing[0], mixing[1]), sigmas, amounts, shares)


def _sizes(name: str, values: list[Any]) -> tuple[float, ...]:
    return tuple(checks.non_negative(name, value) for value in values)
