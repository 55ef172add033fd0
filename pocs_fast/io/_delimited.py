"""Delimited text: where its cells are, which of them are numbers, and how to replace some.

The text stays bytes, and a cell is a pair of offsets, so whatever is not replaced is written as it was read.
The `csv` module gives no offsets. Cells are judged by their pattern, in which all digits are alike: a million
rows have only a few dozen patterns.
"""

import codecs
import collections
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ._guard import Refusal, check_claim

#: What a cell holds. A gap is a word for a missing number, such as NaN.
EMPTY, GAP, NUMBER, TEXT = range(4)

# UTF-32 comes first, since its mark begins like that of UTF-16.
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# A tie goes to the earlier one.
_SEPARATORS = (b"\t", b";", b"|", b",")
# The first line by which Excel is told the separator.
_DECLARATION = re.compile(rb'"?sep=([^\w"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
# The separator is judged by this many bytes from each of the start, the middle and the end.
_SAMPLE_BYTES = 1 << 14
# Cells become Python objects this many at a time, which bounds the memory that they take.
_BATCH = 1 << 16
_PADDING = b' \t\r"'
_GAPS = re.compile(
    r"[+-]?(nan|inf|infinity|∞)|#?n/a|<?na>?|n\.a\.|null|none|missing|-+|[–—?.]"
    r"|#(div/\d!|value!|num!|ref!|null!|name\?|nv)",
    re.IGNORECASE,
)
# These may stand between thousands, whatever the decimal mark is.
_GROUPING = "'’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"  # noqa: RUF001
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {ord("−"): "-"} | {code + 0xFEE0: chr(code) for code in b"0123456789+-.,eE"}
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?P<whole>\d*|[^\D0]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)"
        rf"(?:[{mark}](?P<decimals>\d*))?(?P<exponent>[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Pattern(NamedTuple):
    """What a cell's spelling shows, whichever digits it has."""

    kind: int
    #: Whether it is a number if the decimal mark is a point, and if it is a comma.
    point: bool = False
    comma: bool = False
    #: Whether it is a number either way, but not the same one, as 1,234 is.
    ambiguous: bool = False
    #: The digits after a decimal point, and after a decimal comma.
    point_decimals: int = 0
    comma_decimals: int = 0
    #: The byte that begins the exponent; 0 if there is none.
    exponent: int = 0
    #: Whether it begins with a needless zero, as 007 does.
    zero_padded: bool = False
    quoted: bool = False
    #: The bytes of spaces and quotes before the content, and after it.
    before: int = 0
    after: int = 0
    #: Whether it makes a comment of the row that it begins.
    comment: bool = False
    #: Whether it is text with as many digits as a date or a time has.
    stamp: bool = False


