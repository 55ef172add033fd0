"""CSV and TSV files: every dialect gives the same numbers, and only changed numbers are written anew."""

import codecs
import csv
import re
from dataclasses import replace

import numpy as np
import pytest

import pocs_fast as pf
from pocs_fast.io import _formats
from pocs_fast.io._picture import Picture

N = 40
X = 990 + 0.5 * np.arange(N) ** 1.25
VALUES = np.random.default_rng(0).normal([1000, 0], [30, 2], (N, 2)).round(2)
ROWS = [f"{x:.2f},{a:.2f},{b:.2f}" for x, (a, b) in zip(X, VALUES, strict=True)]
HEADER = "shift,signal,größe"
BODY = "\n".join(ROWS) + "\n"
CLEAN = f"{HEADER}\n{BODY}"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NOISE = np.random.default_rng(1).normal(size=N).round(4)


def each_line(function, text=CLEAN):
    return "".join(f"{function(line)}\n" for line in text.splitlines())


def grouped(text, mark):
    return re.sub(r"\b1(\d{3})\b", rf"1{mark}\1", text)


def table(header, *columns, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


DIALECTS = {
    "clean": CLEAN,
    "no header": BODY,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 9),
    "no last line end": CLEAN[:-1],
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "thousands points": grouped(GERMAN, "."),
    "thousands spaces": grouped(GERMAN, "\N{NO-BREAK SPACE}"),
    "thousands commas": grouped(CLEAN.replace(",", "\t"), ","),
    "minus signs": CLEAN.replace("-", "−"),
    "full width": CLEAN.replace("990.00", "".join(chr(ord(c) + 0xFEE0) for c in "990.00")),
    "exponents": re.sub(r"[\d.]+", lambda number: f"{float(number[0]):.6E}", CLEAN),
    "padded": CLEAN.replace(",", " , "),
    "last separator": CLEAN.replace("\n", ",\n"),
    "blank rows": CLEAN.replace("\n", "\n\n", 3).replace(ROWS[9], f",,\n  \n{ROWS[9]}") + ",,\n\n",
    "declared": "sep=;\n" + GERMAN,
    "titles": f'Run 7; "fast", 5" wafer\nExposure,100\n1024\n,,\n{CLEAN}End of data\n',
    "comments": f"# 1,2,3\n# {CLEAN}".replace(ROWS[5], f"# 4,5,6\n{ROWS[5]}"),
    "units": f"{HEADER}\n-,-,\n{BODY}",
    "remarks": each_line(lambda line: line + ',"a, ""b""\n1,2",5" disc'),
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": codecs.BOM_UTF16_LE + CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 big": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": grouped(GERMAN, "\N{NO-BREAK SPACE}").encode("cp1252"),
    "shift jis": CLEAN.replace("größe", "強度").encode("shift_jis"),
}


@pytest.fixture
def read(tmp_path):
    """Read a text as the command does."""

    def run(text, *columns, name="a.csv", limit=1 << 30):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return _formats.read(tmp_path / name, limit, selection={"columns": columns})

    return run


@pytest.fixture
def written(tmp_path):
    def run(picture, data=None, suffix=".csv"):
        _formats.write(tmp_path / "out", picture if data is None else replace(picture, data=data), suffix)
        return (tmp_path / "out").read_bytes()

    return run


