"""How often a clean fit of an ordinary curve gets a warning.

Run ``python -m tests.benchmarks.alarms``. It fails if 2% of the fits or more get any warning but
the one about narrow raw draws.
"""

import argparse
import sys
import warnings
from collections import Counter

import numpy as np

import bayesboot as bb

TARGET = 0.02
ROWS = (8, 10, 12, 16, 20, 24, 30)
NOISE = (0.01, 0.05)  # the least and most standard deviation, as a share of the curve's range

# The mean, typical values, and the range of x; a range of ratios is spaced by logarithms.
CURVES = {
    "decay": ("a*exp(-k*x)", {"a": 10, "k": 0.4}, (0, 10)),
    "decay to a floor": ("a*exp(-k*x) + c", {"a": 10, "k": 0.5, "c": 2}, (0, 10)),
    "rise": ("a*(1 - exp(-k*x))", {"a": 20, "k": 0.4}, (0.5, 10)),
    "growth": ("a*exp(k*x)", {"a": 2, "k": 0.25}, (0, 10)),
    "Michaelis-Menten": ("V*x/(K + x)", {"V": 100, "K": 4}, (0.5, 32, "ratios")),
    "power": ("a*x**b", {"a": 2, "b": 0.7}, (1, 50)),
    "logistic": ("a/(1 + exp((m - x)/s))", {"a": 50, "m": 10, "s": 2}, (0, 22)),
    "Gompertz": ("a*exp(-b*exp(-c*x))", {"a": 5, "b": 4, "c": 0.5}, (0, 12)),
    "Hill": (
        "low + (high - low)/(1 + (c/x)**h)",
        {"low": 5, "high": 95, "c": 1, "h": 1.1},
        (0.02, 50, "ratios"),
    ),
    "peak": ("a*exp(-(x - m)**2/(2*s**2))", {"a": 3, "m": 5, "s": 1.6}, (0, 10)),
    "Lorentzian": ("a/(1 + ((x - m)/s)**2)", {"a": 3, "m": 5, "s": 2}, (0, 10)),
    "sine": ("a*sin(w*x + p) + c", {"a": 2, "w": 0.9, "p": 0.7, "c": 1}, (0, 10)),
}


def simulate(name, rng, *, started):
    """A model of one simulated data set; with a start up to about 40% off, if `started`."""
    mean, typical, (low, high, *ratios) = CURVES[name]
    truth = {key: value * rng.uniform(0.8, 1.25) for key, value in typical.items()}
    n = rng.choice(ROWS)
    replicates = 2 if n >= 16 and rng.random() < 0.5 else 1
    x = np.repeat((np.geomspace if ratios else np.linspace)(low, high, n // replicates), replicates)
    y = eval(mean, {"exp": np.exp, "sin": np.sin, "x": x}, truth)
    y = y + rng.normal(0, rng.uniform(*NOISE) * np.ptp(y), x.size)
    start = {key: value * rng.lognormal(0, 0.15) for key, value in truth.items()}
    return bb.Model(f"y ~ {mean}", {"x": x, "y": y}, start=start if started else None)


def alarms(case, draws):
    """The curve of one numbered case, and the codes of its warnings."""
    name = list(CURVES)[case // 2 % len(CURVES)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = simulate(name, np.random.default_rng(case), started=case % 2)
        bb.interval(bb.sample(model, draws=draws, random_seed=case, cores=1, progressbar=False))
    codes = {getattr(item.message, "code", item.category.__name__) for item in caught}
    return name, codes - {"narrow_draws"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--draws", type=int, default=100, help="in each of four chains")
    options = parser.parse_args()
    tally, warned = Counter(), 0
    for case in range(options.first, options.first + options.fits):
        name, codes = alarms(case, options.draws)
        tally.update(codes)
        if codes:
            warned += 1
            print(f"case {case}, {name}: {', '.join(sorted(codes))}", flush=True)
    print(f"{warned} of {options.fits} fits got a warning; by code: {dict(tally.most_common())}")
    return warned >= TARGET * options.fits


if __name__ == "__main__":
    sys.exit(main())
