"""What the cells of a table mean: its rows of data, its header, its position and its signals."""

import functools
import itertools
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from .._core.types import Array
from ._delimited import EMPTY, GAP, NUMBER, TEXT, Grid, declaration, folded, separator_of
from ._guard import Refusal, check_claim

#: With fewer numbers, a column's noise cannot be told from its signal.
MIN_SAMPLES = 8
# A column has no noise if this share of its steps are equal, or go the way of the step before.
_REGULAR_SHARE = 0.9
# A column may be chosen by its cell in any of this many rows above the data: group, name and unit.
_N_HEADER_ROWS = 3
# A message lists at most this many columns or lines, and this many characters of a cell.
_N_LISTED = 20
_LONGEST_WORD = 40
_UNIT = re.compile(
    r"|-+|[(\[].*[)\]]|%|°.?|a\.?u\.?|counts?|cps|deg|sec|min|(1/)?[pnuµμmckMG]?(m|s|V|A|W|Hz|eV|g|K|Pa)(\^?-1)?"
)
# Whole numbers under a name that ends in one of these words are not measurements.
_CODE_NAME = re.compile(
    r"(?:^|[^a-z])(?:id|index|flags?|label|class|code|status|group|category|qc|year|month|day|date)$"
    r"|(?-i:[a-z]I[Dd])$",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min|max|std|sd|stdev|count)s?[.:]?", re.IGNORECASE)
_ISO_DATE = re.compile(rb"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")


def listed(items: Sequence[str], total: int = 0) -> str:
    """The first items, and how many more there are."""
    rest = (total or len(items)) - _N_LISTED
    more = f" and {rest} more" if rest > 0 else ""
    return ", ".join(items[:_N_LISTED]) + more


def parse(text: bytes, limit: int) -> "Columns":
    """Find a text's separator, and then its columns."""
    columns = Columns(Grid(text, separator_of(text), limit), limit)
    if not columns.may_be_decimal_commas():
        columns.check_widths()
        return columns
    if not columns.headings:
        first = columns.cells(0)[0]
        raise Refusal(
            f"line {columns.grid.line(first)} has {columns.grid.word(first)},{columns.grid.word(first + 1)}, "
            "which may be one number or two; add a header row with a name for each column"
        )
    return Columns(Grid(text, b";", limit), limit)