@pytest.mark.parametrize("name", DIALECTS)
def test_a_dialect_gives_the_clean_numbers_and_is_kept(read, written, name):
    text = DIALECTS[name]
    raw, picture = text if isinstance(text, bytes) else text.encode(), read(text)
    assert (picture.axes, picture.unread) == ("XT", "")
    np.testing.assert_array_equal(picture.data, VALUES)
    np.testing.assert_array_equal(picture.positions, X.round(2))
    assert written(picture) == raw
    new = VALUES + NOISE[:, None] / 7
    output = written(picture, new)
    again = read(output)
    np.testing.assert_allclose(again.data, new, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(again.positions, picture.positions)
    if "thousands" not in name and name not in ("windows", "minus signs"):
        assert re.sub(rb"[-+\d\0]", b"", output) == re.sub(rb"[-+\d\0]", b"", raw)


@pytest.mark.parametrize("name", ["clean", "semicolons", "quoted decimal commas", "remarks", "declared"])
def test_the_other_suffix_changes_the_separator_alone(read, written, name):
    text = DIALECTS[name]
    output = written(read(text), suffix=".tsv").decode()
    old = list(csv.reader(text.splitlines(True), delimiter=";" if ";" in text else ","))
    new = list(csv.reader(output.splitlines(True), delimiter="\t"))
    assert new[name == "declared" :] == old[name == "declared" :]
    np.testing.assert_array_equal(read(output, name="b.tsv").data, VALUES)


def test_a_tsv_becomes_a_csv(read, written):
    text = each_line(lambda line: line.replace(",", "\t") + '\ta, 5" b')
    rows = list(csv.reader(written(read(text, name="a.tsv")).decode().splitlines()))
    assert rows == [line.split("\t") for line in text.splitlines()]
    assert written(read(GERMAN.replace(";", "\t"), name="a.tsv")).decode() == GERMAN
    picture = read(DIALECTS["thousands commas"], name="a.tsv")
    np.testing.assert_allclose(read(written(picture, VALUES + 0.5)).data, VALUES + 0.5)


@pytest.mark.parametrize("gap", ["", " ", '""', "NaN", "nan", "NA", "n/a", "#N/A", "#DIV/0!", "-inf", "-"])
@pytest.mark.parametrize("row", [0, 7, N - 1])
@pytest.mark.parametrize("dated", [False, True])
def test_a_gap_stays_as_it_is(read, written, gap, row, dated):
    cells = [*NOISE[:row], gap, *NOISE[row + 1 :]]
    leading = np.datetime64("2020-01-01") + np.arange(N) if dated else range(N)
    picture = read(table("t,y", leading, cells))
    assert picture.columns == ("y",)
    assert np.flatnonzero(np.isnan(picture.data)).tolist() == [row]
    assert written(picture, np.ones(N)).decode().splitlines()[row + 1] == f"{leading[row]},{gap}"


def test_one_column(read, written):
    picture = read(table("y", ["NaN", *NOISE[:9], '""', "", *NOISE[9:], "NaN"]))
    assert picture.axes == "X"
    np.testing.assert_array_equal(picture.data, [np.nan, *NOISE[:9], np.nan, *NOISE[9:], np.nan])
    picture = read(table("y", NOISE).replace(".", ","))
    np.testing.assert_array_equal(picture.data, NOISE)
    np.testing.assert_allclose(read(written(picture, NOISE + 1)).data, NOISE + 1)


def test_positions(read):
    np.testing.assert_array_equal(read(table("x,y", X[::-1], NOISE)).positions, -X[::-1])
    np.testing.assert_array_equal(read(table("a,b", NOISE, NOISE)).positions, np.arange(N))
    days = np.arange(N) ** 2
    dated = read(table("when,y", np.datetime64("2020-01-01T12:00") + days * 1440, NOISE))
    np.testing.assert_array_equal(dated.positions, days * 86400)
    for leading in (range(N), ["sample"] * N):
        with pytest.warns(UserWarning, match="'x' only rises or falls, so it is taken as the position"):
            np.testing.assert_array_equal(read(table(",x,y", leading, X, NOISE)).positions, X)
    with pytest.warns(UserWarning, match="missing or repeated in 2 of the rows, first on line 2"):
        picture = read(table("x,y", ["", 1, 2, 2, *range(4, N)], NOISE))
    np.testing.assert_array_equal(picture.positions, np.arange(N))


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("a", [2.5] * N, "constant"),
        ("a", (NOISE > 0) * 1, "flags"),
        ("sample_id", (NOISE * 100).astype(int), "codes"),
        ("a", [f"{abs(int(n * 100)):05}" for n in NOISE], "codes"),
        ("a", range(N), "counts rows"),
        ("a", np.arange(N) // 15, "mostly constant"),
        ("a", np.r_[X[::2], X[::2]], "like a position, but turns back on line 22"),
        ("a", [1.5, 2, 1] + [""] * (N - 3), "only 3 numbers"),
    ],
)
def test_a_column_that_is_no_signal_is_done_only_if_named(read, name, cells, reason):
    leads = "position" in reason
    text = table(f"{name},y", cells, NOISE) if leads else table(f"y,{name}", NOISE, cells)
    picture = read(text)
    assert picture.columns == ("y",)
    assert f"column {name!r} ({reason})" in picture.unread
    if "only" not in reason:
        assert read(text, name).columns == (name,)


