import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesboot._formula.parser import (
    MAX_BRACKETS,
    MAX_LENGTH,
    Symbol,
    parse_expression,
    parse_formula,
)


def value(text, **inputs):
    parsed = parse_expression(text)
    return parsed.expression.evaluate({s: np.float64(inputs[s.name]) for s in parsed.symbols})[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2", 18),
        ("np.exp(x) + numpy.sqrt (x) + math.log(x)", math.exp(3) + math.sqrt(3) + math.log(3)),
        ("np.pi * math.e**x + scipy.special.erf(x)", math.pi * math.exp(3) + math.erf(3)),
        ("2*I(x^2 + 1)", 20),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x^-1 + 1e-3", 1 / 3 + 0.001),
        ("1 < x <= 3", 1),
        ("(x > 1) & (x > 5)", 0),
        ("(x > 1) | (x > 5)", 1),
        ("not x > 1 or x == 2", 0),
        ("2 if x > 1 else 5", 2),
        ("7 % x + 7 // x", 3),
        ("5 − x\n + 1", 3),
        ("gamma(x) + gamma(0.5 - x)", 2 + math.gamma(-2.5)),
    ],
)
def test_meaning(text, expected):
    assert value(text, x=3) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name", ["E", "I", "S", "N", "e", "beta", "gamma", "lambda", "in", "µ", "exp", "None"]
)
def test_any_name_is_a_symbol(name):
    assert value(f"2*{name} + 1", **{name: 4}) == 9


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*(g == 'a ~ b')", [2, 0]),
        ('2*("a ~ b" == g)', [2, 0]),
        ("2*(g != 'a ~ b')", [0, 2]),
        ("where(`g` == ‘a ~ b’, 3, 4)", [3, 4]),
        ("3 if g == 'a ~ b' or g == 'it\\s' else 4", [3, 4]),
    ],
)
def test_a_comparison_with_a_label_is_an_indicator(text, expected):
    right = parse_formula("y = " + text)[1]
    assert right.symbols[0] == Symbol("g", level="a ~ b")
    inputs = {s: (np.array(["a ~ b", "c"]) == s.level) * 1.0 for s in right.symbols}
    assert right.expression.evaluate(inputs)[0].tolist() == expected


def test_an_equals_sign_may_part_the_sides():
    left, right = parse_formula("`a=b` = k*(x >= 1)")
    assert (left.symbols, right.text) == ((Symbol("a=b"),), "k*(x >= 1)")


def test_backticks_and_subscripts():
    left, right = parse_formula("`a ~ b (mg/L)` ~ Vm[`my state`] * `x^2`")
    assert left.symbols == (Symbol("a ~ b (mg/L)"),)
    assert right.symbols == (Symbol("Vm", "my state"), Symbol("x^2"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y ~ os.exp(x)", "attribute"),
        ("y ~ np.max(x, 0)", "maximum"),
        ("y ~ np.x", "not known"),
        ("y ~ a*g == 'u'", "text"),
        ("y ~ g < 'u'", "text"),
        ("y ~ a[g] == 'u'", "only a column"),
        ("y ~ g == 'u", "not closed"),
        ("y ~ x.__class__", "attribute"),
        ("y ~ expp(x)", "unknown function 'expp'. Did you mean 'exp'"),
        ("y ~ __import__(x)", "unknown function '__import__'"),
        ("y ~ exp(x, 2)", "takes 1 argument"),
        ("y == a*x", "no '~'"),
        ("y ~ a ~ x", "only once"),
        ("y ~ ", "empty"),
        ("y ~ 2x", "product"),
        ("y ~ (a*x", "brackets"),
        ("y ~ a*'x'", "text"),
        ("y ~ x > 1 & x < 2", "bracketed"),
        ("y ~ a*x + 9**9**9", "not finite"),
        ("y ~ a*x + " + "9" * 400, "not finite"),
        ("y ~ " + "(" * (MAX_BRACKETS + 1) + "x" + ")" * (MAX_BRACKETS + 1), "nesting"),
        ("y ~ " + "-" * 9000 + "x", "nesting"),
        ("y ~ " + "x^" * 4000 + "x", "nesting"),
        ("y ~ " + "x+" * MAX_LENGTH + "x", "length"),
    ],
    ids=lambda text: text[:25],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_formula(text)


def test_a_long_real_formula_is_within_the_limits():
    peaks = " + ".join(f"a{i}*exp(-((x - m{i})/s{i})**2)" for i in range(200))
    assert len(parse_formula(f"y ~ {peaks}")[1].symbols) == 601


PIECES = [
    *"xa()[]`~+-*/^%<>=!&|,.:'\" \n19e_j",
    "**",
    "exp",
    "where",
    " if ",
    " else ",
    "not ",
    "lambda",
    "\0",
    "²",
]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_parses_or_raises_value_error(text):
    try:
        right = parse_formula("y ~ " + text)[1]
    except ValueError as error:
        assert "formula" in str(error)
    else:
        assert (
            np.ndim(right.expression.evaluate(dict.fromkeys(right.symbols, np.float64(1)))[0]) == 0
        )


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "a", "2", "0.5", "3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/"), inner).map(" ".join),
        st.tuples(st.sampled_from(["", "-", "sin", "tanh"]), inner).map("{0[0]}({0[1]})".format),
        inner.map("({})**2".format),
    ),
    max_leaves=8,
)


@settings(max_examples=200)
@given(EXPRESSIONS)
def test_formulas_mean_what_python_means(text):
    try:
        expected = eval(text, {"sin": math.sin, "tanh": math.tanh, "x": 1.37, "a": -0.61})
    except ZeroDivisionError:
        return
    assert value(text, x=1.37, a=-0.61) == pytest.approx(expected, rel=1e-9, abs=1e-12)
