import pytest

import bayesboot as bb

ROWS = "1,2\n3,4\n5,6\n7,8\n"


@pytest.mark.parametrize(
    ("code", "content", "options"),
    [
        ("row_above_header", "9,9\nx,y,z\n1,2,3\n4,5,6\n", {}),
        ("row_commented_out", "x,y\n#9,9\n" + ROWS, {}),
        ("units_left_out", "x,y\nfurlong,stone\n" + ROWS, {"header_row": 1}),
        ("note_left_out", "x,y\n" + ROWS + "checked\n", {}),
        ("summary_left_out", "x,y\n" + ROWS + "Mean,5\n", {}),
        ("table_left_out", "x,y\n" + ROWS + "\nu,v\n" + ROWS, {"header_row": 1}),
        ("header_left_out", ",wild type,,mutant\nt,a,b,c\n1,2,3,4\n5,6,7,8", {}),
        ("header_as_data", "t,a,b\n,0,10\n1,2,3\n4,5,6", {}),
        ("unsaved_formula", [["x", "y"], [1, 2], [3, "=A3*2"]], {}),
        ("summary_as_data", "g,y\na,1\nMean,1\nb,2\nb,3\n", {}),
        ("detached_rows", "x,y\n" + ROWS + "\n9,9\n", {}),
        ("short_row", "x,y\n9\n" + ROWS, {}),
        ("blocks_joined", "x,y\n" + ROWS + "\nx,y\n" + ROWS, {}),
        ("row_names_assumed", "x;y\n1;5;6\n2;7;8\n3;9;9\n", {}),
        ("repeated_column_name", "y,y\n" + ROWS, {}),
        ("encoding_assumed", ("x,é\n" + ROWS).encode("cp1252"), {}),
    ],
)
def test_each_doubt_has_its_code_and_points_at_the_caller(save, code, content, options):
    with pytest.warns(bb.BootstrapWarning) as caught:
        bb.read_table(save(content), **options)
    assert [(w.message.code, w.filename) for w in caught] == [(code, __file__)]
