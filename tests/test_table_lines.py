"""No line of a table that could be a run is lost in silence."""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from test_cli import STUDY, jaxuq  # noqa: F401
from test_tables import by_openpyxl, edited, read

import jaxuq as uq
from jaxuq.files.tables import Table

NAMES = ["a", "b", "y"]
RUNS = np.random.default_rng(0).uniform(size=(20, 3)).round(4)
RUNS[:, 2] = (RUNS[:, 0] + 2 * RUNS[:, 1]).round(4)


def typed(layout, notes=None, labels=None, delimiter=","):
    """As a person types it, with nothing quoted. `notes` are by row, from 1."""
    lines = [layout.split()]
    for row, values in enumerate(RUNS, start=1):
        cells = dict(zip(NAMES, map(str, values), strict=True))
        cells["note"] = cells["remark"] = (notes or {}).get(row, "ok")
        cells["run"] = labels[row - 1] if labels else f"r{row}"
        lines.append([cells[name] for name in layout.split()])
    return "".join(delimiter.join(cells) + "\n" for cells in lines)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", ", "])
@pytest.mark.parametrize("rows", [(6, 13), (6, 7), (1,), (20,), range(2, 21)], ids=str)
def test_ditto_marks_cost_no_row(tmp_path, rows, delimiter):
    for layout in (
        "a b y note",
        "note a b y",
        "run a note b y",
        "note remark a b y",
        "a b note y remark",
    ):
        text = typed(layout, dict.fromkeys(rows, '"'), delimiter=delimiter)
        np.testing.assert_array_equal(read(tmp_path, text, NAMES), RUNS)


@pytest.mark.parametrize("layout", ["a b y note", "note a b y", "run a note b y"])
def test_a_quote_that_is_left_open_takes_in_no_row(tmp_path, layout):
    for closing in (7, 13):
        with pytest.raises(ValueError, match=f"line 7 is not closed until line {closing + 1}"):
            read(tmp_path, typed(layout, {6: '"about', closing: 'pipe of 5"'}), NAMES)
    np.testing.assert_array_equal(read(tmp_path, typed(layout, {6: '"about'}), NAMES), RUNS)


@pytest.mark.parametrize("layout", ["a b y note", "note a b y", "run a note b y"])
def test_notes_of_several_lines_are_one_cell(tmp_path, layout):
    notes = [
        "two\nlines",
        "\nlate start",
        "ends,\n",
        "took\n12\n\nsteps",
        'a 5"" pipe,\nnot 3, 4',
        ",",
    ]
    text = typed(layout, {3 * k + 1: f'"{note}"' for k, note in enumerate(notes)})
    np.testing.assert_array_equal(read(tmp_path, text, NAMES), RUNS)


def test_a_file_that_ends_inside_a_quoted_number_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"line 3 has '\"6.1' for 'y'"):
        read(tmp_path, 'a,b,y\n"1","2","3.125"\n"4","5","6.1', NAMES)


@pytest.mark.parametrize("plain", [7, 0])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_label_with_a_hash_is_no_comment(tmp_path, plain, delimiter):
    labels = [f"r{k}" if k <= plain else f"#{k}" for k in range(1, 21)]
    text = typed("run a b y", labels=labels, delimiter=delimiter) + "# 3 more to come, by May\n"
    np.testing.assert_array_equal(read(tmp_path, text, NAMES), RUNS)
    table = Table(tmp_path / "runs.csv")
    assert [column.words for column in table.survey(100)] == [20, 0, 0, 0]


def test_a_category_with_a_hash_is_no_comment(tmp_path):
    (path := tmp_path / "runs.csv").write_text("grit,y\n#fine,1\n80,2\n#40,3\n")
    block = Table(path).read(["grit", "y"], 1, 100, [["#40", "80", "#fine"]])
    assert block.values.tolist() == [[2, 1], [1, 2], [0, 3]]


@pytest.mark.parametrize("mark", ["#", "# ", "## "])
@pytest.mark.parametrize(
    "text",
    [
        typed("a b y"),
        typed("y a b", delimiter=" "),
        typed("run a b y"),
        typed("run a b y", labels=list(map(str, range(20)))),
    ],
    ids=["numbers", "spaces", "labels", "counter"],
)
def test_a_run_that_is_commented_out_is_reported(tmp_path, text, mark):
    lines = text.splitlines()
    lines[1], lines[8] = mark + lines[1], mark + lines[8]
    with pytest.warns(uq.JaxuqWarning, match="left out lines 2, 9\\."):
        found = read(tmp_path, "\n".join(lines), NAMES)
    np.testing.assert_array_equal(found, np.delete(RUNS, [0, 7], axis=0))