def test_a_position_that_does_not_lead_is_left(read):
    picture = read(table("y,x", NOISE, X))
    assert (*picture.columns, "'x' (only rises or falls)" in picture.unread) == ("y", True)


def test_headers(read):
    assert read(f"Operator,Bob,\n{HEADER}\nnm,[V],%\n{BODY}").columns == ("signal", "größe")
    assert read(f"A title\n{BODY}").columns == ("2", "3")
    assert read(table('"a","b"', [f'"{n + 1}"' for n in range(N)], NOISE, NOISE)).columns == ("a", "b")
    for header in ("0,1,2", ",0,1", "shift,25,30"):
        picture = read(f"{header}\n{BODY}")
        np.testing.assert_array_equal(picture.data, VALUES)
        assert "line 1," in picture.unread


def test_a_row_of_totals_is_no_sample(read):
    picture = read(CLEAN + "Total,40000.1,3\n")
    np.testing.assert_array_equal(picture.data, VALUES)
    assert f"line {N + 2}," in picture.unread


@pytest.mark.parametrize("leading", [[f"1/{n + 1}/2020" for n in range(N)], ["sample"] * N])
def test_totals_below_a_leading_column_of_text(read, leading):
    picture = read(table("when,y", leading, NOISE) + "Mean,0.1\nTotal,4\n")
    np.testing.assert_array_equal(picture.data, NOISE)
    assert f"lines {N + 2}, {N + 3}," in picture.unread


def test_numbers_as_names_above_dates(read):
    picture = read(table("date,254", [f"1/{n + 1}/2020" for n in range(N)], NOISE), "254")
    np.testing.assert_array_equal(picture.data, NOISE)


def test_details_above_a_dated_table_are_no_samples(read):
    text = table("Exposure,100\nGain,2\nwhen,y", [f"1/{n + 1}/2020" for n in range(N)], NOISE)
    np.testing.assert_array_equal(read(text).data, NOISE)


@pytest.mark.parametrize("wanted", ["Raman [a.u.]", "raman [A.U.]", "raman", "3"])
def test_a_column_is_chosen_by_name_or_number(read, wanted):
    picture = read(f"x,fluo,Raman [a.u.] \n{BODY}", wanted, "3")
    assert picture.columns == ("Raman [a.u.]",)
    np.testing.assert_array_equal(picture.data, VALUES[:, 1])


def test_a_name_in_a_legacy_encoding_is_found(read):
    assert read(DIALECTS["windows"], "größe").columns == ("größe",)


def test_text_in_a_column_matters_only_if_that_is_chosen(read):
    text = table("x,y,z", X, NOISE, ["<LOD", *NOISE[1:]])
    np.testing.assert_array_equal(read(text, "y").data, NOISE)
    with pytest.raises(ValueError, match="line 2 has '<LOD' in column 'z'"):
        read(text)


