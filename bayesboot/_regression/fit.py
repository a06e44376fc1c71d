"""The fit of a whole regression, and the checks of its optimum."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._curves.curve import ANALYTIC
from bayesboot._diagnostics import of_fit
from bayesboot._diagnostics.warning import (
    Finding,
    FitError,
    listing,
    message,
    printable,
    quoted,
)
from bayesboot._optimize.optimum import Optima, is_structural
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.search import Detour, find_optima
from bayesboot._regression.regression import Regression


def _point(regression: Regression, theta: Array) -> str:
    values = zip(regression.labels, theta, strict=True)
    return listing((f"{label}={value:.6g}" for label, value in values), 12)


def _named(regression: Regression, which: Array) -> list[str]:
    return np.array(regression.labels)[which].tolist()


def explain_failure(regression: Regression, problem: Problem, optimum: Optima) -> str:
    """Why a data set has no trustworthy optimum."""
    if not np.isfinite(optimum.rss):
        rng = np.random.default_rng(0)
        points = rng.lognormal(0, 2, (8, problem.n_parameters)) * rng.choice([-1, 1, 1], (8, 1))
        bad = ~np.isfinite(problem.mean(np.clip(points, problem.lower, problem.upper)))
        rows = (
            np.flatnonzero(bad.all(0)) if problem.n_rows == regression.y.size else np.zeros(0, int)
        )
        where = f" It fails at {regression.describe_rows(rows)}." if rows.size else ""
        return (
            f"The model was not finite, or overflowed, at every start that was tried.{where} "
            "Check the formula against the data, give a start, or rescale the data."
        )
    names = quoted(regression.predictors) if regression.predictors else "the predictors"
    noisy = " If the function solves an equation, tighten its tolerances."
    noisy = "" if problem.curve.accuracy == ANALYTIC else noisy
    return (
        "No trustworthy optimum: the descent did not converge from any start. It stopped at "
        f"{_point(regression, optimum.theta)}, with a sum of squares of {optimum.rss:.6g}. The "
        "optimum may lie at infinity, or beyond what float64 can hold. Try centring or rescaling "
        f"{names}, as in (x/2000)**b or exp(b*(x - 2000)), or give bounds or another start.{noisy}"
    )


def check_optimum(
    regression: Regression, problem: Problem, optimum: Optima, detour: Detour | None
) -> list[Finding]:
    """Every reason to look twice at the optimum of one data set."""
    found = _check_search(regression, optimum, detour) if detour else []
    if optimum.inert.any():
        found.append(of_fit.NO_EFFECT(names=_named(regression, optimum.inert)))
    if (entangled := optimum.undetermined & ~optimum.inert).any():
        kind = of_fit.CONFOUNDED if is_structural(problem, optimum) else of_fit.UNBOUNDED
        found.append(kind(names=_named(regression, entangled)))
    if optimum.constant:
        found.append(of_fit.CONSTANT())
    if optimum.exact:
        found.append(of_fit.EXACT())
    if (bound := (optimum.theta <= problem.lower) | (optimum.theta >= problem.upper)).any():
        found.append(of_fit.ON_A_BOUND(names=_named(regression, bound)))
    return found


def check_model(regression: Regression) -> list[Finding]:
    """What holds for the model, whatever the data."""
    kinked = np.isin(regression.problem.argument, regression.curve.known_kinks)
    return [of_fit.NOT_SMOOTH(names=_named(regression, kinked))] if kinked.any() else []


def _check_search(regression: Regression, optimum: Optima, detour: Detour) -> list[Finding]:
    found, point = [], _point(regression, optimum.theta)
    if detour.restarted:
        found.append(of_fit.RESTARTED(point=point))
    if detour.better is not None:
        theta, rss = detour.better
        better = _point(regression, theta)
        found.append(of_fit.LOCAL_OPTIMUM(rss=optimum.rss, better=rss, point=better))
    if detour.rivals:
        others = "; ".join(f"{_point(regression, t)} ({rss:.6g})" for t, rss in detour.rivals[:2])
        found.append(of_fit.RIVAL_OPTIMA(point=point, rss=optimum.rss, others=others))
    return found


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


_FITTED: WeakKeyDictionary[Regression, tuple[Optima, list[Finding]]] = WeakKeyDictionary()


def optimum_of(regression: Regression) -> tuple[Optima, list[Finding]]:
    """The optimum, as a batch of one, and the warnings that go with it. Found once per model."""
    if regression.curve.refusal:
        raise ValueError(
            message(
                "The function fails on the rows as they are ({refusal}), but works on sorted, "
                "distinct ones. Sort the data, or pass {by=} if it holds several curves; for "
                "replicates, solve at np.unique(x) inside the function.",
                refusal=regression.curve.refusal,
            )
        )
    if regression not in _FITTED:
        problem = regression.problem
        optima, detours = find_optima(problem, regression.start)
        if not optima.converged[0]:
            raise FitError(explain_failure(regression, problem, optima[0]))
        notes = check_optimum(regression, problem, optima[0], detours.get(0))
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
