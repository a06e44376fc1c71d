"""The Bayesian bootstrap of nonlinear regression."""

from bayesboot import weights
from bayesboot._errors import BootstrapWarning, FitError
from bayesboot._examples import load_example
from bayesboot._model import Model
from bayesboot._regression.fit import Fit
from bayesboot._sample import sample
from bayesboot._sampling.statistic import Statistic
from bayesboot._tables import read_table