class Columns:
    """The columns of a table, which are known by their places from 0."""

    def __init__(self, grid: Grid, limit: int) -> None:
        self.grid = grid
        self._comments = grid.field("comment", grid.firsts)
        # A table of one column spells an empty cell as a pair of quotes.
        filled = (grid.count(grid.kinds != EMPTY) > 0) | (grid.widths == 1) & grid.field(
            "quoted", grid.firsts
        )
        #: The rows of data, and the number of cells that most of them have.
        self.rows, self.width = self._find_rows(filled & ~self._comments)
        above = np.flatnonzero(filled[: self.rows[0]])[1 if declaration(grid.text) else 0 :]
        above = above[~self._comments[above] | (grid.widths[above] == self.width)]
        if not len(above) and self._begins_with_numbered_header():
            above, self.rows = self.rows[:1], self.rows[1:]
        #: The last rows above the data, the nearest first.
        self.headings: list[int] = above[::-1][:_N_HEADER_ROWS].tolist()
        self._words = [self._heading(row) for row in self.headings]
        #: The row of names, if there is one.
        self.header, names = self._find_header()
        self.width = max(self.width, len(names))
        check_claim(8 * len(self.rows) * self.width, limit)
        self._named = len(names)
        self.names = names + [""] * (self.width - len(names))
        counts = [np.bincount(grid.kinds[self.cells(place)], minlength=4) for place in range(self.width)]
        #: The columns that hold more numbers than text, and those that hold any text.
        self.numeric = [place for place, count in enumerate(counts) if count[NUMBER] > count[TEXT]]
        self.textual = [place for place, count in enumerate(counts) if count[TEXT]]
        self._values: dict[int, Array] = {}

    def _find_rows(self, filled: Array) -> tuple[Array, int]:
        """The rows from the first of data to the last, without blank ones and comments; and their width."""
        grid, kinds = self.grid, self.grid.kinds[:-1]
        numbered = filled & (grid.count(kinds == NUMBER) > 0)
        if not numbered.any():
            raise Refusal(
                "it has no rows of numbers; cells must be separated by commas, semicolons, tabs or |, "
                "and hold no units"
            )
        places = np.arange(len(kinds)) - np.repeat(grid.firsts, grid.widths)
        counted = np.repeat(numbered, grid.widths)
        numbers, texts = (
            np.bincount(places[counted & (kinds == kind)], minlength=grid.widths.max())
            for kind in (NUMBER, TEXT)
        )
        numeric = (numbers > texts)[places]
        width = int(np.bincount(grid.widths[numbered]).argmax())
        full, leading = grid.widths >= width, grid.kinds[grid.firsts]
        worded = filled & (grid.count(numeric & (kinds == TEXT)) > 0) & ~(full & (leading == NUMBER))
        data = filled & ~worded & (grid.count(numeric & (kinds == NUMBER)) > 0)
        if not data.any():
            raise Refusal("none of its columns holds mostly numbers")
        # Words split the rows into runs. The longest is data, and so is any row that is built like its rows.
        runs = np.cumsum(worded)
        core = data & (runs == np.bincount(runs[data]).argmax())
        # Among rows that begin with a date, one that begins with a plain word is a heading or a footer.
        stamped = grid.field("stamp", grid.firsts)
        if stamped[core].mean() >= _REGULAR_SHARE:
            core &= stamped | (leading != TEXT)
        for row in np.flatnonzero(core)[:0:-1]:
            if not _SUMMARY.fullmatch(grid.word(grid.firsts[row])):
                break
            core[row] = False
        patterns = grid.patterns[grid.firsts]
        labelled = (leading == TEXT) & np.isin(patterns, patterns[core])
        alike = full & (data & (leading != TEXT) | filled & ~worded & labelled)
        # A short row with a number, such as the count of rows, often comes before a table.
        inside = np.flatnonzero(alike | core & (np.cumsum(core & full) > 0))
        first, last = inside[[0, -1]] if len(inside) else np.flatnonzero(core)[[0, -1]]

        def only_gaps(row: int) -> bool:
            """Whether a row is like NaN,NaN. Dashes above the data are units or a rule."""
            cells = grid.row(row)
            spelled = leading[row] == GAP and any(map(str.isalpha, grid.word(cells[0])))
            return bool(spelled and full[row] and (grid.kinds[cells] <= GAP).all())

        while first and ((core[first - 1] and runs[first]) or only_gaps(first - 1)):
            first -= 1
        while last + 1 < len(full) and only_gaps(last + 1):
            last += 1
        # The rows with numbers that could be taken for data: those built like it, and those next to it.
        titles = np.cumsum(filled & ~numbered)
        self._doubtful = np.flatnonzero(numbered & (data & full | np.isin(titles, titles[[first, last]])))
        self._doubtful = self._doubtful[(self._doubtful < first) | (self._doubtful > last)]
        return first + np.flatnonzero(filled[first : last + 1]), width

    def _begins_with_numbered_header(self) -> bool:
        """Whether the first row is 0, 1, 2 and so on, or has an empty corner above a column of labels.

        pandas writes those for columns without names, and for columns that are named by numbers.
        """
        words = [self.grid.word(cell) for cell in self.grid.row(self.rows[0])]
        if not words[0] and self._are_labels(self.cells(0)[1:]):
            self._doubtful = np.r_[self.rows[0], self._doubtful]
            return True
        names = words if words[0] else words[1:]
        if len(self.rows) < 2 or not names or names != [str(place) for place in range(len(names))]:
            return False
        fractions = self.grid.field("point_decimals", self.grid.row(self.rows[1])) > 0
        if found := not words[0] or len(names) > 2 or bool(fractions.all()):
            self._doubtful = np.r_[self.rows[0], self._doubtful]
        return found

    def _are_labels(self, cells: Array) -> bool:
        """Whether cells are all text, or all numbers that only rise or fall."""
        for field, mark in (("point", "."), ("comma", ",")):
            if self.grid.field(field, cells).all():
                return bool(_direction(self.grid.numbers(cells, mark)))
        return bool((self.grid.kinds[cells] == TEXT).all())

    def _heading(self, row: int) -> list[str]:
        cells = self.grid.row(row)
        words = [self.grid.word(cell) for cell in cells]
        if self._comments[row]:
            words[0] = re.sub(r"^(#+|% |//)", "", words[0]).strip() or words[0]
        # R quotes every name, and has none for its leading column of row names.
        if len(words) == self.width - 1 and self.grid.field("quoted", np.r_[cells, self.cells(0)[0]]).all():
            words.insert(0, "")
        return words

    def _find_header(self) -> tuple[int | None, list[str]]:
        """The nearest heading that is not a row of units, or of numbers below a row of names."""
        found = list(zip(self.headings, self._words, strict=True))
        for (row, words), (_, upper) in itertools.pairwise(found):
            units = all(map(_UNIT.fullmatch, words)) or row in self._doubtful
            if len(upper) < self.width or sum(map(bool, upper)) < sum(map(bool, words)) or not units:
                break
            found = found[1:]
        if not found or (sum(map(bool, found[0][1])) < 2 <= self.width and found[0][1][0]):
            return None, []
        return found[0]

    def may_be_decimal_commas(self) -> bool:
        """Whether two columns of integers without names could be one column with decimal commas."""
        grid = self.grid
        if (grid.separator, self.width) != (b",", 2) or declaration(grid.text):
            return False
        if any(len(words) > 1 for words in self._words[:1]) or grid.widths[self.rows].max() > 2:
            return False
        wholes, fractions = self.cells(0), self.cells(1)
        pairs = grid.raw(fractions[fractions >= 0])
        if not all(re.fullmatch(rb"\d+([eE][-+]?\d+)?\r?", cell) for cell in pairs):
            return False
        if not (
            grid.field("point", wholes) & grid.field("comma", wholes) | (grid.kinds[wholes] < NUMBER)
        ).all():
            return False
        steps = np.diff(grid.numbers(wholes, "."))
        return not ((steps > 0).all() or (steps < 0).all())

    def check_widths(self) -> None:
        """Refuse a row with a number beyond the last column, since its cells may have shifted."""
        grid, width = self.grid, self._named or self.width
        for place in range(width, int(grid.widths[self.rows].max())):
            cells = self.cells(place)
            if len(extra := cells[grid.kinds[cells] == NUMBER]):
                reference = (
                    "most rows" if self.header is None else f"line {grid.line(grid.firsts[self.header])}"
                )
                raise Refusal(
                    f"{self._at(extra[0])} in column {place + 1}, beyond the {width} of {reference}; "
                    "name every column in the header, and put quotes around cells that hold the separator"
                )

    def cells(self, place: int) -> Array:
        """A column's cell in each row of data."""
        return self.grid.column(self.rows, place)

    def name(self, place: int) -> str:
        """A column's name, or else its number."""
        return self.names[place] or str(place + 1)

    def label(self, place: int) -> str:
        """A column as messages give it."""
        return f"column {self.names[place]!r}" if self.names[place] else f"column {place + 1}"

    def _at(self, cell: int) -> str:
        return f"line {self.grid.line(cell)} has {self.grid.word(cell)[:_LONGEST_WORD]!r}"

    def _listing(self) -> str:
        kinds = dict.fromkeys(self.textual, " (text)") | dict.fromkeys(self.numeric, "")
        return "its columns are " + listed(
            [
                f"{place + 1}{f' {name!r}' if name else ''}{kinds.get(place, ' (empty)')}"
                for place, name in enumerate(self.names)
            ]
        )

    def _witnesses(self, place: int) -> dict[str, int]:
        """For each decimal mark, the first cell of a column that is a number only with that mark."""
        cells = self.cells(place)
        point, comma = self.grid.field("point", cells), self.grid.field("comma", cells)
        found = {".": cells[point & ~comma], ",": cells[comma & ~point]}
        return {mark: int(cells[0]) for mark, cells in found.items() if len(cells)}

    @functools.cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some number of the table proves."""
        return {mark for place in self.numeric for mark in self._witnesses(place)}

    def mark(self, place: int) -> str | None:
        """A column's decimal mark; None if the table has only integers."""
        grid, cells, own = self.grid, self.cells(place), self._witnesses(place)
        if len(own) > 1:
            raise Refusal(
                f"{self.label(place)} mixes decimal marks: {self._at(own['.'])}, and {self._at(own[','])}; "
                "use one of them throughout"
            )
        if len(marks := set(own) or self.marks) == 1:
            return next(iter(marks))
        if not len(doubtful := cells[grid.field("ambiguous", cells)]):
            return None
        # Three decimals after a point are usual, unless semicolons or integers such as 987 suggest thousands.
        commas = doubtful[grid.field("comma_decimals", doubtful) > 0]
        plain = len(doubtful) == np.count_nonzero(np.abs(grid.numbers(cells, ",")) >= 100)
        if not len(commas) and plain and grid.separator != b";":
            return "."
        word = grid.word(cell := (commas if len(commas) else doubtful)[0])
        raise Refusal(
            f"{self._at(cell)} in {self.label(place)}, and no number shows whether that mark is for decimals "
            f"or thousands; for decimals write it as {word}0, and for thousands export the table without them"
        )

    def values(self, place: int) -> Array:
        """A column's numbers, with NaN for its gaps."""
        if place not in self._values:
            cells = self.cells(place)
            if len(words := cells[self.grid.kinds[cells] == TEXT]):
                raise Refusal(
                    f"{self._at(words[0])} in {self.label(place)}, which is not a number; correct or "
                    "empty the cell, put # before the line, or move a second table to a file of its own"
                )
            values = self.grid.numbers(cells, self.mark(place) or ".")
            self._values[place] = np.where(np.isfinite(values), values, np.nan)
        return self._values[place]

    def find(self, wanted: str) -> int:
        """The column of numbers that a value of --columns means. A name goes before a number."""
        searches: list[tuple[list[str], Callable[[str], str]]] = [(self.names, str.strip)]
        searches += [(names, folded) for names in (self.names, *self._words)]
        places: list[int] = []
        for index, (names, key) in enumerate(searches):
            if index == 1 and wanted.strip().isdecimal() and 0 < int(wanted) <= self.width:
                places = [int(wanted) - 1]
            places = places or [
                n for n, name in enumerate(names[: self.width]) if name and key(name) == key(wanted)
            ]
            if places:
                break
        else:  # a name without its unit, as "raman" for "raman [1/mWms]"
            bare = [folded(re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", name)) for name in self.names]
            places = [n for n, name in enumerate(bare) if name and name == folded(wanted)]
        if len(places) != 1:
            cause = "names several columns, so give a number" if places else "names no column"
            raise Refusal(f"--columns {wanted!r} {cause}; {self._listing()}")
        if places[0] not in self.numeric:
            content = "text" if places[0] in self.textual else "no numbers"
            raise Refusal(f"--columns {wanted!r} names a column of {content}; {self._listing()}")
        if wanted.strip().isdecimal() and int(wanted) != places[0] + 1 and 0 < int(wanted) <= self.width:
            warnings.warn(f"--columns {wanted} is taken as the name of column {places[0] + 1}", stacklevel=2)
        return places[0]

    def position(self, named: Sequence[int]) -> int | None:
        """The leading column, if it only rises or falls. Row numbers or names may stand before it."""
        if len(self.numeric) < 2:
            return None
        first, second = self.numeric[:2]
        if min(self.textual, default=first) < first:
            dated = 0 in self.textual and self._dates() is not None
            return None if dated else self._later_position(first, named)
        if not _direction(self.values(first)):
            return None
        if first in named:
            raise Refusal(
                f"{self.label(first)} only rises or falls, so it is the position; if it is a signal, put a "
                f"column of row numbers before it; {self._listing()}"
            )
        numbering = self._named and folded(self.names[first]) in ("", "index", "row", "#")
        if numbering and len(self.numeric) > 2 and (np.diff(self.values(first)) == 1).all():
            return self._later_position(second, named) or first
        return first

    def _later_position(self, place: int, named: Sequence[int]) -> int | None:
        if place in named or not self._strictly_ordered(place):
            return None
        warnings.warn(
            f"{self.label(place)} only rises or falls, so it is taken as the position; if it is a signal, "
            "name it with --columns",
            stacklevel=2,
        )
        return place

    def _strictly_ordered(self, place: int) -> bool:
        try:
            steps = np.diff(self.values(place))
        except Refusal:  # which is raised again if the column is chosen
            return False
        return len(steps) + 1 >= MIN_SAMPLES and bool((steps > 0).all() or (steps < 0).all())

    def positions(self, place: int | None) -> Array:
        """Strictly rising positions from a column; without one, from leading dates or the rows' order."""
        order = np.arange(len(self.rows), dtype=np.float64)
        values = self._dates() if place is None else self.values(place)
        if values is None or not (direction := _direction(values)):
            return order
        known = np.flatnonzero(~np.isnan(values))
        known = known[np.r_[True, np.diff(values[known]) != 0]]
        rising = direction * values[known]
        if len(known) == len(order):
            return rising
        row = self.rows[np.setdiff1d(np.arange(len(order)), known)[0]]
        warnings.warn(
            f"the position in {self.label(place or 0)} is missing or repeated in {len(order) - len(known)} "
            f"of the rows, first on line {self.grid.line(self.grid.firsts[row])}; they are spaced evenly "
            "between their neighbours",
            stacklevel=2,
        )
        slopes = np.diff(rising) / np.diff(known)
        beyond = np.minimum(order - known[0], 0) * slopes[0] + np.maximum(order - known[-1], 0) * slopes[-1]
        filled: Array = np.interp(order, known, rising) + beyond
        return filled

    def _dates(self) -> Array | None:
        """The seconds since the first row, if the first column has ISO 8601 dates without time zones."""
        if 0 in self.numeric:
            return None
        words = [cell.strip(b' "\rZ') for cell in self.grid.raw(self.cells(0))]
        if not all(map(_ISO_DATE.fullmatch, words)):
            return None
        try:
            times = np.array([word.decode() for word in words], "datetime64[us]")
        except ValueError:
            return None
        seconds: Array = (times - times[0]) / np.timedelta64(1, "s")
        return seconds

    def why_no_signal(self, place: int, position: int | None) -> str | None:
        """Why a column of numbers is left alone unless it is named; None if it looks measured."""
        values = self.values(place)
        present = np.flatnonzero(~np.isnan(values))
        values, cells = values[present], self.cells(place)[present]
        if len(values) < MIN_SAMPLES:
            return f"only {len(values)} numbers"
        steps = np.diff(values)
        if not steps.any():
            return "constant"
        if not (values % 1).any():
            if _CODE_NAME.search(self.names[place]) or self.grid.field("zero_padded", cells).mean() > 0.5:
                return "codes"
            if ((values == values.min()) | (values == values.max())).all():
                return "flags"
        if np.isclose(steps, np.median(steps), rtol=1e-6, atol=0).mean() >= _REGULAR_SHARE:
            return "counts rows" if np.median(steps) else "mostly constant"
        if position is None and len(self.numeric) > 1 and self._strictly_ordered(place):
            return "only rises or falls"
        if place == self.numeric[0] and len(self.numeric) > 1:
            moves = np.flatnonzero(steps)
            turns = moves[1:][np.diff(np.sign(steps[moves])) != 0]
            if 0 < len(turns) <= (1 - _REGULAR_SHARE) * len(moves):
                return f"like a position, but turns back on line {self.grid.line(cells[turns[0] + 1])}"
        return None

    def lines_left_out(self, places: Sequence[int]) -> str:
        """In words, the lines next to the data that have numbers in these columns, such as totals."""
        grid, rows = self.grid, self._doubtful
        numbered = np.any([grid.kinds[grid.column(rows, place)] == NUMBER for place in places], axis=0)
        if not len(cells := grid.firsts[rows[numbered]]):
            return ""
        lines = [str(grid.line(cell)) for cell in cells[:_N_LISTED]]
        return f"line{'s' * (len(cells) > 1)} {listed(lines, len(cells))}"


def _direction(values: Array) -> int:
    """1 if the numbers only rise, -1 if they only fall, and else 0. Repeats and gaps are allowed."""
    steps = np.diff(values[~np.isnan(values)])
    # A few long plateaus, as of a group's number, are no position.
    if np.count_nonzero(steps) <= (1 - _REGULAR_SHARE) * len(values):
        return 0
    return int((steps >= 0).all()) - int((steps <= 0).all())
