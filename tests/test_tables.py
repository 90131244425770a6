import csv
import io
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter

from jaxuq.files import tables
from jaxuq.files.numbers import read_number
from jaxuq.files.tables import Table, as_csv

NAMES = ["Länge", "wall t", "y"]
VALUES = np.array([[1500.25, 0.004, -2.5], [980, 0.0055, 1e-120], [1200, 0.006, np.nan]])
CLEAN = "Länge,wall t,y\n1500.25,0.004,-2.5\n980,0.0055,1e-120\n1200,0.006,\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, names=NAMES, **options):
    path = tmp_path / "runs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = Table(path, names, **options)
    return table.read(names or table.columns, 2, 100).values


SAVED = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "dos": CLEAN.replace("\n", "\r\n").encode("cp850") + b"\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "german": "sep=;\n" + GERMAN,
    "german with exponents": GERMAN.replace("980", "9.8e2").replace("y\n", "y\n;-;-\n"),
    "full width": CLEAN.replace("0.004", "０．００４"),
    "thousands": GERMAN.replace("1500", "1.500").replace("1200", "1.200"),
    "quoted commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "title": "Runs of 3 May, by hand\n\n,,\n" + CLEAN.replace("\n", ",,\n\n"),
    "units and comments": CLEAN.replace("y\n", "y\nmm,m,1/s\n# a note, at last\n"),
    "spaces and case": CLEAN.replace(",", " , ").upper().replace("WALL T", "Wall_t"),
    "joined files": CLEAN.replace("980", "Länge,wall t,y\n980"),
    "fortran": "# Länge wall_t  y\n 1.50025D+03\t4.d-3  -2.5\n980. .0055 1.0-120\n1200 6E-3 ***\n",
    "excel's own": CLEAN.replace("-2.5", "\u22122.5").replace("0.006,", "'0.006,#DIV/0!"),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_files_values(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, SAVED[form]), VALUES)
    np.testing.assert_array_equal(read(tmp_path, SAVED[form], names=()), VALUES)


def test_columns_are_matched_in_any_order_and_by_case_where_that_matters(tmp_path):
    found = read(tmp_path, ",note,e,E,y\n0,first; ok,1,2,3\n", ["E", "e", "Y"])
    np.testing.assert_array_equal(found, [[2, 1, 3]])
    with pytest.raises(ValueError, match="column of their own"):
        read(tmp_path, "E,y\n1,2\n", ["E", "e", "y"])


