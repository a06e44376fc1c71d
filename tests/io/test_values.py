"""Numbers, labels and missing values."""

import re

import numpy as np
import pandas as pd
import pytest

from bayesboot._io.table import load, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;y\n0,5;1,234\n1;2", [1.234, 2]),
        ("x;y\n1;1,234\n2;0,5", [1.234, 0.5]),
        ("x;y\n0,5;1.234\n1;987", [1234, 987]),
        ("x;y\n1;1.234,5\n2;1.234", [1234.5, 1234]),
        ('x,y\n0.5,"1,234"\n1,987', [1234, 987]),
        ('x,y\n1,"1,234,567"\n2,"1,234"', [1234567, 1234]),
        ("x,y\n1,1.234\n2,987", [1.234, 987]),
        ("x\ty\n1\t1.234\n2\t2", [1.234, 2]),
        ("x;y\n1;1\xa0234,5\n2;12\u202f000", [1234.5, 12000]),
        ("x;y\n1;1'234.5\n2;−2", [1234.5, -2]),
        ("x;y\n1;1,5E-3\n2;+2d+2", [0.0015, 200]),
        ("y\n0,5\n1,5", [0.5, 1.5]),
        (
            "x,y\n1,0.30000000000000004\n2,2.2250738585072011e-308",
            [0.1 + 0.2, 2.225073858507201e-308],
        ),
    ],
)
def test_numbers(save, text, expected):
    assert read_table(save(text))["y"].tolist() == expected


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ("x;y\n1;1,234\n2;5", 1.234, 1234),
        ("x;y\n1;1.234\n2;5", 1234, 1.234),
        ("x\ty\n1\t1,234\n2\t5", 1.234, 1234),
        ("x\ty\n1\t1.234\n2\t987", 1234, 1.234),
        ("x\ty\n1\t1.234\n2\t-987", 1234, 1.234),
        ('x,y\n1,"1,234"\n2,5', 1.234, 1234),
        ("day;y\n21.12;1,234\n22.12;5", 1.234, 1234),
        ('wells,y\n"1,2",1.234\n"3,4",5', 1234, 1.234),
    ],
)
def test_an_ambiguous_mark_is_settled_by_the_option(save, text, comma, point):
    path = save(text)
    with pytest.raises(ValueError, match=r"line 2, column 'y' holds '1.234'.*\(--decimal ,\)"):
        read_table(path)
    assert read_table(path, decimal=",")["y"][0] == comma
    assert read_table(path, decimal=".")["y"][0] == point


def test_a_slip_of_the_mark_is_not_taken_for_thousands(save):
    with pytest.raises(ValueError, match="line 3, column 'y' holds '1,234'"):
        read_table(save("x\ty\n1\t0.871\n2\t1,234\n3\t1.402"))


def test_a_wrong_decimal_option_is_refused(save):
    path = save("x,y\n1,0.5\n2,1.234")
    with pytest.raises(ValueError, match=r"'0\.5', which is not a number under decimal=','"):
        read_table(path, decimal=",")
    with pytest.raises(ValueError, match=r"'0\.5', which is not a number under decimal=','"):
        load(path, decimal=",").select(["y"], [])


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "#N/A", "null", "None", "-", "—", "."])
def test_missing_numbers(save, cell):
    frame = read_table(save(f"x,y\n{cell},1\n2,{cell}\n3,4"))
    np.testing.assert_array_equal(frame, [[np.nan, 1], [2, np.nan], [3, 4]])


def test_spreadsheet_errors_in_other_languages_are_no_comments(save):
    frame = read_table(save("x;y\n1;2\n#N/D;3\n#¡DIV/0!;#¡DIV/0!\n4;5\n6;7"))
    assert frame["y"].tolist() == ["2", "3", "#¡DIV/0!", "5", "7"]


def test_a_row_of_missing_values_is_kept(save):
    assert len(read_table(save("x,y\nNA,NA\n1,2\nNA,NA"))) == 3


def test_na_values(save):
    path = save("x;y\n1;<LOD\n2;-999,0\n3;0,5")
    frame = read_table(path, na_values=["<LOD", -999])
    np.testing.assert_array_equal(frame["y"], [np.nan, np.nan, 0.5])
    np.testing.assert_array_equal(read_table(path, na_values="<LOD")["y"], [np.nan, -999, 0.5])


def test_only_the_offending_cell_fails_float(save):
    column = read_table(save("x;y\n1;−0,5\n2;<0,1\n3;1 234,5\n4;-"))["y"]
    assert column[:3].tolist() == ["-0.5", "<0,1", "1234.5"]
    assert pd.isna(column[3])


@pytest.mark.parametrize(
    "labels",
    [
        ["01", "1", "007"],
        ["none", "-", "null"],
        ["Na", "K", "None"],
        ["1D2", "1D3", "2D1"],
        ["#1", "#2", "#A3"],
        ["TRUE", "FALSE", "TRUE"],
        ["total", "bound", "total"],
        ["dose 10", "dose 20", "dose 100 000"],
        ["12345678901234567890", "12345678901234567891", "1"],
    ],
)
@pytest.mark.parametrize("delimiter", ",\t")
def test_labels_stay_text(save, labels, delimiter):
    rows = ["g,y", *(f"{label},{y}" for y, label in enumerate(labels))]
    assert read_table(save("\n".join(rows).replace(",", delimiter)))["g"].tolist() == labels


def test_select(save):
    table = load(save('Assay\n\ng;y;bad\n1,10;1;<1\n\n1,1;;"a\nb"\nNA;3;1,234\n'))
    assert table.columns == ["g", "y", "bad"]
    frame = table.select(["y"], ["g"])
    assert (frame.index.name, frame.index.tolist()) == ("line", [4, 6, 8])
    assert frame["y"].dtype == np.float64
    assert frame["g"].fillna("absent").tolist() == ["1,10", "1,1", "absent"]
    with pytest.raises(ValueError, match="no column 'z'; its columns are 'g', 'y', 'bad'"):
        table.select(["z"], [])


def test_an_assumed_code_page_is_pointed_out(save):
    path = save("g,c (µM)\nконтроль,1\nопыт,2".encode("cp1251"))
    with pytest.warns(UserWarning, match=re.escape("(--encoding cp1250)")):
        read_table(path)
    assert load(path).select(["c (µM)"], []).shape == (2, 1)
    assert read_table(path, encoding="cp1251")["g"].tolist() == ["контроль", "опыт"]


def test_utf8_with_a_stray_byte(save):
    path = save("x,y,unit\n1,−1,a\n2,−2,".encode() + b"\xb5M")
    assert read_table(path)["y"].tolist() == [-1, -2]
