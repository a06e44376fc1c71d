"""The Bayesian bootstrap of nonlinear regression, with results in ArviZ's own container.

Describe a `Model`, `sample` it, and hand the result to ArviZ or to `interval`.
"""

from bayesboot import study, weights
from bayesboot._analysis.compare import compare
from bayesboot._analysis.derive import derive
from bayesboot._analysis.intervals import calibrate, interval
from bayesboot._analysis.pivot import pivot, pivot_cdf
from bayesboot._errors import BootstrapWarning, FitError
from bayesboot._examples import load_example
from bayesboot._model import Model
from bayesboot._plots.comparison import plot_compare
from bayesboot._plots.fit import plot_fit
from bayesboot._regression.fit import Fit
from bayesboot._results.container import installed_version as _installed_version
from bayesboot._sample import sample
from bayesboot._sampling.statistic import Statistic
from bayesboot._tables import read_table

__version__ = _installed_version("bayesboot")

__all__ = [
    "BootstrapWarning",
    "Fit",
    "FitError",
    "Model",
    "Statistic",
    "calibrate",
    "compare",
    "derive",
    "interval",
    "load_example",
    "pivot",
    "pivot_cdf",
    "plot_compare",
    "plot_fit",
    "read_table",
    "sample",
    "study",
    "weights",
]
