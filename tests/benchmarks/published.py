"""Published data sets as cases for the benchmarks. None was picked for its speed."""

import json

import numpy as np
import pandas as pd

import bayesboot as bb
from bayesboot._formula.graph import NUMPY, with_derivatives
from bayesboot._regression.regression import regression_of
from tests.benchmarks.common import Case
from tests.shared import DATA
from tests.support import real_case

HILL = "{} ~ c + (d - c)/(1 + ({}/e)^b)"
#: Ten sets of the field's, on which the solver was tuned.
FIELD = {
    "ryegrass": HILL.format("rootl", "conc"),
    "secalonic": HILL.format("rootl", "dose"),
    "s_alba": HILL.format("DryMatter", "Dose"),
    "spinach": HILL.format("SLOPE", "DOSE"),
    "nasturtium": "weight ~ d/(1 + (conc/e)^b)",
    "lettuce": "weight ~ d/(1 + (conc/e)^b)",
    "terbuthylazin": "rgr ~ d/(1 + (dose/e)^b)",
    "vmkm": "v ~ SSmicmen(S, Vm, K)",
    "growthcurve1": "LOG10N ~ baranyi(t, first, last, rate, lag)",
    "theoph5": "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
}
#: NIST's observed data sets, on which it was not.
HELD_OUT = [
    "Misra1a",
    "Chwirut2",
    "DanWood",
    "Kirby2",
    "Nelson",
    "Roszman1",
    "Rat42",
    "Rat43",
    "Eckerle4",
    "BoxBOD",
]
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}


def as_function(expression, result):
    """Plain NumPy code, as one would write by hand, with shared terms computed once."""
    lines = []

    def apply(name, *operands):
        sign = _SIGNS.get(name)
        code = f" {sign} ".join(operands) if sign else f"{name}({', '.join(operands)})"
        lines.append(f"    v{len(lines)} = {code}")
        return f"v{len(lines) - 1}"

    outputs = expression.fold([f"a[{i}]" for i in range(99)], apply, repr)
    scope = {**NUMPY, "np": np}
    exec("\n".join(["def f(*a):", *lines, f"    return {result(outputs)}"]), scope)
    return scope["f"]


def case_of(model):
    regression = regression_of(model)
    expression, p = regression.curve.expression, len(regression.labels)
    value, jet = as_function(expression, lambda o: o[0]), with_derivatives(expression, range(p))
    slopes = as_function(jet, lambda o: f"[{', '.join(o[1:])}]")
    columns, zero = list(regression.columns), not regression.columns.all()

    def jacobian(_, *theta):
        rows = np.empty((p, regression.y.size))
        for j, slope in enumerate(slopes(*theta, *columns)):
            rows[j] = slope
        if zero:
            rows[~np.isfinite(rows)] = 0
        return rows

    return Case(model, None, regression.y, lambda _, *theta: value(*theta, *columns), jacobian)


def tuned():
    models = {}
    for entry in json.loads((DATA / "real/references.json").read_text()):
        case, data = real_case(entry["name"])
        models[entry["name"]] = bb.Model(case["formula"], data)
    for name, formula in FIELD.items():
        models[name] = bb.Model(formula, pd.read_csv(DATA / f"field/{name}.csv"))
    return {name: case_of(model) for name, model in models.items()}


def held_out():
    problems = json.loads((DATA / "nist/problems.json").read_text())
    return {
        p["name"]: case_of(bb.Model(p["formula"], p["data"], start=p["start2"]))
        for p in problems
        if p["name"] in HELD_OUT
    }