def _decoded(raw: bytes) -> str:
    """Text to show or to match. What is not UTF-8 is taken for Windows' Western encoding."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _pattern(cell: bytes) -> Pattern:
    content = cell.strip(_PADDING)
    word, quoted = _decoded(content).strip().translate(_TO_ASCII), b'"' in cell
    if not word:
        return Pattern(EMPTY, quoted=quoted)
    if _GAPS.fullmatch(word):
        return Pattern(GAP)
    point, comma = (number.fullmatch(word) for number in _NUMBERS.values())
    if not (match := point or comma):
        comment = cell.lstrip().startswith((b"#", b"%", b"//"))
        return Pattern(TEXT, quoted=quoted, comment=comment, stamp=sum(map(str.isdigit, word)) >= 3)
    before = len(cell) - len(cell.lstrip(_PADDING))
    return Pattern(
        NUMBER,
        point=bool(point),
        comma=bool(comma),
        ambiguous=bool(point and comma) and ("." in word or "," in word),
        point_decimals=len(point["decimals"] or "") if point else 0,
        comma_decimals=len(comma["decimals"] or "") if comma else 0,
        exponent=ord(match["exponent"][0]) if match["exponent"] else 0,
        zero_padded=match["whole"].startswith("0") and len(match["whole"]) > 1,
        quoted=quoted,
        before=before,
        after=len(cell) - before - len(content),
    )


class Grid:
    """The cells of a text, numbered in the order of the file. Cell -1 stands for one that a row lacks."""

    def __init__(self, text: bytes, separator: bytes, limit: int) -> None:
        self.text, self.separator = text, separator
        codes = np.frombuffer(text + b"\n", np.uint8)
        breaks = codes == ord("\n")
        breaks[:-1] |= (codes[:-1] == ord("\r")) & ~breaks[1:]
        breaks |= codes == ord(separator)
        check_claim(8 * int(np.count_nonzero(breaks)), limit)
        #: The offset of the separator or line end after each cell. The CR of a CRLF is in the cell.
        self.ends = _outside_quotes(np.flatnonzero(breaks), text, separator)
        self.starts = np.r_[0, self.ends[:-1] + 1]
        last = np.flatnonzero(codes[self.ends] != ord(separator))
        #: The first cell of each row, and how many it has.
        self.firsts, self.widths = np.r_[0, last[:-1] + 1], np.diff(last, prepend=-1)
        known: dict[bytes, int] = collections.defaultdict(itertools.count().__next__)
        numbers = [np.fromiter(map(known.__getitem__, batch), np.int32) for batch in self._spellings(codes)]
        #: For each cell, a number that it shares with the cells that differ only in their digits.
        self.patterns = np.concatenate([*numbers, [known[b""]]], dtype=np.int32)
        fields = zip(*map(_pattern, known), strict=True)
        self._fields = dict(zip(Pattern._fields, map(np.array, fields), strict=True))
        self.kinds = self._fields["kind"].astype(np.uint8)[self.patterns]

    def _spellings(self, codes: Array) -> Iterator[list[bytes]]:
        """Batches of cells, with a 9 for every digit but a number's leading zero."""
        for first in range(0, len(self.ends), _BATCH):
            start, ends = self.starts[first], self.ends[first : first + _BATCH]
            part = codes[start : ends[-1] + 1].copy()
            part[ends - start] = 0
            digits = (part >= ord("0")) & (part <= ord("9"))
            inside = np.r_[False, (digits | (part == ord(".")) | (part == ord(",")))[:-1]]
            part[digits & (inside | (part != ord("0")))] = ord("9")
            yield part[:-1].tobytes().split(b"\0")

    def field(self, name: str, cells: Array) -> Array:
        """A field of `Pattern` for each of these cells."""
        values: Array = self._fields[name][self.patterns[cells]]
        return values

    def column(self, rows: Array, place: int) -> Array:
        """The cell that each of these rows has in a column."""
        return np.where(place < self.widths[rows], self.firsts[rows] + place, -1)

    def row(self, row: int) -> Array:
        """The cells of a row."""
        cells: Array = self.firsts[row] + np.arange(self.widths[row])
        return cells

    def count(self, marked: Array) -> Array:
        """How many cells of each row are marked."""
        counts: Array = np.add.reduceat(marked[: len(self.ends)], self.firsts, dtype=np.int64)
        return counts

    def raw(self, cells: Array) -> list[bytes]:
        """The bytes of cells that exist, with their quotes."""
        text, spans = self.text, zip(self.starts[cells].tolist(), self.ends[cells].tolist(), strict=True)
        return [text[start:end] for start, end in spans]

    def word(self, cell: int) -> str:
        """A cell's content on one line, without its quotes."""
        word = "" if cell < 0 else _decoded(self.text[self.starts[cell] : self.ends[cell]]).strip()
        if len(word) > 1 and word[0] == word[-1] == '"':
            word = word[1:-1].replace('""', '"')
        return re.sub(r"\s*[\r\n]\s*", " ", word).strip()

    def line(self, cell: int) -> int:
        """The line on which a cell begins, as an editor counts."""
        before = self.text[: self.starts[cell]]
        return 1 + before.count(b"\n") + before.count(b"\r") - before.count(b"\r\n")

    def numbers(self, cells: Array, mark: str) -> Array:
        """The value of each cell under a decimal mark; NaN where it is no number."""
        values, places = np.full(len(cells), np.nan), np.flatnonzero(self.kinds[cells] == NUMBER)
        dropped = "," if mark == "." else "."
        for first in range(0, len(places), _BATCH):
            batch = places[first : first + _BATCH]
            words = _decoded(b"\0".join(self.raw(cells[batch])))
            if not words.isascii():
                words = words.translate(_TO_ASCII | dict.fromkeys(map(ord, _GROUPING)))
            words = words.replace(dropped, "").replace(mark, ".").replace('"', "").replace("'", "")
            values[batch] = np.fromiter(map(float, words.split("\0")), np.float64)
        return values