def test_runs_above_the_header_are_reported(tmp_path):
    with pytest.warns(uq.JaxuqWarning, match="left out line 2\\."):
        assert read(tmp_path, "seed,42,\n1,2,3\na,b,y\n4,5,6\n", NAMES).tolist() == [[4, 5, 6]]


def test_totals_under_the_runs_are_reported_and_not_told(tmp_path):
    text = "run,a,b,y\nmin,1,2,3\nmax,3,4,5\nTotal,4,6,8\nMean:,2,3,4\n"
    with pytest.warns(uq.JaxuqWarning, match="left out lines 4, 5\\."):
        assert read(tmp_path, text, NAMES).tolist() == [[1, 2, 3], [3, 4, 5]]
    indented = by_openpyxl([None, *line.split(",")] for line in text.splitlines())
    with pytest.warns(uq.JaxuqWarning, match="left out lines 4, 5\\."):
        assert len(read(tmp_path, indented, NAMES)) == 2


def test_joined_files_with_their_columns_in_another_order_are_refused(tmp_path):
    with pytest.raises(ValueError, match="line 3 is a header with the columns in another order"):
        read(tmp_path, "# a b y\n1 2 3\n# b a y\n5 4 6\n", NAMES)


SPREADSHEETS = [
    "#N/A",
    "#DIV/0!",
    "#WERT!",
    "#NV",
    "#¡VALOR!",
    "#¿NOMBRE?",
    "#N/D",
    "#Н/Д",
    "#ДЕЛ/0!",
    "#DĚLENÍ_NULOU!",
]
PROGRAMS = [
    "-nan(ind)",
    "nan(snan)",
    "nan(0x7ff8000000000000)",
    "NaNQ",
    "+NaN",
    "1.#INF",
    "-1.#IND",
    "1.#QNAN0",
    "1.#SNAN",
    "-1.#IND00e+000",
    "1,#INF",
    "1.#J",
    "-∞",
    "Err:502",
    "Fehler:522",
    "*****",
    "<NA>",
]


@pytest.mark.parametrize("layout", ["a;b;y", "y;a;b"])
def test_what_programs_write_for_no_number_is_a_failed_run(tmp_path, layout):
    cells = SPREADSHEETS + PROGRAMS
    rows = [layout.replace("a", "0.5").replace("b", "2").replace("y", cell) for cell in cells]
    found = read(tmp_path, "\n".join([layout, *rows]), NAMES)
    np.testing.assert_array_equal(found, [[0.5, 2, np.nan]] * len(cells))


NOTES = ["ok", "", "fine, 2 passes", 'a 5" pipe', "two\nlines", "\nlate", "a;b|c\td", "#3", "12"]
TYPED_NOTES = ['"', '"', '5"', '"open', '""', '"as" before']
COMMENTS = ["# a note", "#", '# the 5" pipe', "# rerun on 3 May, with care", '#,"', "#####"]
COMMENTS += ["#1, see the log"]


def random_table(rng):
    """Its text, and by their first lines the runs and those that start with #."""
    delimiter = rng.choice([",", ";", "\t", "|"])
    quoting = int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    layout = [*NAMES, *["note", "remark"][: rng.integers(3)]]
    layout = ["run"] * rng.integers(2) + rng.permutation(layout).tolist()
    share_typed = rng.choice([0, 0.3])

    def saved(cell):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting).writerow([cell, "end"])
        return text.getvalue().rpartition(delimiter)[0]

    text = "Runs of the plate\n\n" * rng.integers(2) + delimiter.join(map(saved, layout)) + "\n"
    runs, hashed = {}, []
    for row in range(12):
        if rng.random() < 0.15:
            text += rng.choice([*COMMENTS, ""]) + "\n"
        values = rng.uniform(size=3).round(4)
        cells = dict(zip(NAMES, map(saved, values.tolist()), strict=True))
        if rng.random() < 0.15:
            values[2], cells["y"] = np.nan, saved(rng.choice(["", *SPREADSHEETS, *PROGRAMS]))
        cells["run"] = saved(rng.choice(["r", "#"]) + str(row))
        for name in ("note", "remark"):
            is_typed = rng.random() < share_typed
            cells[name] = rng.choice(TYPED_NOTES) if is_typed else saved(rng.choice(NOTES))
        line = text.count("\n") + 1
        written = delimiter.join(cells[name] for name in layout)
        runs[line] = values
        if rng.random() < 0.08 and "\n" not in written:
            written = "#" + written
        hashed += [line] * written.lstrip('"').startswith("#")
        text += written + "\n"
    return text, runs, hashed, share_typed > 0


