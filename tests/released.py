"""What a release promises: its signatures, its command's options, and the raw draws of a seed.

`fixtures/released.json` is this module's output under the released package. To write it, run
``python -P tests/released.py`` with that package on the path.
"""

import argparse
import dataclasses
import inspect
import json
import runpy
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bayesboot as bb

FILE = Path(__file__).parent / "fixtures" / "released.json"
FORMULA, START = "y ~ a*exp(-k*x)", {"a": 2, "k": 0.5}

# The noise is a sine, so that the rows do not depend on NumPy's generators.
ROW = np.arange(24)
DATA = pd.DataFrame({"x": ROW / 6, "g": np.where(ROW % 2, "p", "q"), "run": ROW % 8})
DATA["y"] = 2 * np.exp(-0.5 * DATA.x) + 0.05 * np.sin(ROW**2)


def signature(function):
    """Each parameter as in a `def`, with a star in front if it is keyword-only."""
    marks = {"POSITIONAL_ONLY": "/", "KEYWORD_ONLY": "*", "VAR_POSITIONAL": "*args:"}
    marks |= {"VAR_KEYWORD": "**", "POSITIONAL_OR_KEYWORD": ""}
    return [
        marks[p.kind.name] + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of every public function, class and method, by dotted name."""
    found = {}
    for module in (bb, bb.weights, bb.study):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(item) and issubclass(item, Exception)
            bare = inspect.ismodule(item) or is_error or item is bb.weights.Scheme
            found[path] = [] if bare else signature(item)
            if inspect.isclass(item):
                for method, function in inspect.getmembers(item, inspect.isfunction):
                    if not method.startswith("_"):
                        found[f"{path}.{method}"] = signature(function)
    return found


def fields():
    return [field.name for field in dataclasses.fields(bb.Fit)]


def options():
    """The arguments of each command, read from the parser that ``python -m bayesboot`` builds."""

    class Caught(BaseException):
        pass

    def catch(parser, *args, **keywords):
        raise Caught(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", catch):
            runpy.run_module("bayesboot", run_name="__main__")
    except Caught as caught:
        main = caught.args[0]
    commands = next(action.choices for action in main._actions if action.dest == "command")
    return {
        command: {
            name: {
                "default": action.default,
                "nargs": action.nargs,
                "choices": sorted(action.choices or ()),
            }
            for action in parser._actions
            for name in action.option_strings or [action.dest]
        }
        for command, parser in {"bayesboot": main, **commands}.items()
    }


def _traced(x, a, k):
    return a * np.exp(-k * x)


def _opaque(x, a, k):
    return a * np.exp(-k * np.asarray(x))


def _pymc():
    import pymc as pm

    with pm.Model() as model:
        a, k = pm.Normal("a", 2, 1), pm.HalfNormal("k", 1)
        mean = a * pm.math.exp(-k * DATA.x.to_numpy())
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=DATA.y.to_numpy())
    return model


def _model(spec=FORMULA, **keywords):
    return lambda: bb.Model(spec, DATA, **{"start": START, **keywords})


RUNS = {
    "formula": (_model(), {}),
    "no start": (_model(start=None), {}),
    "traced function": (_model(_traced), {}),
    "opaque function": (_model(_opaque), {}),
    "groups": (_model("y ~ a[g]*exp(-k*x)"), {}),
    "bounds and sigma": (_model(bounds={"k": (0.5, None)}, sigma=1 + ROW / 24), {}),
    "cluster": (_model(), {"cluster": "run"}),
    "strata": (_model(), {"strata": "g"}),
    "by": (_model(), {"by": "g"}),
    "multinomial": (_model(), {"weights": "multinomial"}),
    "exponential": (_model(), {"weights": "exponential"}),
    "numba": (_model(), {"engine": "numba"}),
    "statistic": (lambda: bb.Statistic(lambda d, w: np.average(d.y, weights=w), DATA), {}),
    "pymc": (_pymc, {}),
}


def draws(run):
    """The raw draws of one of `RUNS`, by variable."""
    build, keywords = RUNS[run]
    with warnings.catch_warnings(action="ignore", category=bb.BootstrapWarning):
        result = bb.sample(build(), draws=3, chains=2, random_seed=7, progressbar=False, **keywords)
    return {name: v.values.tolist() for name, v in result["posterior"].data_vars.items()}


def _lines(value, depth):
    """JSON with one line for each entry at `depth`."""
    if not depth or not isinstance(value, dict):
        return json.dumps(value)
    items = (f"{json.dumps(key)}: {_lines(item, depth - 1)}" for key, item in value.items())
    return "{\n " + ",\n".join(items).replace("\n", "\n ") + "\n}"


if __name__ == "__main__":
    release = {"signatures": signatures(), "fields": fields(), "options": options()}
    FILE.write_text(_lines(release | {"draws": {run: draws(run) for run in RUNS}}, 3) + "\n")
