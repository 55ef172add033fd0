"""CSV and TSV files, whose columns are signals. An output is its input with some numbers replaced."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._core.types import Array
from . import _columns, _delimited
from ._columns import MIN_SAMPLES, Columns, listed
from ._guard import Refusal, check_claim
from ._picture import SPACE, Picture

_SEPARATORS = {".csv": b",", ".tsv": b"\t"}
# The last digit that is written is worth at most this share of the typical change to its column,
_COLUMN_PRECISION = 1 / 300
# and this share of the typical change nearby, which matters where the noise follows the signal over decades.
_LOCAL_PRECISION = 1 / 30
# The samples that count as nearby.
_N_NEARBY = 32
# A column with a fixed number of decimals keeps them, unless that makes more significant digits than this.
_MAX_KEPT_DIGITS = 10
# Numbers that would need more decimals than this are written with an exponent.
_MAX_DECIMALS = 15


@dataclass(frozen=True, eq=False)
class _Source:
    """A table as it was read."""

    columns: Columns
    encoding: _delimited.Encoding
    #: The column of each signal.
    places: list[int]
    #: Whether new numbers are written in full. A script's need not be near the old ones.
    exact: bool
    suffix: str
    #: The separator to write.
    separator: bytes


def read(file: BinaryIO, limit: int, wanted: Sequence[str] | None) -> Picture:
    """Read the columns that are wanted, or else all that are signals. `wanted` is None for a script."""
    check_claim(file.seek(0, os.SEEK_END), limit)
    file.seek(0)
    text, encoding = _delimited.decode(file.read())
    columns = _columns.parse(text, limit)
    named = sorted({columns.find(name) for name in wanted or ()})
    position = columns.position(named)
    places, left = (named, []) if named else _signals(columns, position, script=wanted is None)
    data = np.stack([columns.values(place) for place in places], axis=1)
    if wanted is not None:
        _check_lengths(columns, places, data)
    if lines := columns.lines_left_out(places):
        left.append(f"the numbers on {lines}, taken for a heading or a footer,")
    unread = " and ".join(left)
    if unread and wanted is None:
        warnings.warn(f"{unread} are not read", stacklevel=2)
    own = ["the table's header"] if columns.headings else []
    if others := sorted({*columns.numeric, *columns.textual} - set(places)):
        own.append(listed([columns.label(place) for place in others]))
    suffix = Path(str(getattr(file, "name", ""))).suffix.lower()
    return Picture(
        data if len(places) > 1 else data[:, 0],
        "XT" if len(places) > 1 else "X",
        positions=columns.positions(position),
        table=_Source(columns, encoding, places, wanted is None, suffix, columns.grid.separator),
        own=tuple(own),
        unread=unread,
        columns=tuple(map(columns.name, places)),
    )


def _signals(columns: Columns, position: int | None, *, script: bool) -> tuple[list[int], list[str]]:
    """The columns that are done by default, and in words the columns of numbers that are not."""
    places = [place for place in columns.numeric if place != position]
    if not places:
        raise Refusal("none of its columns holds mostly numbers")
    reasons = {place: reason for place in places if (reason := columns.why_no_signal(place, position))}
    left = listed([f"{columns.label(place)} ({reason})" for place, reason in reasons.items()])
    if len(reasons) < len(places):
        note = f"the numbers in {left}{'' if script else ', unless --columns names them,'}"
        return [place for place in places if place not in reasons], [note] if reasons else []
    if script or len(columns.rows) < MIN_SAMPLES:
        return places, []
    raise Refusal(f"no column looks like a signal: {left}; to denoise one anyway, name it with --columns")


def _check_lengths(columns: Columns, places: list[int], data: Array) -> None:
    across = len(places) > len(data)
    hint = "if the signals are in rows, transpose the table"
    for place, count in zip(places, np.count_nonzero(~np.isnan(data), axis=0), strict=True):
        if count < MIN_SAMPLES:
            raise Refusal(
                f"{columns.label(place)} is too short to denoise: it takes {MIN_SAMPLES} numbers, and has "
                f"{count}{f'; {hint}' if across else ''}"
            )
    if across:
        warnings.warn(f"it has more columns than rows, and each column is a signal; {hint}", stacklevel=2)


def prepare(picture: Picture, suffix: str) -> Picture:
    """Choose the separator. Signals from another format are turned so that each is a column."""
    if isinstance(source := picture.table, _Source):
        old = source.separator
        if suffix == source.suffix or (old == b"\t") == (suffix == ".tsv"):
            return picture
        new = b";" if suffix == ".csv" and "," in source.columns.marks else _SEPARATORS[suffix]
        return replace(picture, table=replace(source, separator=new))
    sides = zip(picture.axes, picture.data.shape, strict=True)
    along = [axis in SPACE for axis, side in sides if side > 1]
    if picture.alpha or len(along) > 2 or (len(along) == 2 and sum(along) != 1):
        hint = "use .tif or .npy"
        if picture.source == ".npy" and picture.data.ndim == 2:
            hint = "pass --axes XT if each column is a signal, or --axes TX if each row is"
        raise ValueError(
            f"a table holds signals, not axes {picture.axes} of shape {picture.data.shape}; {hint}"
        )
    data = picture.data.squeeze()
    data = data.reshape(-1, 1) if data.ndim < 2 else data if along[0] else data.T
    return replace(picture, data=data, axes="XT", table=_SEPARATORS[suffix])


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the table that was read with its changed numbers replaced, or else a new one."""
    if not isinstance(source := picture.table, _Source):
        return _write_new(file, picture.data, picture.table)
    columns, grid = source.columns, source.columns.grid
    edits = [_separators(source)]
    marks = [columns.mark(place) for place in source.places]
    # Semicolons are used where the comma is the decimal mark.
    default = "," if grid.separator == b";" and columns.width > 1 else "."
    if default == "," and None in marks and picture.data.dtype.kind == "f":
        warnings.warn("the table has semicolons and no decimals, so decimal commas are written", stacklevel=2)
    for place, mark, new in zip(
        source.places, marks, picture.data.reshape(len(columns.rows), -1).T, strict=True
    ):
        edits.append(_changes(source, place, mark or default, new))
    starts, ends, words = zip(*edits, strict=True)
    new_words = [word for some in words for word in some]
    text = _delimited.spliced(grid.text, np.concatenate(starts), np.concatenate(ends), new_words)
    file.write(source.encoding.encode(text))
    return None


