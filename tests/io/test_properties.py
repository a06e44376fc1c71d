"""Seeded searches for a misread, a lost row or an undocumented error."""

import csv
import dis
import io
import warnings

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayesboot._io.table import load, read_table

seeded = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
CELLS = st.sampled_from(
    [
        *["", "", "1", "2", "0.5", "0,5", "1,234", "1.234", "1 234", "007", "−3", "1e999", "1D+2"],
        *["x", "y", "NA", "-", "<LOD", "5%", "#", "# a", "#N/A", "(mM)", "Mean", '"', "é", "=A1"],
    ]
)
ROWS = st.lists(st.lists(CELLS, max_size=4), max_size=8)
DELIMITERS = st.sampled_from([",", ";", "\t", " "])
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header_row": st.integers(0, 3),
        "delimiter": DELIMITERS,
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "cp1252", "utf-16"]),
        "na_values": st.lists(CELLS, max_size=2),
    },
)


def attempt(call, *args, **options):
    """The result, or None after a refusal that is the reader's own."""
    try:
        return call(*args, **options)
    except ValueError as error:
        assert type(error) is ValueError
        assert len(str(error).splitlines()) == 1
        # NumPy and the built-ins raise ValueError too, but not from a `raise` of the reader.
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        assert trace.tb_frame.f_globals["__package__"] == "bayesboot._io"
        assert dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
        return None


def exercise(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        attempt(read_table, path, **options)
        if table := attempt(load, path, **options):
            assert len(set(table.columns)) == len(table.columns)
            for name in table.columns:
                attempt(table.select, [name], [])
                attempt(table.select, [], [name])


@seeded
@given(content=st.binary(max_size=40) | st.text(max_size=40).map(str.encode), options=OPTIONS)
def test_any_bytes(save, content, options):
    exercise(save(content), **options)


@settings(seeded, max_examples=400)
@given(rows=ROWS, delimiter=DELIMITERS, options=st.just({}) | OPTIONS)
def test_any_cells(save, rows, delimiter, options):
    exercise(save("\n".join(map(delimiter.join, rows))), **options)


@settings(seeded, max_examples=30)
@given(rows=st.lists(st.lists(CELLS | st.floats() | st.dates(), max_size=4), max_size=6))
def test_any_worksheet(save, rows):
    exercise(save(rows))


NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(0, 9999).map(
    lambda n: n / 1000
)


@seeded
@given(
    rows=st.lists(
        st.tuples(st.sampled_from(["a", "wild type", "é, b", "01"]), NUMBERS, NUMBERS),
        min_size=1,
        max_size=6,
    ),
    delimiter=DELIMITERS,
    decimal=st.sampled_from(".,"),
    minus=st.sampled_from("-−"),
    title=st.sampled_from(["", "Assay\n", "Assay 3, by JS\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_round_trip(save, rows, delimiter, decimal, minus, title, encoding):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows(
        [("g", "x", "y")]
        + [(g, *(repr(v).replace(".", decimal).replace("-", minus) for v in xy)) for g, *xy in rows]
    )
    path = save((title + out.getvalue()).encode(encoding))
    try:
        frame = load(path).select(["x", "y"], ["g"])
    except ValueError as error:
        assert "--decimal" in str(error)
        frame = load(path, decimal=decimal).select(["x", "y"], ["g"])
    assert list(frame[["g", "x", "y"]].itertuples(index=False, name=None)) == rows


@seeded
@given(row=st.lists(CELLS, min_size=2, max_size=2), at=st.integers(0, 4), gap=st.booleans())
def test_no_row_with_a_number_is_lost_quietly(save, row, at, gap):
    lines = ["1;2;3", "4;5;6", "7;8;9", "1;5;9"]
    lines.insert(at, "\n" * gap + ";".join([*row, "42"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = attempt(read_table, save("\n".join(["a;b;c", *lines])))
    if frame is not None and not caught:
        assert list(frame) == ["a", "b", "c"]
        np.testing.assert_array_equal(frame["c"], [int(line.split(";")[-1]) for line in lines])
