"""Small models and helpers that many tests use."""

import json
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import bayesboot as bb
from tests.shared import entry, reference

CHWIRUT = "y ~ exp(-b1*x) / (b2 + b3*x)"
CHWIRUT_START = {"b1": 0.1, "b2": 0.01, "b3": 0.02}
PUROMYCIN = "rate ~ Vm[state]*conc/(K + conc)"
DECAY, DECAY_START = "y ~ a*exp(-k*x)", {"a": 2, "k": 0.5}
LINE = "y ~ a + b*x"


def decay_data(n=40, seed=0, sd=0.05):
    x = np.linspace(0, 4, n)
    return pd.DataFrame(
        {"x": x, "y": 2 * np.exp(-0.5 * x) + np.random.default_rng(seed).normal(0, sd, n)}
    )


def decay(n=40, seed=0, **options):
    return bb.Model(DECAY, decay_data(n, seed), **{"start": DECAY_START, **options})


def line_data(n=12, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, n))
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.normal(0, 0.3 + 0.2 * x)})


def real_case(name):
    """A case of the references from R, and its rows."""
    case = entry("real/references.json", name)
    data = pd.read_csv(reference(f"real/{case['file']}"))
    return case, data.query(case["subset"]) if case["subset"] else data


@contextmanager
def messages():
    """Collect the text of the package's warnings. Others stay as the configuration has them."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bb.BootstrapWarning)
        yield found
    found += [str(w.message) for w in caught if w.category is bb.BootstrapWarning]


def said(found, *words):
    """Whether one message holds all the words."""
    return any(all(word in message for word in words) for message in found)


def quietly(function, *args, **options):
    with messages():
        return function(*args, **options)


def sample(model, draws=250, random_seed=1, **options):
    return quietly(
        bb.sample, model, draws=draws, random_seed=random_seed, progressbar=False, **options
    )


def draws_of(result, name, group="posterior"):
    values = result[group][name].values
    return values.reshape(-1, *values.shape[2:])


def settings_of(result):
    return json.loads(result.attrs["inference_library_settings"])


def weights_of(n, **options):
    """The weights that `sample` draws for n rows, through a statistic that returns them."""
    return draws_of(sample(bb.Statistic(lambda x, w: w, np.zeros(n)), **options), "statistic")
