"""A file whose body goes to pandas gives what splitting every line gives."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from bayesboot._io import sources, table

RNG = np.random.default_rng(3)
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=300) * 10.0 ** RNG.integers(-9, 9, 300),
        "y": RNG.integers(1000, 9999, 300) / 1000,
        "n": RNG.integers(0, 50, 300),
        "g": RNG.choice(["a", "é", "None"], 300),
        "well": RNG.choice(["01", "02"], 300),
    }
)
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
STYLES = {
    "plain": lambda t: t,
    "windows": lambda t: ("Assay\n\n" + t + "\nBy JS").replace("\n", "\r\n").encode("cp1252"),
    "german": lambda t: t.replace(",", ";").replace(".", ",").encode("utf-16"),
    "spaces": lambda t: t.replace(",", "   "),
    "tabs": lambda t: t.replace(",", "\t").replace("\n", "\t\n"),
    "quoted": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t),
}
ODD_LINES = [
    *["", ",,,,", "# a note", "#1,2,3,a,01", "x,y,n,g,well", "1,2,3,Mean,01", "1,2", "1,2,3,a,1,6"],
    *["<LOD,NA,-,a,01", "1,-999,-999,a,01", "inf,2,3,a,01", "−1.5,2,3, a ,01", "1,,3,,01"],
    *["1,2,12345678901234567890,a,01", '1,"1,5",3,"a,b",01', '1,2,3,"a,01', "1,2\x07,3,a,01"],
    *["True,1D+2,1 000,a,01", "1,2,3,a"],
]


def outcome(path, **options):
    results = []
    for read in (
        lambda: table.read_table(path, **options),
        lambda: table.load(path, **options).select(["x", "y"], ["n", "g"]),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                frame = read()
                results += [frame.to_csv(), list(frame.dtypes)]
            except ValueError as error:
                results.append(str(error))
        results.append([str(warning.message) for warning in caught])
    return results


@pytest.mark.parametrize("style", STYLES)
def test_a_regular_body_goes_to_pandas(save, monkeypatch, style):
    path = save(STYLES[style](TEXT))
    expected = outcome(path)
    monkeypatch.setattr(sources, "_BLOCK", 300)
    assert outcome(path) == expected
    with warnings.catch_warnings(action="ignore"):
        assert set(table.load(path)._body.numbers) >= {0, 1, 2}
        frame = table.read_table(path)
    np.testing.assert_array_equal(frame["x"], FRAME["x"])
    frame.loc[0, "x"] = 1.5
    assert frame["x"][0] == 1.5


@pytest.mark.parametrize("line", ODD_LINES)
@pytest.mark.parametrize(
    "style", ["plain", *(pytest.param(s, marks=pytest.mark.slow) for s in ("german", "spaces"))]
)
def test_an_odd_line_deep_in_the_body(save, monkeypatch, style, line):
    lines = TEXT.splitlines()
    path = save(STYLES[style]("\n".join([*lines[:70], line, *lines[70:120]])))
    expected = outcome(path, na_values=-999)
    monkeypatch.setattr(sources, "_BLOCK", 300)
    assert outcome(path, na_values=-999) == expected
