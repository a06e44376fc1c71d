"""The Bayesian bootstrap of nonlinear regression, with results in ArviZ's own container.

Describe a `Model`, `sample` it, and hand the result to ArviZ or to `interval`.
"""

from bayesboot import study, weights
from bayesboot._bootstrap.statistic import Statistic
from bayesboot._diagnostics.warning import BootstrapWarning, FitError
from bayesboot._formula.ode import ODE
from bayesboot._io.examples import load_example
from bayesboot._io.table import read_table
from bayesboot._model import Model
from bayesboot._population import population
from bayesboot._postprocess.compare import compare
from bayesboot._postprocess.density_plots import plot_compare
from bayesboot._postprocess.derive import derive
from bayesboot._postprocess.interval import calibrate, interval, pivot, pivot_cdf
from bayesboot._postprocess.joining import concat
from bayesboot._postprocess.plots import plot_fit, plot_residuals
from bayesboot._regression.classical import compare_models
from bayesboot._regression.fit import Fit
from bayesboot._results.container import installed_version as _installed_version
from bayesboot._sample import sample

__version__ = _installed_version("bayesboot")

__all__ = [
    "ODE",
    "BootstrapWarning",
    "Fit",
    "FitError",
    "Model",
    "Statistic",
    "calibrate",
    "compare",
    "compare_models",
    "concat",
    "derive",
    "interval",
    "load_example",
    "pivot",
    "pivot_cdf",
    "plot_compare",
    "plot_fit",
    "plot_residuals",
    "population",
    "read_table",
    "sample",
    "study",
    "weights",
]