def _write_new(file: BinaryIO, data: Array, separator: bytes) -> None:
    """Write a header, and each number with the fewest digits that give it back exactly."""
    count = data.shape[1]
    names = [b"signal_%d" % number for number in range(1, count + 1)] if count > 1 else [b"signal"]
    file.write(separator.join(names) + b"\n")
    file.writelines(separator.join(row) + b"\n" for row in zip(*map(_exact, data.T), strict=True))


def _exact(values: Array) -> list[bytes]:
    words: list[bytes] = values.astype(bytes).tolist()
    return words


def _changes(source: _Source, place: int, mark: str, new: Array) -> tuple[Array, Array, list[bytes]]:
    """The spans of a column's numbers that have changed, within their quotes and spaces, and the new ones."""
    grid, old = source.columns.grid, source.columns.values(place)
    with np.errstate(over="ignore"):
        changed = ~np.isnan(old) & (new != (old.astype(new.dtype) if new.dtype.kind == "f" else old))
    cells, old, new = source.columns.cells(place)[changed], old[changed], new[changed]
    if source.exact or new.dtype.kind != "f" or not len(new) or not np.isfinite(new).all():
        words = _exact(new)
    else:
        words = _rounded(grid, cells, old, new, mark)
    if mark == "," and words:
        words = b"\0".join(words).replace(b".", b",").split(b"\0")
        if source.separator == b",":
            quoted = zip(words, grid.field("quoted", cells).tolist(), strict=True)
            words = [word if has_quotes else b'"%b"' % word for word, has_quotes in quoted]
    return (
        grid.starts[cells] + grid.field("before", cells),
        grid.ends[cells] - grid.field("after", cells),
        words,
    )