def _outside_quotes(offsets: Array, text: bytes, separator: bytes) -> Array:
    """The offsets that are not within a quoted cell. A quote in the midst of a cell is a character."""
    if b'"' not in text:
        return offsets
    edge = re.escape(separator) + rb"\r\n"
    quoted = re.compile(rb'(?<![^%b]) *"(?:[^"]*+"")*+[^"]*+" *(?![^%b])' % (edge, edge))
    spans = np.fromiter(itertools.chain.from_iterable(map(re.Match.span, quoted.finditer(text))), np.int64)
    outside: Array = offsets[np.searchsorted(spans, offsets, "right") % 2 == 0]
    return outside


class Encoding(NamedTuple):
    """How a file's bytes differ from the text of its `Grid`."""

    byte_order_mark: bytes = b""
    #: UTF-16 or UTF-32, which are held as UTF-8. Any encoding that extends ASCII is held as it is.
    wide: str | None = None

    def encode(self, text: bytes) -> bytes:
        """The file's bytes."""
        return self.byte_order_mark + (text.decode().encode(self.wide) if self.wide else text)


def decode(raw: bytes) -> tuple[bytes, Encoding]:
    """A file's text, without a byte-order mark and with ASCII as single bytes."""
    mark = next((mark for mark in (*_WIDE_MARKS, codecs.BOM_UTF8) if raw.startswith(mark)), b"")
    text, wide = raw[len(mark) :], _WIDE_MARKS.get(mark)
    if wide:
        try:
            text = text.decode(wide).encode()
        except UnicodeDecodeError as error:
            raise Refusal(f"its {wide.upper()} text is damaged at byte {error.start + len(mark)}") from None
    if b"\0" in text:
        raise Refusal(
            "it is not text, or is UTF-16 without a byte-order mark; export the table as CSV in UTF-8"
        )
    return text, Encoding(mark, wide)


def declaration(text: bytes) -> re.Match[bytes] | None:
    """A first line such as ``sep=;``. Its group is the separator."""
    return _DECLARATION.match(text)


def separator_of(text: bytes) -> bytes:
    """The separator that leaves the most digits within numbers; a comma for a single column."""
    if declared := declaration(text):
        return declared[1]
    sample = text
    if len(text) > 3 * _SAMPLE_BYTES:
        starts = (0, len(text) // 2, len(text) - _SAMPLE_BYTES)
        sample = b"\n".join(text[start : start + _SAMPLE_BYTES] for start in starts)

    def digits(separator: bytes) -> int:
        grid = Grid(sample, separator, 8 * len(sample) + 8)
        cells = np.flatnonzero((grid.kinds[:-1] == NUMBER) & np.repeat(grid.widths > 1, grid.widths))
        return len(re.sub(rb"\D", b"", b"".join(grid.raw(cells))))

    scores = {separator: digits(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else b","


def folded(name: str) -> str:
    """A column's name without case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def spliced(text: bytes, starts: Array, ends: Array, new: Sequence[bytes]) -> bytes:
    """The text with each span replaced. The spans do not overlap, and may come in any order."""
    order, parts, done = np.lexsort((ends, starts)), [], 0
    for first in range(0, len(order), _BATCH):
        batch = order[first : first + _BATCH]
        kept = zip([done, *ends[batch[:-1]].tolist()], starts[batch].tolist(), batch.tolist(), strict=True)
        parts.append(b"".join([text[start:end] + new[index] for start, end, index in kept]))
        done = int(ends[batch[-1]])
    return b"".join([*parts, text[done:]])
