"""Headers, short rows, other formats and wrong arguments."""

import numpy as np
import pytest

from bayesboot._io.table import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("text", "columns", "rows"),
    [
        ("time,1,2,3\n0,5,6,7\n1,8,9,9", ["time", "1", "2", "3"], 2),
        ("#,# of cells\n1,5\n2,6", ["#", "# of cells"], 2),
        ("x,,y\n1,2,3\n4,5,6", ["x", "column_2", "y"], 2),
        (",y\n0,5\n1,6", ["column_1", "y"], 2),
        ("reaction rate\n1\n2", ["reaction rate"], 2),
        ("Title\na,b\nu,v\nw,z", ["a", "b"], 2),
        ("x,y\n<LOD,<LOD\n1,2\n<LOD,<LOD", ["x", "y"], 3),
        ("x,y\n1,\n2,\n3,4", ["x", "y"], 3),
        ("x,y\n1,2", ["x", "y"], 1),
        ("t,V\ns,mV\n1,2\n3,4", ["t", "V"], 2),
        ("c, mM;v, 1/s\n0,5;1,5\n1,5;2,5", ["c, mM", "v, 1/s"], 2),
        ("Operator,JS\n\nx,y\n1,2\n3,4", ["x", "y"], 2),
        ("x,y\n1,2\n\nBlock B,\n3,4", ["x", "y"], 3),
        ("when,y\n3 May 2024 10 am,1\n4 May 2024 11 am,2", ["when", "y"], 2),
        ('x,note\n1,"two,\nlines"\n2,5" plate', ["x", "note"], 2),
        ("g,x,y\na,1,2\nb,3,4\nc,lost,lost", ["g", "x", "y"], 3),
        ("Time (s)   Abs at 340\n1  2\n2  3", ["Time (s)", "Abs at 340"], 2),
        ("g,y\nlow,1\nmin,3\nmax,4", ["g", "y"], 3),
        ("g,y\na,lost\na,3\nc,4", ["g", "y"], 3),
    ],
)
def test_shapes(save, text, columns, rows):
    frame = read_table(save(text))
    assert (list(frame), len(frame)) == (columns, rows)


def test_no_header(save):
    assert read_table(save("1 2\n3 4"), header_row=0).to_dict("list") == {
        "column_1": [1, 3],
        "column_2": [2, 4],
    }


def test_two_possible_headers(save):
    path = save("Assay, second run\nx,y\n1,2\n3,4")
    with pytest.raises(ValueError, match=r"header_row=1 .* or header_row=2 \(--header-row 2\)"):
        read_table(path)
    assert list(read_table(path, header_row=2)) == ["x", "y"]


def test_one_of_two_tables(save):
    path = save("x,y\n1,2\n3,4\n\nSecond\na,b\n5,6")
    assert read_table(path, header_row=6).to_dict("list") == {"a": [5], "b": [6]}
    with pytest.warns(UserWarning, match="starts another table"):
        assert read_table(path, header_row=1).to_dict("list") == {"x": [1, 3], "y": [2, 4]}


def test_repeated_names(save):
    with pytest.warns(UserWarning, match="columns 2 and 3 share the header 'y'"):
        assert list(read_table(save("x,y,y,y_2\n1,2,3,4"))) == ["x", "y", "y_3", "y_2"]


def test_a_mean_among_the_rows(save):
    with pytest.warns(UserWarning, match="line 4, 'Mean,2', looks like a summary"):
        assert len(read_table(save("g,y\na,1\na,3\nMean,2\nb,5"))) == 4


@pytest.mark.parametrize(
    "text",
    [
        "g,y\na,1\na,3\na Average,2\nb,5",
        "g,y\na,1\na,3\na Total,4\nb,5",
        "g,y\na,1\na,3\nMean (n=2),2\nb,5",
        ",x,y\n,1,1\n,3,3\nMean,2,2\n,5,5",
    ],
)
def test_a_subtotal_among_the_rows(save, text):
    with pytest.warns(UserWarning, match=r"line 4, .* looks like a summary"):
        assert len(read_table(save(text))) == 4


