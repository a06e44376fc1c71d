import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesboot as bb
from bayesboot._results.printing import legible
from tests.support import decay, decay_data, quietly, sample


def printed(table):
    return np.array([line.split()[1:] for line in repr(table).splitlines()[1:]], float)


@given(st.floats(-12, 12), st.floats(-10, 0), st.sampled_from([-1, 1]))
def test_printing_keeps_the_width_of_every_interval(size, share, sign):
    centre, half = sign * 10**size, 10 ** (size + share)
    rows = [[centre, centre - half, centre + half], [2, 1, 3]]
    table = legible(pd.DataFrame(rows, ["m", "a"], ["estimate", "lower", "upper"]))
    assert printed(table)[0] == pytest.approx(rows[0], rel=0, abs=half / 20)


def test_an_estimate_with_a_large_offset():
    t = np.arange(0, 600.0, 10)
    data = {"x": t + 1.7e9, "y": 3 * np.exp(-(((t - 310) / 40) ** 2)) + 0.05 * np.cos(t)}
    model = bb.Model("y ~ 3*exp(-((x - m)/40)^2)", data, start={"m": 1.7e9 + 300})
    table = quietly(bb.interval, sample(model, 100))
    for shown in (table, table.loc[["m"]], pickle.loads(pickle.dumps(table))):
        assert printed(shown)[0] == pytest.approx(table.loc["m"].to_numpy(), rel=0, abs=0.01)
    assert "e+09" not in table._repr_html_() + table.to_string()
    assert "lower" in repr(table.T) and "note" in repr(table.assign(note="text"))


def test_an_ordinary_table_is_a_plain_data_frame():
    assert type(quietly(bb.interval, sample(decay(), 100))) is pd.DataFrame


def test_a_slash_prints_on_windows_and_is_found_as_typed():
    model = bb.Model("1/y ~ a + b*x", decay_data(8))
    result = quietly(model.predict, sample(model, 100))
    table = quietly(bb.interval, result, var_names="1/y")
    assert b"1/y[0]" in repr(table).encode("cp1252")
    assert table.index[0] == "1∕y[0]"
