"""The fit of a whole regression, and the checks of its optimum."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import FitError, listing, printable, quoted
from bayesboot._optimize.optimum import Optima, is_structural
from bayesboot._optimize.problem import Problem
from bayesboot._optimize.search import Detour, find_optima
from bayesboot._regression.regression import Regression


def _point(regression: Regression, theta: Array) -> str:
    values = zip(regression.labels, theta, strict=True)
    return listing((f"{label}={value:.6g}" for label, value in values), 12)


def _named(regression: Regression, which: Array) -> str:
    return quoted(np.array(regression.labels)[which], 12)


def failure(regression: Regression, problem: Problem, optimum: Optima) -> str:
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
    noisy = " If the function solves an equation, tighten its tolerances." * problem.opaque
    return (
        "No trustworthy optimum: the descent did not converge from any start. It stopped at "
        f"{_point(regression, optimum.theta)}, with a sum of squares of {optimum.rss:.6g}. The "
        "optimum may lie at infinity, or beyond what float64 can hold. Try centring or rescaling "
        f"{names}, as in (x/2000)**b or exp(b*(x - 2000)), or give bounds or another start.{noisy}"
    )


def findings(
    regression: Regression, problem: Problem, optimum: Optima, detour: Detour | None
) -> dict[str, str]:
    """Every reason to look twice at the optimum of one data set, by its kind."""
    found = _of_search(regression, optimum, detour) if detour else {}
    if optimum.undetermined.any():
        found |= _of_flatness(regression, problem, optimum)
    if optimum.constant:
        found["constant"] = (
            "The fit is no better than a constant, so its parameters mean little. Check the "
            "formula, the start and the columns; the data may hold no signal."
        )
    if optimum.exact:
        found["exact"] = (
            "The fit is exact: the residuals are zero up to rounding, so every draw equals the "
            "estimate and intervals have zero width. Check that the response is measured data."
        )
    if (bound := (optimum.theta <= problem.lower) | (optimum.theta >= problem.upper)).any():
        found["on a bound"] = (
            f"The estimate of {_named(regression, bound)} is on a bound, where standard errors "
            "and the bootstrap are only a guide. Widen the bound, or hold it there with fixed=."
        )
    return found


def of_model(regression: Regression) -> dict[str, str]:
    """What holds for the model, whatever the data."""
    problem = regression.problem
    if problem.opaque or not problem.kinked:
        return {}
    message = (
        f"The model is not smooth in {_named(regression, np.array(problem.kinked))}: it has a "
        "kink or a jump that moves with them. The theory assumes a smooth model, so check the "
        "intervals with bayesboot.study.coverage, or round off the kink."
    )
    return {"not smooth": message}


def _of_search(regression: Regression, optimum: Optima, detour: Detour) -> dict[str, str]:
    found = {}
    if detour.restarted:
        found["restarted"] = (
            "The given start did not lead to a sound optimum, so another start was found "
            f"automatically. It led to {_point(regression, optimum.theta)}; pass these as start= "
            "if they make sense."
        )
    if detour.better is not None:
        theta, rss = detour.better
        found["local optimum"] = (
            f"The given start leads to a local optimum, with a sum of squares of "
            f"{optimum.rss:.6g}, which was kept. A better optimum, {rss:.6g}, lies at "
            f"{_point(regression, theta)}; pass these as start= to use it."
        )
    if detour.rivals:
        others = "; ".join(f"{_point(regression, t)} ({rss:.6g})" for t, rss in detour.rivals[:2])
        found["rival optima"] = (
            "Distinct optima fit about equally well, and the draws describe only the first: "
            f"{_point(regression, optimum.theta)} (sum of squares {optimum.rss:.6g}); {others}. "
            "Choose one with start= or bounds=."
        )
    return found


def _of_flatness(regression: Regression, problem: Problem, optimum: Optima) -> dict[str, str]:
    found, tangled = {}, optimum.undetermined & ~optimum.inert
    consequence = (
        "Their standard errors and calibrated intervals are infinite, and the spread of their "
        "draws means nothing"
    )
    if optimum.inert.any():
        found["no effect"] = (
            f"Undetermined: {_named(regression, optimum.inert)}, with no effect on the curve at "
            "the optimum, which lies at infinity or on a plateau and leaves them unbounded. "
            f"{consequence}. Hold them with fixed=, give bounds, or use a simpler model."
        )
    if tangled.any() and is_structural(problem, optimum):
        found["confounded"] = (
            f"Parameters {_named(regression, tangled)} are confounded: the data determine only "
            f"combinations of them. {consequence}. Fix one of them with fixed=, or centre a "
            "predictor that lies far from 0. The curve and the other parameters are not affected."
        )
    elif tangled.any():
        found["unbounded"] = (
            f"Undetermined: {_named(regression, tangled)}, which are unbounded: the optimum lies "
            f"at infinity or on a flat ridge, along which they move together. {consequence}. Give "
            "bounds, hold one with fixed=, or use a simpler model."
        )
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
            raise FitError(failure(regression, problem, optima[0]))
        notes = findings(regression, problem, optima[0], detours.get(0))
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
