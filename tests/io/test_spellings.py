"""Each ordinary spelling of the Puromycin file gives the clean file's numbers, or says why not."""

import re

import pandas as pd
import pytest

from bayesboot import load_example
from bayesboot._io.table import load, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def clean():
    data = load_example("puromycin")
    return data.assign(treated=(data.state == "treated").astype(int))


@pytest.fixture(scope="module")
def text(clean):
    return clean.to_csv(index=False, lineterminator="\n")


def lines(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def insert(text, index, line):
    parts = text.splitlines()
    return "\n".join([*parts[:index], line, *parts[index:]]) + "\n"


def german(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def quoted(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


def numbered(text, delimiter, corner, mark='"'):
    header, *rows = re.sub(r"[a-z]+", rf"{mark}\g<0>{mark}", text).splitlines()
    rows = [f"{mark}{number}{mark},{row}" for number, row in enumerate(rows, 1)]
    return "\n".join([corner + header, *rows]).replace(",", delimiter)


def exponents(text, letter):
    return re.sub(r"\d\.\d+", lambda match: f"{float(match[0]):.4E}".replace("E", letter), text)


def cells(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def assert_same(path, clean, **options):
    frame = read_table(path, **options)
    frame.columns = [name.lower().removesuffix(" (ppm)") for name in frame]
    pd.testing.assert_frame_equal(frame[list(clean)], clean, check_exact=True)
    table = load(path, **options)
    names = dict(zip(frame, table.columns, strict=True))
    used = table.select([names["conc"], names["rate"]], [names["state"]])
    assert used.to_numpy().tolist() == clean[["conc", "rate", "state"]].to_numpy().tolist()


SPELLINGS = {
    "clean": lambda t: t,
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-8 mark before a quote": lambda t: quoted(t).encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda t: ("\ufeff" + t).encode("utf-16-be"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-le"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: ("Größe – 25 °C\n" + t).encode("cp1252"),
    "cp1251": lambda t: ("Пуромицин\n" + german(t)).encode("cp1251"),
    "cp932": lambda t: ("酵素反応\n" + t).encode("cp932"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "doubled cr": lambda t: t.replace("\n", "\r\r\n"),
    "no last newline": str.rstrip,
    "dos end mark": lambda t: t + "\x1a",
    "tabs": lambda t: t.replace(",", "\t"),
    "pipes": lambda t: t.replace(",", "|"),
    "semicolons": lambda t: t.replace(",", ";"),
    "spaces": lambda t: t.replace(",", " "),
    "aligned": lambda t: lines(t, lambda s: "".join(f"{c:>12}" for c in s.split(","))),
    "tabs and spaces": lambda t: t.replace(",t", " t").replace(",", "\t"),
    "aligned with tabs": lambda t: t.replace(",t", "\t\tt").replace(",", "\t"),
    "semicolons, decimal commas": german,
    "tabs, decimal commas": lambda t: german(t, "\t"),
    "spaces, decimal commas": lambda t: german(t, " "),
    "quoted decimal commas": lambda t: quoted(t).replace(".", ","),
    "sep line": lambda t: "sep=;\n" + german(t),
    "quoted": quoted,
    "padded": lambda t: t.replace(",", " , "),
    "padded quotes": lambda t: quoted(t).replace(",", " , "),
    "non-breaking padding": lambda t: t.replace(",", "\xa0,\u200b"),
    "cased header": lambda t: t.replace("conc,rate", " CONC , Rate"),
    "units in a spaced header": lambda t: t.replace(",", " ").replace("conc", "conc (ppm)"),
    "header of two lines": lambda t: t.replace("conc", '"conc\n(ppm)"'),
    "title": lambda t: "Puromycin assay\n" + t,
    "title with a comma": lambda t: "Puromycin, run 3\n\n" + t,
    "padded title": lambda t: "Puromycin;;;\n;;;\n" + german(t),
    "title over spaces": lambda t: "Puromycin assay of 3 May\n\n" + t.replace(",", " "),
    "settings": lambda t: "Operator,JS\nTemperature,25\nDate,2024-05-03\n\n" + t,
    "many settings": lambda t: "".join(f"Setting {i},{i}\n" for i in range(60)) + t,
    "many lines of prose": lambda t: "Read with the usual settings\n" * 60 + t,
    "comments": lambda t: "# assay, by JS\n" + insert(t, 5, "# new tips") + "# end\n",
    "commented header": lambda t: "# " + t,
    "commented spaced header": lambda t: "# assay\n# " + t.replace(",", " "),
    "blank rows": lambda t: "\n\n" + insert(t, 7, ",,,").replace("\n", "\n\n"),
    "blank columns": lambda t: lines(t, lambda s: ",," + s.replace(",", ",,", 1) + ",,"),
    "trailing delimiter": lambda t: t.replace("\n", ",\n"),
    "trailing delimiter below": lambda t: t.replace("\n", ",\n").replace(",\n", "\n", 1),
    "units": lambda t: insert(t, 1, "ppm,counts/min/min,,"),
    "units in brackets": lambda t: insert(t, 1, "[ppm],(per min),-,-"),
    "dashes for units": lambda t: insert(t, 1, "-,-,,-"),
    "footer": lambda t: t + "\nMeasured by JS\nSee the notebook, page 3\n",
    "footer under spaces": lambda t: t.replace(",", " ") + "\nMeasured by JS in the cold room\n",
    "repeated header": lambda t: insert(t, 13, "\ufeffconc,rate,state,treated"),
    "optional notes": lambda t: t.replace("\n", ",note\n", 2),
    "R write.csv": lambda t: numbered(t, ",", '"",'),
    "R write.csv2": lambda t: german(numbered(t, ",", '"",')),
    "R write.table": lambda t: numbered(t, " ", ""),
    "R write.table with tabs": lambda t: numbered(t, "\t", ""),
    "pandas index": lambda t: numbered(t, ",", ",", mark=""),
    "exponents": lambda t: exponents(t, "E"),
    "fortran exponents": lambda t: exponents(t, "D"),
    "typographic minus": lambda t: exponents(t, "e").replace("-", "−"),
    "dash as minus": lambda t: exponents(t, "e").replace("-", "–").encode("cp1252"),
    "each line quoted": lambda t: lines(t, lambda s: f'"{s}"'),
    "markdown": lambda t: insert(lines(t, lambda s: f"|{s}|").replace(",", "|"), 1, "|--:|:--|"),
    "underlined header": lambda t: insert(t, 1, "-----,----,-----,---").replace(",", " "),
    "ruled": lambda t: "=====\n" + insert(t, 1, "-" * 30) + "=====",
    "settings at the side": lambda t: (
        "Operator,JS,Lab,B\n\n" + t.replace("\n", ",,pH,7\n", 1).replace(",1\n", ",1,,,\n")
    ),
    "a gap before the last rows": lambda t: insert(t, 22, ""),
    "no leading zero": lambda t: t.replace("\n0.", "\n."),
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_text(kind, save, text, clean):
    assert_same(save(SPELLINGS[kind](text)), clean)


WARNED = {
    "line 25, 'Mean,126.8,,', was taken for a summary": lambda t: t + "Mean,126.8,,\n",
    "line 25, 'End of export', was taken for a note": lambda t: t + "End of export\n",
    "line 26, 'Temperature,25', was taken for a note": lambda t: t + "\nTemperature,25\n",
    "line 4, '#0.06,999,treated,1', is commented": lambda t: insert(t, 3, "#0.06,999,treated,1"),
    "line 2, 'dose,speed,,flag', was taken for units": lambda t: insert(t, 1, "dose,speed,,flag"),
    "line 3, 'dose,run 3,,flag', was taken for units": lambda t: insert(
        insert(t, 1, "ppm,1/min,-,-"), 2, "dose,run 3,,flag"
    ),
    "line 3, ',run 3,,', was taken for units": lambda t: insert(
        insert(t, 1, "ppm,1/min,-,-"), 2, ",run 3,,"
    ),
    "line 15 repeats the header": lambda t: insert(t, 13, "# Day 2\nconc,rate,state,treated"),
    "taken for row names": lambda t: numbered(t, " ", "", mark=""),
}


@pytest.mark.parametrize("warning", WARNED)
def test_text_with_a_warning(warning, save, text, clean):
    with pytest.warns(UserWarning, match=re.escape(warning)):
        assert_same(save(WARNED[warning](text)), clean)


REFUSED = {
    "line 2, '0,02,76,treated,1', has 5 cells.*decimal commas": lambda t: t.replace(".", ","),
    "line 2, '0,02,76,treated,1,', has 6": lambda t: t.replace(".", ",").replace("\n", ",\n"),
    "no header was found above line 1.*--header-row 0": lambda t: t.split("\n", 1)[1],
    "no header was found above line 2": lambda t: "Assay\n" + t.split("\n", 1)[1],
    "line 24, '1.1,16', has 2 of 4 cells.*cut short": lambda t: t[: t.rindex("0,untreated")],
    "line 3, .*opens a quote": lambda t: t.replace("47,", '47,"'),
    "line 2, .*opens a quote": lambda t: t.replace("76,", '76,"').replace("97,", '97,"'),
    "line 3, .* has 3 of 4 cells.*write NA": lambda t: t.replace("47", "").replace(",", " "),
    "line 14, .*quote any label": lambda t: t.replace(",", " ").replace("untr", "not tr"),
    "line 26, .*another table.*--header-row 26": lambda t: t + "\na,b,c,d\n1,2,x,3\n",
    "line 25, .*another table": lambda t: t + "rate,conc,state,treated\n76,0.02,treated,1\n",
    "line 3, column 'rate' holds '<LOD'.*--na-values '<LOD'": lambda t: t.replace("47", "<LOD"),
    "line 2, column 'rate' holds 'n.d.'": lambda t: t.replace("76", "n.d."),
    "line 2, column 'conc' holds 'low'": lambda t: t.replace("0.02,76", "low,high"),
    "line 24, column 'conc' holds 'lost'": lambda t: t.replace("1.1,160", "lost,160"),
    "line 3, column 'rate' holds '#DIV/0!'": lambda t: t.replace("47", "#DIV/0!"),
    "line 3, column 'conc' holds '#VALUE!'": lambda t: t.replace("0.02,47", "#VALUE!,47"),
    "line 3, column 'rate' holds '47%'.*without the sign": lambda t: t.replace("47", "47%"),
    "line 3, column 'rate' holds 'Inf'.*finite": lambda t: t.replace("47", "Inf"),
    "line 3, column 'rate' holds '4_7'": lambda t: t.replace("47", "4_7"),
    "line 4, column 'conc' holds '0,06' but line 2": lambda t: t.replace("0.06", '"0,06"'),
    "columns 2 and 4 share the header 'rate'": lambda t: t.replace("treated", "rate", 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_text_that_is_refused(message, save, text):
    with pytest.raises(ValueError, match=message):
        load(save(REFUSED[message](text))).select(["conc", "rate"], ["state"])


SHEETS = {
    "clean": lambda rows: rows,
    "title and margins": lambda rows: [["Assay"], [], *([None, None, *row] for row in rows)],
    "numbers as text": lambda rows: [[f" {cell}" for cell in row] for row in rows],
    "decimal commas as text": lambda rows: [[german(str(cell)) for cell in row] for row in rows],
    "units and footer": lambda rows: [rows[0], ["ppm", "1/min"], *rows[1:], [], ["By JS"]],
    "each line in one cell": lambda rows: [[german(",".join(map(str, row)))] for row in rows],
    "pasted line breaks": lambda rows: [[*row[:2], f"{row[2]}_x000D_\n", row[3]] for row in rows],
    "notes at the side": lambda rows: [rows[0], [*rows[1], None, "new tips"], *rows[2:]],
}


@pytest.mark.parametrize("kind", SHEETS)
def test_workbook(kind, save, clean):
    assert_same(save(SHEETS[kind](cells(clean)), "table.xlsx"), clean)


def test_merged_labels(save, clean):
    def merge(book):
        for area in ("A1:D1", "C3:C14", "C15:C25", "A3:A4"):
            book.active.merge_cells(area)

    assert_same(save([["Assay"], *cells(clean)], "table.xlsx", merge), clean)


def test_the_extension_does_not_matter(save, text, clean):
    assert_same(save(text.replace(",", "\t"), "table.xls"), clean)
    assert_same(save(cells(clean), "table.csv"), clean)
