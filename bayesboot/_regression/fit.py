"""The least-squares fit of a whole regression."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayesboot._errors import FitError, printable
from bayesboot._fitting.optimum import Optima
from bayesboot._fitting.strategy import find_optima
from bayesboot._regression import findings
from bayesboot._regression.regression import Regression


@dataclass(frozen=True, eq=False)
class Fit:
    """A least-squares fit, as `Model.fit` returns it.

    Attributes
    ----------
    estimate : pandas.Series
        The free parameters, by name.
    std_error : pandas.Series
        Classical standard errors, which assume equal noise (after `sigma`). Infinite for a
        parameter that the data do not determine.
    cov : pandas.DataFrame
        The classical covariance matrix.
    sigma : float
        The residual standard deviation, ``sqrt(rss / dof)``.
    rss : float
        The residual sum of squares, with each residual divided by the model's `sigma`.
    dof : int
        Rows less determined parameters.
    """

    estimate: pd.Series
    std_error: pd.Series
    cov: pd.DataFrame
    sigma: float
    rss: float
    dof: int

    def __repr__(self) -> str:
        table = pd.concat([self.estimate, self.std_error], axis=1).rename(index=printable)
        return (
            f"{table.to_string(float_format='{:.6g}'.format)}\n"
            f"sigma {self.sigma:.6g} on {self.dof} degrees of freedom, rss {self.rss:.6g}"
        )


_FITTED: WeakKeyDictionary[Regression, tuple[Optima, dict[str, str]]] = WeakKeyDictionary()


def optimum_of(regression: Regression) -> tuple[Optima, dict[str, str]]:
    """The optimum, as a batch of one, and the warnings that go with it. Found once per model."""
    if regression.refusal:
        raise ValueError(
            f"The function fails on the rows as they are ({regression.refusal}), but works on "
            "sorted, distinct ones. Sort the data, or pass by= if it holds several curves; for "
            "replicates, solve at np.unique(x) inside the function."
        )
    if regression not in _FITTED:
        problem = regression.problem
        optima, detours = find_optima(problem, regression.start)
        if not optima.converged[0]:
            raise FitError(findings.failure(regression, problem, optima[0]))
        notes = findings.findings(regression, problem, optima[0], detours.get(0))
        _FITTED[regression] = optima, notes
    return _FITTED[regression]


def summarize(regression: Regression, optimum: Optima) -> Fit:
    """Label an optimum."""
    labels, unknown = regression.labels, optimum.undetermined
    cov = np.where(unknown | unknown[:, None], np.inf, optimum.unit_cov * optimum.variance)
    return Fit(
        pd.Series(optimum.theta, labels, name="estimate", copy=True),
        pd.Series(np.sqrt(np.diag(cov)), labels, name="std_error"),
        pd.DataFrame(cov, labels, labels),
        float(np.sqrt(optimum.variance)),
        float(optimum.rss),
        int(optimum.dof),
    )
