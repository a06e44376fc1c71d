"""What the benchmarks share: the cases, the baseline, a clock and a table."""

import os
import platform
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import leastsq

import bayesboot as bb
from bayesboot.study._paper import MODELS
from tests.shared import DATA, entry

DRAWS = 10_000


def begin():
    """Silence the small-sample warnings, and say where this runs."""
    warnings.simplefilter("ignore", bb.BootstrapWarning)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.processor())
    libraries = ", ".join(f"{k} {version(k)}" for k in ("numpy", "scipy", "numba", "arviz", "pymc"))
    print(f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}\n")


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def peak_memory():
    """In GB. Unlike `getrusage`, this leaves out what the parent process held."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def race(contenders, rounds=7):
    """The median time of each function, run in turn so that a slow spell hits them all."""
    for function in contenders.values():
        function()
    times = [{name: seconds(f) for name, f in contenders.items()} for _ in range(rounds)]
    return pd.DataFrame(times).median().to_dict()


def markdown(rows):
    """Print dicts as a table."""
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def refits(model, draws=DRAWS, calibrate=False, **options):
    """One set of refits; with ``calibrate=None``, the default call."""
    return bb.sample(
        model, draws=draws // 4, calibrate=calibrate, random_seed=1, progressbar=False, **options
    )


@dataclass
class Case:
    """A model, and the same curve written by hand for the baseline."""

    model: bb.Model
    x: np.ndarray
    y: np.ndarray
    curve: Callable
    jacobian: Callable  # a row for each parameter

    def sample(self, draws=DRAWS, **options):
        return refits(self.model, draws, **options)

    def loop(self, draws):
        """The baseline: `leastsq` with an analytic Jacobian and a warm start."""
        start = self.model.fit().estimate.to_numpy()
        return leastsq_loop(self.curve, self.jacobian, self.x, self.y, start, draws)


@np.errstate(all="ignore")
def leastsq_loop(curve, jacobian, x, y, start, draws):
    rng, found = np.random.default_rng(1), np.empty((draws, len(start)))

    def residual(theta, root):
        return root * (curve(x, *theta) - y)

    def derivative(theta, root):
        return jacobian(x, *theta) * root

    for b, root in enumerate(np.sqrt(rng.standard_exponential((draws, y.size)))):
        found[b] = leastsq(residual, start, (root,), Dfun=derivative, col_deriv=True)[0]
    return found


def _case(spec, x, y, start, curve, jacobian):
    x, y = np.asarray(x, float), np.asarray(y, float)
    return Case(bb.Model(spec, {"x": x, "y": y}, start=start), x, y, curve, jacobian)


def chwirut(x, b1, b2, b3):
    return np.exp(-b1 * x) / (b2 + b3 * x)


def chwirut_jacobian(x, b1, b2, b3):
    below = b2 + b3 * x
    f = np.exp(-b1 * x) / below
    return np.array([-x * f, -f / below, -x * f / below])


def chwirut1(spec="y ~ exp(-b1*x) / (b2 + b3*x)"):
    data, start = bb.load_example("chwirut1"), {"b1": 0.1, "b2": 0.01, "b3": 0.02}
    return _case(spec, data.x, data.y, start, chwirut, chwirut_jacobian)


def _first_jacobian(x, a, b):
    g = x * np.exp(-b * x)
    return np.array([g, -a * x * g])


def _second_jacobian(x, a, b):
    below = np.exp(b) + x
    return np.array([x / below, -a * np.exp(b) * x / below**2])


PAPER = {
    "I": (lambda x, a, b: a * x * np.exp(-b * x), _first_jacobian),
    "II": (lambda x, a, b: a * x / (np.exp(b) + x), _second_jacobian),
}


def paper(name, n):
    (formula, truth), rng = MODELS[name], np.random.default_rng(n)
    x = rng.uniform(0, 10, n)
    y = PAPER[name][0](x, *truth.values()) + rng.normal(0, 0.25, n)
    return _case(formula, x, y, truth, *PAPER[name])


def puromycin():
    data = bb.load_example("puromycin").query("state == 'treated'")
    return _case(
        *("y ~ Vm*x/(K + x)", data.conc, data.rate, {"Vm": 200, "K": 0.05}),
        lambda x, v, k: v * x / (k + x),
        lambda x, v, k: np.array([x / (k + x), -v * x / (k + x) ** 2]),
    )


LOGISTIC = "y ~ A + (B - A)/(1 + exp((xmid - x)/scal))"
LOGISTIC_START = {"A": 0, "B": 2.4, "xmid": 1.5, "scal": 1}


def logistic(x, a, b, middle, scale):
    return a + (b - a) / (1 + np.exp((middle - x) / scale))


def logistic_jacobian(x, a, b, middle, scale):
    z = (middle - x) / scale
    s = 1 / (1 + np.exp(z))
    slope = (b - a) * s * (1 - s) / scale
    return np.array([1 - s, s, -slope, slope * z])


def dnase():
    data = bb.load_example("dnase").query("Run == 1")
    return _case(
        LOGISTIC, np.log(data.conc), data.density, LOGISTIC_START, logistic, logistic_jacobian
    )


def _gauss(x, *b):
    peaks = sum(h * np.exp(-(((x - c) / w) ** 2)) for h, c, w in (b[2:5], b[5:]))
    return b[0] * np.exp(-b[1] * x) + peaks


def _gauss_jacobian(x, *b):
    decay = np.exp(-b[1] * x)
    rows = [decay, -b[0] * x * decay]
    for height, centre, width in (b[2:5], b[5:]):
        z = (x - centre) / width
        peak = np.exp(-z * z)
        slope = 2 * height / width * z * peak
        rows += [peak, slope, slope * z]
    return np.array(rows)


def _thurber(x, *b):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _thurber_jacobian(x, *b):
    first = np.array([x**0, x, x * x, x * x * x]) / (1 + x * (b[4] + x * (b[5] + x * b[6])))
    return np.vstack([first, -(np.array(b[:4]) @ first) * first[1:]])


def nist_cases():
    """Gauss1 and Thurber, where the reference data is at hand."""
    curves = {"Gauss1": (_gauss, _gauss_jacobian), "Thurber": (_thurber, _thurber_jacobian)}
    found = {name: entry("nist/problems.json", name) for name in curves} if DATA.exists() else {}
    return {
        name: _case(p["formula"], p["data"]["x"], p["data"]["y"], p["start2"], *curves[name])
        for name, p in found.items()
    }