def _rounded(grid: _delimited.Grid, cells: Array, old: Array, new: Array, mark: str) -> list[bytes]:
    """The new numbers in the column's notation, with a rounding error far below the change."""
    most = 17 if new.dtype.itemsize > 4 else 9
    new = new.astype(np.float64)
    change = np.abs(new - old)
    blocks = np.pad(change, (0, -len(change) % _N_NEARBY), "symmetric").reshape(-1, _N_NEARBY)
    nearby = np.repeat(np.median(blocks, axis=1), _N_NEARBY)[: len(change)]
    step = np.minimum(_COLUMN_PRECISION * np.median(change), _LOCAL_PRECISION * nearby)
    decimals = np.ceil(-np.log10(np.maximum(step, np.finfo(np.float64).tiny))).astype(int)
    powers = np.floor(np.log10(np.abs(new), out=np.zeros_like(new), where=new != 0)).astype(int)
    decimals = np.minimum(decimals, most - 1 - powers)
    had = grid.field("point_decimals" if mark == "." else "comma_decimals", cells)
    fixed = int(had[0]) if (had == had[0]).all() else 0
    letters = grid.field("exponent", cells)
    if np.count_nonzero(letters) > len(cells) / 2 or decimals.max() > _MAX_DECIMALS:
        template = b"%.*E" if letters.max() == ord("E") else b"%.*e"
        decimals = np.maximum(decimals + powers, fixed if fixed < _MAX_KEPT_DIGITS else 0)
    else:
        template = b"%.*f"
        decimals = np.maximum(decimals, fixed if fixed + powers.max() < _MAX_KEPT_DIGITS else 0)
        if mark == "," or grid.separator == b";":
            decimals[decimals == 3] = 4  # three could be read as thousands
    return [template % pair for pair in zip(decimals.tolist(), new.tolist(), strict=True)]


def _separators(source: _Source) -> tuple[Array, Array, list[bytes]]:
    """The edits that change the separator, and put quotes around cells that hold the new one."""
    columns, grid, new = source.columns, source.columns.grid, source.separator
    if new == grid.separator:
        return np.zeros(0, int), np.zeros(0, int), []
    kept = grid.field("comment", grid.firsts)
    if columns.header is not None:
        kept[columns.header] = False
    spans, words = [], []
    if declared := _delimited.declaration(grid.text):
        kept[0] = True
        spans.append(declared.span())
        words.append(b"sep=" + new)
    converted = np.repeat(~kept, grid.widths)
    holders = np.unique(
        np.searchsorted(grid.ends, np.flatnonzero(np.frombuffer(grid.text, np.uint8) == ord(new)))
    )
    holders = holders[converted[holders]]
    for start, cell in zip(grid.starts[holders].tolist(), grid.raw(holders), strict=True):
        cell = cell.rstrip(b"\r")
        if not (cell.strip().startswith(b'"') and cell.strip().endswith(b'"')):
            # The quotes are inserted, so that a number between them can be replaced as well.
            inner = [start + offset for offset, byte in enumerate(cell) if byte == ord('"')]
            spans += [(offset, offset) for offset in (start, *inner, start + len(cell))]
            words += [b'"'] * (len(inner) + 2)
    converted[grid.firsts + grid.widths - 1] = False
    starts, ends = np.array(spans, int).reshape(-1, 2).T
    offsets = grid.ends[converted]
    return np.r_[starts, offsets], np.r_[ends, offsets + 1], words + [new] * len(offsets)
