"""Files as instruments write them."""

import datetime
import warnings
import zipfile

import pytest

from bayesboot._io.table import load, read_table
from tests.shared import if_present, reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PREAMBLE = (
    "Spectrum file\nIntegration time: 20 ms\nUser: JS\0\0\0\nPixels: 3\n>>>Begin the data<<<\n"
)
ROWS = [[400.5, 0.25], [401.5, 0.5], [402.5, 0.75]]


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_table(path, **options), {warning.message.code for warning in caught}


EXPORTS = [
    ("gcplyr_Rep1.csv", None, (97, 98), {"Time": "0:14:16", "A1": 0.086}),
    ("nist_Misra1a.dat", None, (14, 2), {"y": 10.07, "x": 77.6}),
    ("nist_Misra1a.dat", 60, (14, 2), {"y": 10.07, "x": 77.6}),
    ("qurve_wide_replicates.txt", None, (85, 25), {"Time": 0, "pSEVA634-GFP": 0.139}),
    ("spec_CRAIC_export.txt", 0, (3761, 2), {"column_1": 280.11}),
    ("spec_OO_comma.txt", 0, (2048, 2), {"column_2": 401.471}),
    ("spec_OOusb4000.txt", 0, (3648, 2), {"column_1": 178.65}),
    ("spec_avantes_export.ttt", None, (401, 2), {"Wave": 300}),
    ("spec_jazspec.jaz", None, (2048, 5), {"W": 190.8535}),
    ("tecan_magellan_ELISA.xlsx", None, (384, 3), {"Well positions": "A1", "Label1": 0.0557}),
]


@pytest.mark.parametrize(("name", "header_row", "shape", "first"), if_present(EXPORTS))
def test_real_exports(name, header_row, shape, first):
    frame, _ = read(reference(f"exports/{name}"), header_row=header_row)
    assert (frame.shape, frame.iloc[0][list(first)].to_dict()) == (shape, first)


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "    "])
def test_numbers_between_a_preamble_and_a_closing_line(save, delimiter):
    body = "".join(f"{x}{delimiter}{y}\n" for x, y in ROWS * 3)
    path = save(PREAMBLE + body + ">>>End of the data<<<\n\0\0")
    with pytest.raises(ValueError, match=r"above line 6.*header_row=0"):
        read_table(path)
    frame, codes = read(path, header_row=0)
    assert (frame.to_numpy().tolist(), codes) == (ROWS * 3, {"note_left_out"})


@pytest.mark.parametrize("first", ["1,", "NA,NA", "<LOD,2", ",2", "n.d.,2"])
def test_no_first_row_is_lost_quietly_without_a_header(save, first):
    frame, codes = read(save(f"{first}\n3,4\n5,6\n7,8"), header_row=0)
    assert len(frame) == 4 or codes == {"row_above_header"}


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("t,a,a\n,1,2\n,0,0.5", ["t", "a", "a_2"]),
        ("t,a,a\ndose,0,0.5", ["t", "a", "a_2"]),
        ("t,a,b\n,0s,0s\n,25 °C,26 °C\n,485 nm,560 nm", ["t", "a", "b"]),
        ("t,a,b\n,0,0.5\n", ["t", "a", "b"]),
        (",wild type,mutant\nt,a,b", ["t", "a", "b"]),
    ],
)
def test_a_header_of_several_rows(save, header, names):
    frame, codes = read(save(header + "\n1,2,3" * 6))
    assert (list(frame), frame.to_numpy().tolist()) == (names, [[1, 2, 3]] * 6)
    assert "header_left_out" in codes


@pytest.mark.parametrize(
    "times",
    [
        ["0:30:00", "1:00:01.5", "25:00:00"],
        [datetime.time(0, 30), datetime.time(1, 0, 1, 500_000), datetime.timedelta(hours=25)],
        [datetime.time(0, 30), "01:00:01,5", datetime.datetime(1900, 1, 1, 1)],
    ],
)
def test_clock_times_become_seconds(save, times):
    notes = []
    table = load(save([["t", "y"], *([time, 1] for time in times)]))
    assert table.select(["t"], [], notes.append)["t"].tolist() == [1800, 3601.5, 90_000]
    assert "seconds" in notes[0]


def test_hours_or_minutes_are_not_guessed(save):
    with pytest.raises(ValueError, match=r"line 2, .*'0:30'.*h:mm:ss"):
        load(save("t,y\n0:30,1\n1:00,2")).select(["t"])


def test_an_ods_file(tmp_path):
    def row(*values):
        kinds = ["string" if isinstance(value, str) else "float" for value in values]
        cells = (
            f'<table:table-cell office:value-type="{kind}" '
            + (f'office:value="{value}"' if kind == "float" else "")
            + f"><text:p>{value}</text:p></table:table-cell>"
            for kind, value in zip(kinds, values, strict=True)
        )
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    rows = row("Assay") + row("x", "y") + row(1, 1.234) + row(2, 987)
    with zipfile.ZipFile(path := tmp_path / "table.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Run">{rows}</table:table>')
    assert read_table(path, sheet="run").to_dict("list") == {"x": [1, 2], "y": [1.234, 987]}
