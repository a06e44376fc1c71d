"""The fit of a whole regression, and the checks of its optimum."""

import re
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
from bayesboot._optimize.optimum import Optima, gross_outliers, is_structural
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.search import Detour, find_optima
from bayesboot._regression.regression import Regression

_ROUNDING = 1e-14  # relative error
_DIGITS, _MOST_DIGITS = 6, 17  # significant ones: in general, and all that float64 has


def _shown(value: float, error: float) -> str:
    """A value, with enough digits to show the first two of its error."""
    resolved = np.isfinite(error) and 0 < error < abs(value) < np.inf
    needed = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))) + 2 if resolved else 0
    return f"{value:.{min(max(needed, _DIGITS), _MOST_DIGITS)}g}"


def _point(regression: Regression, optimum: Optima, theta: Array | None = None) -> str:
    """An optimum, or another point to the same precision."""
    errors = np.where(optimum.exact | ~optimum.converged, np.inf, optimum.scale)
    values = map(_shown, optimum.theta if theta is None else theta, errors)
    return listing(map("{}={}".format, regression.labels, values), 12)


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
        f"{_point(regression, optimum)}, with a sum of squares of {optimum.rss:.6g}. The "
        "optimum may lie at infinity, or beyond what float64 can hold. Try centring or rescaling "
        f"{names}, as in (x/2000)**b or exp(b*(x - 2000)), or give bounds or another start.{noisy}"
    )


def check_optimum(
    regression: Regression,
    problem: Problem,
    optimum: Optima,
    detour: Detour | None,
    rows: Array | None = None,
) -> list[Finding]:
    """Every reason to look twice at the optimum of one data set, which holds `rows` or all."""
    found = _check_search(regression, optimum, detour) if detour else []
    outliers = gross_outliers(problem, optimum)
    if outliers.rows.size:
        where = regression.describe_rows(outliers.rows if rows is None else rows[outliers.rows])
        point = _point(regression, optimum, outliers.theta)
        found.append(of_fit.OUTLIER(where=where, point=point, rest=outliers.rss, rss=optimum.rss))
    if optimum.inert.any():
        found.append(of_fit.NO_EFFECT(names=_named(regression, optimum.inert)))
    if (entangled := optimum.undetermined & ~optimum.inert).any():
        kind = of_fit.CONFOUNDED if is_structural(problem, optimum) else of_fit.UNBOUNDED
        names = _named(regression, entangled)
        found.append(
            of_fit.EULER(names=names) if _is_euler(regression, names) else kind(names=names)
        )
    if optimum.constant and not outliers.rows.size:
        found.append(of_fit.CONSTANT())
    if optimum.exact:
        found.append(of_fit.EXACT())
    if (bound := (optimum.theta <= problem.lower) | (optimum.theta >= problem.upper)).any():
        found.append(of_fit.ON_A_BOUND(names=_named(regression, bound)))
    return found


def _is_euler(regression: Regression, names: list[str]) -> bool:
    """Whether one of some confounded parameters is an ``e`` that is raised to a power."""
    return "e" in names and bool(re.search(r"(?<![\w.])e\s*(\^|\*\*)", regression.text))


def check_model(regression: Regression) -> list[Finding]:
    """What holds for the model, whatever the data."""
    kinked = np.isin(regression.problem.argument, regression.curve.known_kinks)
    notes = [of_fit.NOT_SMOOTH(names=_named(regression, kinked))] if kinked.any() else []
    return regression.notes + notes


def _check_search(regression: Regression, optimum: Optima, detour: Detour) -> list[Finding]:
    found, point = [], _point(regression, optimum)
    if detour.restarted:
        found.append(of_fit.RESTARTED(point=point))
    if detour.better is not None:
        theta, rss = detour.better
        better = _point(regression, optimum, theta)
        found.append(of_fit.LOCAL_OPTIMUM(rss=optimum.rss, better=rss, point=better))
    if detour.trade is not None:
        pair, theta, rss = detour.trade
        found.append(
            of_fit.TRADE_PLACES(
                names=_named(regression, np.array(pair)),
                point=point,
                rss=optimum.rss,
                fits="equally well" if rss <= 1.001 * optimum.rss else "less well",
                other=_point(regression, optimum, theta),
                other_rss=rss,
            )
        )
    if detour.rivals:
        others = "; ".join(
            f"{_point(regression, optimum, t)} ({rss:.6g})" for t, rss in detour.rivals[:2]
        )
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
        # The errors of an exact fit are rounding, and would bring out the estimates' own.
        errors = self.std_error.where(self.std_error > _ROUNDING * self.estimate.abs(), np.inf)
        shown = pd.Series(map(_shown, self.estimate, errors), self.estimate.index)
        table = pd.DataFrame({"estimate": shown, "std_error": self.std_error}).rename(
            index=printable
        )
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
    if names := [parameter.name for parameter in regression.parameters if parameter.start_by]:
        raise ValueError(
            f"start gives {names[0]!r} a value for each level, but this is one fit to all the "
            f"rows. Use sample(model, by=...), write {names[0]}[column], or give one value."
        )
    if regression not in _FITTED:
        problem = regression.problem
        optima, detours = find_optima(problem, regression.start)
        if not optima.converged[0]:
            raise FitError(explain_failure(regression, problem, optima[0]))
        notes = check_optimum(regression, problem, optima[0], detours.get(0))
        if regression.gaps is not None:
            notes += regression.gaps.check(optima.theta[0])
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