THOUSANDS = [f"1,{234 + 37 * n % 100}" for n in range(N)]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (table("x;y", range(N), THOUSANDS, separator=";"), (), "line 2 has '1,234'.*write it as 1,2340"),
        (table("x\ty", range(N), ["1.234", "987"] * 20, separator="\t"), (), "line 2 has '1.234'"),
        (GERMAN.replace(",", ".", 2), (), "mixes decimal marks: line 2 has .*, and line 3 has"),
        (table("", NOISE).replace(".", ","), (), "line 1 has 0,3456, which may be one number or two"),
        (CLEAN.replace(".", ","), (), "line 2 has .* beyond the 3 of line 1"),
        (CLEAN + CLEAN, (), "line 42 has 'shift'.*second table"),
        (CLEAN, ["4"], "'4' names no column; its columns are 1 'shift', 2 'signal', 3 'größe'"),
        (table("y,who", NOISE, ["me"] * N), ["who"], r"column of text; .* 1 'y', 2 'who' \(text\)"),
        (f"x,y,y\n{BODY}", ["y"], "names several columns"),
        (CLEAN, ["1"], "'shift' only rises or falls, so it is the position"),
        ("x,y\n1,2.5\n2,1.5\n3,4.5\n", (), "'y' is too short to denoise: it takes 8 numbers, and has 3"),
        (table("x,y", X, [1] * N), (), r"no column looks like a signal: column 'y' \(constant\)"),
        (HEADER, (), "no rows of numbers"),
        (CLEAN.replace(",", " "), (), "cells must be separated by"),
        (CLEAN.encode("utf-16-le"), (), "UTF-16 without a byte-order mark"),
        (CLEAN.encode("utf-16")[:-1], (), "text is damaged"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_refusals(read, text, columns, message):
    with pytest.raises(ValueError, match=message):
        read(text, *columns)


def test_another_column_settles_the_decimal_mark(read):
    text = table("x;y", [f"{n},5" for n in range(N)], THOUSANDS, separator=";")
    assert read(text).data[0] == 1.234


def test_the_size_limit(read):
    for text, limit in ((CLEAN, 100), (table("y", [1, 5, 3] * 100), 1000)):
        with pytest.raises(ValueError, match="--max-size"):
            read(text, limit=limit)


@pytest.mark.parametrize(
    "clean", [np.full(400, 1e3), np.full(400, 1e-20), np.full(400, 1e12), np.geomspace(1e4, 1e-4, 400)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_digits_follow_the_change(read, written, clean, dtype):
    noisy = clean * np.random.default_rng(0).normal(1, 0.02, 400)
    new = (0.9 * clean + 0.1 * noisy).astype(dtype)
    output = written(read(table("x,y", range(400), noisy)), new)
    assert np.abs(read(output).data / new - 1).max() < 0.02 / 20
    assert np.median([len(line) for line in output.splitlines()]) < 20


def test_integers_get_decimals_unless_they_are_asked_for(read, written):
    counts = (100 + 10 * NOISE).astype(int)
    picture = read(table("x,y", range(N), counts))
    np.testing.assert_allclose(read(written(picture, counts + NOISE)).data, counts + NOISE, atol=0.002)
    assert written(picture, (counts + 1).astype(np.uint8)).decode() == table("x,y", range(N), counts + 1)
    with pytest.warns(UserWarning, match="decimal commas are written"):
        output = written(read(table("x;y", range(N), counts, separator=";")), counts + NOISE)
    assert (b"," in output, b"." in output) == (True, False)


def test_a_script_gets_its_numbers_back_exactly(tmp_path):
    (tmp_path / "a.csv").write_text(GERMAN, "utf-8")
    image = pf.io.read(tmp_path / "a.csv")
    pf.io.write(tmp_path / "b.csv", image.with_data(image.data / 3e5))
    np.testing.assert_array_equal(pf.io.read(tmp_path / "b.csv").data, VALUES / 3e5)


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".tsv", "\t")])
def test_signals_from_another_format(written, dtype, suffix, separator):
    data = (VALUES / 3).astype(dtype)
    for picture in (Picture(data, "XT"), Picture(data.T, "TX"), Picture(data[:, 0], "X")):
        lines = written(picture, suffix=suffix).decode().splitlines()
        loaded = np.loadtxt(lines, dtype, delimiter=separator, skiprows=1)
        np.testing.assert_array_equal(loaded, data if picture.data.ndim == 2 else data[:, 0])


@pytest.mark.parametrize("axes", ["YX", "TXC"])
def test_a_picture_is_refused(written, axes):
    with pytest.raises(ValueError, match="a table holds signals"):
        written(Picture(np.zeros((3,) * len(axes)), axes))


def test_a_table_of_many_batches(read, written):
    values = np.random.default_rng(0).normal(size=70_000).round(3)
    picture = read(table("x,y", range(len(values)), values))
    np.testing.assert_array_equal(picture.data, values)
    np.testing.assert_allclose(read(written(picture, values / 2)).data, values / 2, atol=1e-3)