def lines_in(messages):
    found = (re.search(r"left out lines? ([\d, ]+)\.", str(message)) for message in messages)
    return [int(line) for match in found if match for line in match[1].split(",")]


def test_rows_read_and_rows_reported_are_the_rows_of_the_file(tmp_path):
    rng = np.random.default_rng(0)
    refusals = []
    for _ in range(300):
        text, runs, hashed, is_typed = random_table(rng)
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = read(tmp_path, text, NAMES)
        except ValueError as error:
            refusals.append((is_typed, bool(re.search(r"line \d+", str(error)))))
            continue
        reported = lines_in(warning.message for warning in caught)
        assert set(reported) <= set(hashed), text
        expected = [values for line, values in runs.items() if line not in reported]
        np.testing.assert_array_equal(found, expected, text)
    # Only quotes that were typed by hand may stop it, seldom, and at a line that is named.
    assert set(refusals) == {(True, True)}
    assert len(refusals) < 30


def write_untidy_runs():
    """Line 3 is commented out, and the run on line 10 failed."""
    labels = [f"r{k}" if k < 8 else f"#{k}" for k in range(1, 21)]
    lines = typed("run a b y note", {6: '"', 13: '"'}, labels).splitlines()
    lines[2] = "#" + lines[2]
    lines[9] = lines[9].replace(str(RUNS[8, 2]), "-nan(ind)")
    Path("runs.csv").write_text("\n".join(lines))


def test_tell_accounts_for_every_row(jaxuq):  # noqa: F811
    write_untidy_runs()
    Path("study.toml").write_text(STUDY.replace("12", "99"), encoding="utf-8")
    told = jaxuq("tell study.toml runs.csv")
    assert (told["told"], told["failed_lines"], lines_in(told["warnings"])) == (19, [10], [3])


@pytest.mark.extended
def test_analyze_accounts_for_every_row(jaxuq):  # noqa: F811
    write_untidy_runs()
    found = jaxuq("analyze runs.csv")
    assert (found["runs"], found["failed_lines"], lines_in(found["warnings"])) == (18, [10], [3])
    assert list(found["columns"]["inputs"]) == ["a", "b"]


WORKBOOK = by_openpyxl([NAMES, *RUNS.tolist()])
SHEET = "xl/worksheets/sheet1.xml"


def without(workbook, part):
    content = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as source, zipfile.ZipFile(content, "w") as copy:
        for name in set(source.namelist()) - {part}:
            copy.writestr(name, source.read(name))
    return content.getvalue()


def test_a_workbook_with_any_byte_damaged_is_refused_or_read_right(tmp_path):
    messages = set()
    for place in range(4, len(WORKBOOK), 97):
        damaged = bytearray(WORKBOOK)
        damaged[place] ^= 0x5A
        for content in (bytes(damaged), WORKBOOK[:place]):
            try:
                np.testing.assert_array_equal(read(tmp_path, content, NAMES), RUNS)
            except ValueError as error:
                messages.add(str(error).partition("runs.csv: ")[2].partition(" (")[0])
    assert messages == {"it is not a whole .xlsx workbook"}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"</sheetData>", b""),
        (b'<c r="B3" t="n">', b'<c r="B3" t="s">'),
        (b'<c r="B3" t="n"><v>', b'<c r="B3" t="n"><v>x'),
        (b'<c r="B3"', b'<c r="3"'),
        (b'sheetId="1"', b'sheetId="one"'),
        (b'state="visible"', b'stat="visible"'),
    ],
)
def test_a_workbook_with_bad_xml_gets_a_message(tmp_path, old, new):
    with pytest.raises(ValueError, match=r"not a whole \.xlsx workbook"):
        read(tmp_path, edited(WORKBOOK, old, new), NAMES)


def test_another_sheet_is_not_read_in_place_of_one_that_is_lost(tmp_path):
    book, content = openpyxl.load_workbook(io.BytesIO(WORKBOOK)), io.BytesIO()
    book.copy_worksheet(book.active)
    book.save(content)
    with pytest.raises(ValueError, match="its sheet 'Sheet' is missing"):
        read(tmp_path, without(content.getvalue(), SHEET), NAMES)


@pytest.mark.parametrize(
    "content",
    [b"", b"%PDF-1.7\n\xe2\xe3", bytes(4) + WORKBOOK[4:], without(WORKBOOK, "xl/workbook.xml")],
    ids=["empty", "pdf", "zeroed start", "another zip"],
)
def test_a_file_that_is_only_named_like_a_workbook(jaxuq, content):  # noqa: F811
    Path("runs.xlsx").write_bytes(content)
    assert re.search("not a (whole .xlsx )?workbook", jaxuq("analyze runs.xlsx", code=2)["error"])