def test_a_workbook_with_a_cover_sheet_and_numbers_as_text(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Cover"])
    sheet = book.create_sheet()
    for row in [["Title"], [], NAMES, ["1500.25", 0.004, -2.5], VALUES[1].tolist(), [1200, 0.006]]:
        sheet.append([None, *row])
    book.save(content)
    np.testing.assert_array_equal(read(tmp_path, content.getvalue()), VALUES)
    with pytest.raises(ValueError, match="not a whole"):
        read(tmp_path, content.getvalue()[:900])


def by_openpyxl(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def by_xlsxwriter(rows, value=0):
    """`value` is stored as the result of each formula; 0 is the library's default."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        sheet = book.add_worksheet()
        for (i, k), cell in np.ndenumerate(np.array(rows, object)):
            is_formula = str(cell).startswith("=")
            sheet.write(i, k, cell, *([None, value] if is_formula else []))
    return content.getvalue()


def edited(workbook, old, new):
    content = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as source, zipfile.ZipFile(content, "w") as copy:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(old, new))
    return content.getvalue()


FORMULAS = [["a", "b", "y"], [1, 2, 3], [4, 5, "=A3*B3"]]


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter])
def test_a_formula_that_was_never_calculated_is_refused_where_it_is_read(tmp_path, write):
    with pytest.raises(ValueError, match="line 3 has a formula for 'y' that was never calculated"):
        read(tmp_path, write(FORMULAS), ["a", "b", "y"])
    with pytest.raises(ValueError, match="line 2 has a formula for 'a'"):
        read(tmp_path, write([["a", "b"], ["=1", "=2"]]), names=())
    assert read(tmp_path, write(FORMULAS), ["a", "b"]).tolist() == [[1, 2], [4, 5]]


def test_a_calculated_formula_is_read_also_when_it_gave_zero_or_nothing(tmp_path):
    zero = edited(by_xlsxwriter(FORMULAS), b' fullCalcOnLoad="1"', b"")
    nothing = edited(
        edited(zero, b'<c r="C3">', b'<c r="C3" t="str">'), b"<v>0</v></c></r", b"<v/></c></r"
    )
    found = [read(tmp_path, own, ())[1, 2] for own in (by_xlsxwriter(FORMULAS, 20), zero, nothing)]
    np.testing.assert_array_equal(found, [20, 0, np.nan])


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_when_it_is_named(tmp_path, state):
    book = openpyxl.Workbook()
    for name, rows in {"old": [["a", "b", "c"], [1, 2, 0]], "new": [["a", "b"], [3, 4]]}.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book["old"].sheet_state = state
    content = io.BytesIO()
    book.save(content)
    content = content.getvalue()
    assert read(tmp_path, content, ["a", "b"]).tolist() == [[3, 4]]
    assert read(tmp_path, content, ()).tolist() == [[3, 4]]
    assert read(tmp_path, content, ["a", "b"], sheet="old").tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"no column for \['c'\].*Hidden sheets"):
        read(tmp_path, content, ["a", "b", "c"])
    with pytest.raises(ValueError, match="no sheet 'older'"):
        read(tmp_path, content, sheet="older")


BARE = CLEAN.partition("\n")[2]
WITHOUT_HEADER = {
    "commas": BARE,
    "commas and spaces": BARE.replace(",", ", "),
    "spaces": BARE.replace(",", "   "),
    "german": BARE.replace(",", ";").replace(".", ","),
    "german with spaces": BARE.replace(",", " ").replace(".", ","),
    "title": "Runs of the plate\n\n" + BARE,
    "comment": "# Runs of the plate, by hand\n" + BARE.replace(",", " "),
    "counts": "3 3\n" + BARE.replace(",", " "),
    "pandas' numbers for names": "0,1,2\n" + BARE,
    "a number among the names": "a,b,2020\n" + BARE,
    "workbook": by_openpyxl([["Title"], *VALUES[:2].tolist(), [1200, 0.006]]),
}


@pytest.mark.parametrize("form", WITHOUT_HEADER)
def test_a_table_without_a_header_of_words_keeps_every_row(tmp_path, form):
    found = read(tmp_path, WITHOUT_HEADER[form], names=(), may_lack_header=True)
    np.testing.assert_array_equal(found, VALUES)


def test_a_header_that_does_not_fit_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(ValueError, match="line 2 has 5 cells"):
        read(tmp_path, "a,b,y\n1,5,2,5,3\n", names=(), may_lack_header=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b;y\n1,234;2;3\n", r"line 2 has '1,234', which could be 1234 or 1\.234"),
        ("a;b;y\n1.234;2;3\n", "--decimal"),
        ("a;b;y\n0,5;0.5;1.234\n", "line 2 has '1.234', which could be"),
        ("a,b,y\n1,5,2,5,3\n", "line 2 has 5 cells"),
        ("a,b,y\n1,2,3\n1,2 mm,3\n", "line 3 has '2 mm' for 'b'"),
        ("a,b,y\n1,2,3\n1,,3\n", "line 3 has no value for 'b'"),
        ("a,b,y\n1,2,3\n1,2,1_0\n", "line 3 has '1_0'"),
        ("a b y z\n1 2 3 4\n1 2 4\n", "line 3 has 3 of 4 cells"),
        ("a,c,y\n1,2,3\n", r"no column for \['b'\]"),
        ("a,b,b,y\n1,2,3,4\n", "several columns for 'b'"),
        ("a,b,y\n", "no rows"),
        ("", "header"),
        (bytes(range(256)) * 9, "header|no column"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
        ("a,b,y\n" + "1,2,3\n" * 101, "limit of 100"),
    ],
    ids=range(15),
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"runs.csv: .*({cause})"):
        read(tmp_path, content, ["a", "b", "y"])


def test_a_given_decimal_mark_settles_it_and_holds_across_blocks(tmp_path, monkeypatch):
    assert read(tmp_path, "a;b\n1,234;2\n", ["a", "b"], decimal=",")[0, 0] == 1.234
    monkeypatch.setattr(tables, "_BLOCK", 1)
    assert read(tmp_path, "a\tb\n0,5\t1\n1.234\t1\n", ["a", "b"])[1, 0] == 1234
    with pytest.raises(ValueError, match="line 3"):
        read(tmp_path, "a\tb\n0.5\t1\n0,5\t1,234\n", ["a", "b"])


def test_random_numbers_survive_every_spelling():
    rng = np.random.default_rng(0)
    for value in (rng.normal(size=200) * 10.0 ** rng.integers(-200, 200, 200)).tolist():
        assert read_number(repr(value)) == read_number(f"{value:.16E}".replace("E", "D")) == value
        assert read_number(repr(value).replace(".", ","), ",") == value


def test_names_never_become_formulas_and_still_read_back(tmp_path):
    names = ["=cmd|' /c calc'!A0", "+a", "-b", "@c", "'d", "#e", 'f,"g"']
    text = as_csv(names, [range(7)])
    assert all(cell[0] not in "=+-@" for cell in next(csv.reader(io.StringIO(text))))
    np.testing.assert_array_equal(read(tmp_path, text, names), [range(7)])


def test_a_label_is_found_however_its_accents_and_spaces_are_encoded(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("material,y\nbe\u0301ton,1\nMild\u00a0steel,2\n", encoding="utf-8")
    names = ["material", "y"]
    block = Table(path, names).read(names, 1, 100, [["mild steel", "béton"]])
    assert block.values.tolist() == [[1, 1], [0, 2]]