def test_several_summary_rows(save):
    path = save("g,y\na,1\nb,3\nMean,2\nStd. Deviation,1.4\n%CV,70\nMax,3\nN,2")
    with pytest.warns(UserWarning, match="line 4, 'Mean,2', was taken for a summary.* 4 more"):
        assert read_table(path)["y"].tolist() == [1, 3]


@pytest.mark.parametrize("last", ["Vmax,212,7", ",2.5,3.5"])
def test_results_below_the_table(save, last):
    with pytest.warns(UserWarning, match=r"line 7, .* stands apart"):
        assert len(read_table(save(f"g,x,y\na,1,2\na,2,3\nb,3,4\nb,4,5\n\n{last}"))) == 5


@pytest.mark.parametrize("end", ["\t", ""])
def test_staggered_columns_under_a_blank_corner(save, end):
    frame = read_table(save(f"\ta\tb\n1\t2{end}\n2\t\t4\n3\t5{end}"))
    np.testing.assert_array_equal(frame, [[1, 2, np.nan], [2, np.nan, 4], [3, 5, np.nan]])


def test_a_line_in_one_cell_that_could_be_a_number(save):
    path = save([["x,y"], ["1,76"], ["2,97"]])
    with pytest.raises(ValueError, match=r"cell A2 .*\(--decimal ,\).*\(--delimiter ,\)"):
        read_table(path)
    assert read_table(path, delimiter=",").to_dict("list") == {"x": [1, 2], "y": [76, 97]}
    assert read_table(path, decimal=",").to_dict("list") == {"x,y": [1.76, 2.97]}


@pytest.mark.parametrize("mark", ["", '"'])
def test_decimal_commas_between_spaces_and_labels(save, mark):
    rows = [("g", "x", "y"), ("a", "0,02", "76"), ("b", "0,06", "97")]
    text = "\n".join(" ".join(mark + cell + mark for cell in row) for row in rows)
    assert read_table(save(text)).to_numpy().tolist() == [["a", 0.02, 76], ["b", 0.06, 97]]


def test_a_short_row(save):
    with pytest.warns(UserWarning, match="line 3, '3', has 1 of 2 cells"):
        np.testing.assert_array_equal(read_table(save("x,y\n1,2\n3\n5,6"))["y"], [2, np.nan, 6])


@pytest.mark.parametrize(("delimiter", "char"), [(":", ":"), ("tab", "\t"), ("whitespace", "  ")])
def test_a_given_delimiter(save, delimiter, char):
    assert read_table(save(f"x{char}y\n1{char}2"), delimiter=delimiter).shape == (1, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"x,y\n", "no data below line 1"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "damaged workbook, has a password"),
        (b"PK\x03\x04cut", "damaged workbook"),
        (bytes(range(256)), "binary"),
        (b"<html><table>", "HTML"),
        ("x,y\n1,2".encode("utf-16")[:-1], "line 2 of the file is not valid 'utf-16'"),
        (b"x,y\n1," + b"a" * 200_000, "too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_hold_no_table(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("sheet", 1.0, TypeError),
        ("sheet", "Data", ValueError),
        ("header_row", "1", TypeError),
        ("header_row", True, TypeError),
        ("header_row", -1, ValueError),
        ("header_row", 9, ValueError),
        ("delimiter", ";;", ValueError),
        ("decimal", ";", ValueError),
        ("encoding", "klingon", ValueError),
        ("encoding", "hex", ValueError),
        ("na_values", {"y": "a"}, TypeError),
    ],
)
def test_wrong_options(save, name, value, error):
    with pytest.raises(error, match=rf"{name}=.*\(--{name.replace('_', '-')}"):
        read_table(save("x,y\n1,2"), **{name: value})


def test_wrong_paths(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(OSError):
            read_table(path)
    with pytest.raises(TypeError, match="path must be"):
        read_table(3)
