"""What only a workbook can hold."""

import datetime
import zipfile

import numpy as np
import pytest

from bayesboot._io.table import load, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = [["x", "y"], [1, 1.234], [2, 987]]


def patch(path, old, new):
    """Change the XML of the first sheet, to get what other programs write."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
    assert old in parts[sheet]
    parts[sheet] = parts[sheet].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def test_stored_numbers_ignore_the_decimal_mark(save):
    path = save([*ROWS, [3, "0,5"]])
    assert read_table(path)["y"].tolist() == [1.234, 987, 0.5]
    assert read_table(path, decimal=",")["y"].tolist() == [1.234, 987, 0.5]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("<LOD", "'<LOD'.*--na-values"),
        ("1,234", "'1,234'.*--decimal"),
        ("#DIV/0!", "'#DIV/0!'"),
        (datetime.date(2024, 5, 1), "'2024-05-01'"),
        (True, "'TRUE'"),
        ("=A4*2", r"'=A4\*2', a formula with no saved result"),
    ],
)
def test_the_cell_is_named(save, value, message):
    table = load(save([*ROWS, [3, value]]))
    assert table.select(["x"], []).index.tolist() == [2, 3, 4]
    with pytest.raises(
        ValueError, match=rf"cell B4 of sheet 'Sheet' \(column 'y'\) holds {message}"
    ):
        table.select(["y"], [])


def test_saved_results_of_formulas(save):
    def last(old, new):
        return read_table(patch(save([*ROWS, [3, "=A4*2"]]), old, new))["y"][2]

    assert last(b"<v/>", b"<v>6</v>") == 6
    with pytest.warns(UserWarning, match="formula with no saved result"):
        assert last(b"<v/>", b"<v>0</v>") == "=A4*2"
    assert np.isnan(last(b'<c r="B4">', b'<c r="B4" t="str">'))


def test_a_wrong_declared_size_cuts_nothing(save):
    assert read_table(patch(save(ROWS), b'ref="A1:B3"', b'ref="A1:A2"')).shape == (2, 2)


def test_a_damaged_sheet(save):
    with pytest.raises(ValueError, match="damaged workbook"):
        read_table(patch(save(ROWS), b"</sheetData>", b""))


def test_notes_and_empty_sheets_are_passed_over(save):
    def add(book):
        book.create_sheet("About", 0).append(["Measured by JS"])
        book.create_sheet("Empty")

    assert list(read_table(save(ROWS, edit=add))) == ["x", "y"]


def test_several_sheets(save):
    def add(book):
        sheet = book.create_sheet("Plate 2")
        for row in [["a"], [1], [2]]:
            sheet.append(row)

    path = save(ROWS, edit=add)
    with pytest.raises(ValueError, match=r"\('Sheet', 'Plate 2'\).*\(--sheet Sheet\)"):
        read_table(path)
    for sheet in ("Plate 2", "plate 2", 2, "2"):
        assert list(read_table(path, sheet=sheet)) == ["a"]
    with pytest.raises(ValueError, match="no sheet 0"):
        read_table(path, sheet=0)
