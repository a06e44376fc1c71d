"""The fit of a whole regression, and the checks of its optimum."""

import html
import re
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special

from bayesboot._arrays import Array
from bayesboot._curves.curve import ANALYTIC
from bayesboot._diagnostics import of_fit
from bayesboot._diagnostics.warning import (
    Finding,
    FitError,
    listing,
    message,
    phrase,
    printable,
    quoted,
)
from bayesboot._optimize.optimum import Optima, gross_outliers, is_structural, serial_correlation
from bayesboot._optimize.reweighting import Fits, find_fits, impossible_rows
from bayesboot._optimize.search import Detour
from bayesboot._regression.regression import Regression

_UNLIKELY = 1e-3  # chance of so large a χ² under the stated noise
_ROUNDING = 1e-14  # relative error
LOW_WEIGHT = 0.25  # robustness weight below which a row is said to count little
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


def explain_failure(regression: Regression, fits: Fits, rows: Array | None = None) -> str:
    """Why one data set, which holds `rows` or all, has no trustworthy optimum."""
    problem, optimum = fits.given, fits.optima[0]
    if (bad := np.flatnonzero(impossible_rows(problem, problem.mean(optimum.theta[None])))).size:
        where = regression.describe_rows(bad if rows is None else rows[bad])
        return (
            f"No curve was found that family={problem.family.name!r} allows: the best is "
            f"{regression.family_range} at {where}. Give the formula a parameter for the "
            "background, give bounds or a start, or use another family."
        )
    if not np.isfinite(optimum.rss):
        rng = np.random.default_rng(0)
        points = rng.lognormal(0, 2, (8, problem.n_parameters)) * rng.choice([-1, 1, 1], (8, 1))
        bad = ~np.isfinite(problem.mean(np.clip(points, problem.lower, problem.upper)))
        failing = np.flatnonzero(bad.all(0)) if rows is None else rows[bad.all(0)]
        where = f" It fails at {regression.describe_rows(failing)}." if failing.size else ""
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
    fits: Fits,
    d: int,
    detour: Detour | None,
    rows: Array | None = None,
) -> list[Finding]:
    """Every reason to look twice at the optimum of data set `d`, which holds `rows` or all."""
    problem, optimum, family = fits.working.sets([d]), fits.optima[d], regression.family
    found = _check_search(regression, optimum, detour) if detour else []
    expects_them = family.robust or family.counts or problem.whitener is not None
    outliers = None if expects_them else gross_outliers(problem, optimum)
    if outliers is not None:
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
    if optimum.constant and outliers is None:
        found.append(of_fit.CONSTANT())
    if optimum.exact:
        found.append(of_fit.EXACT())
    stated = problem.known_noise and not family.counts
    if stated and special.chdtrc(optimum.dof, optimum.rss) < _UNLIKELY:
        found.append(of_fit.NOISE_UNDERSTATED(ratio=np.sqrt(optimum.rss / optimum.dof)))
    if (bound := (optimum.theta <= problem.lower) | (optimum.theta >= problem.upper)).any():
        found.append(of_fit.ON_A_BOUND(names=_named(regression, bound)))
    return found


def check_independence(regression: Regression, fits: Fits, d: int) -> list[Finding]:
    """Whether the residuals of data set `d` plainly follow each other."""
    problem, optima = fits.given, fits.optima
    found = None if optima.exact[d] else serial_correlation(problem, d, optima.residual[d])
    if found is None:
        return []
    kind = of_fit.CUMULATIVE if found[2] else of_fit.SERIAL
    name = regression.predictors[found[0]]
    return [
        kind(name=name, correlation=found[1], option=phrase(f"serial={name!r}", f"--serial {name}"))
    ]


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
    """A fit, as `Model.fit` returns it.

    Attributes
    ----------
    estimate : pandas.Series
        The free parameters, by name.
    std_error : pandas.Series
        Classical standard errors, which take the family's noise at its word: for counts a
        dispersion of 1, as in R's ``glm``. Infinite for a parameter that the data do not determine.
    cov : pandas.DataFrame
        The classical covariance matrix.
    sigma : float
        The family's ``sigma``. For least squares, and where the noise is known, the residual
        standard deviation ``sqrt(rss / dof)``.
    rss : float
        The residual sum of squares, each divided by its row's relative standard deviation.
        For counts, Pearson's sum.
    dof : int
        Rows less determined parameters, and less any rows that a robust fit rejects.
    noise : dict
        The noise's parameters: ``"sigma"``, with ``"sigma_power"`` for ``family="power"``. For
        counts, the ``"dispersion"``: Pearson's sum over `dof`.
    log_likelihood : float
        With all its constants, as R's ``logLik``. For a robust fit, of Student's t.
    weights : pandas.Series
        Each row's robustness weight, from 0 to 1, by its position in the data. It is 1 unless
        the family is robust.
    family : str
        Its name.
    """

    estimate: pd.Series
    std_error: pd.Series
    cov: pd.DataFrame
    sigma: float
    rss: float
    dof: int
    noise: dict[str, float] = field(default_factory=dict)
    log_likelihood: float = np.nan
    weights: pd.Series | None = None
    family: str = "normal"

    def _summary(self) -> str:
        if self.family == "normal":
            return f"sigma {self.sigma:.6g} on {self.dof} degrees of freedom, rss {self.rss:.6g}"
        noise = ", ".join(f"{name} {value:.6g}" for name, value in self.noise.items())
        text = (
            f"{self.family}: {noise} on {self.dof} degrees of freedom, "
            f"log likelihood {self.log_likelihood:.6g}"
        )
        if self.weights is not None and len(low := self.weights[self.weights < LOW_WEIGHT]):
            text += "\nlow weights: " + listing(f"row {k} ({w:.2f})" for k, w in low.items())
        return text

    def _table(self) -> pd.DataFrame:
        # The errors of an exact fit are rounding, and would bring out the estimates' own.
        errors = self.std_error.where(self.std_error > _ROUNDING * self.estimate.abs(), np.inf)
        shown = pd.Series(map(_shown, self.estimate, errors), self.estimate.index)
        return pd.DataFrame({"estimate": shown, "std_error": self.std_error}).rename(
            index=printable
        )

    def __repr__(self) -> str:
        return f"{self._table().to_string(float_format='{:.6g}'.format)}\n{self._summary()}"

    def _repr_html_(self) -> str:
        summary = html.escape(self._summary()).replace("\n", "<br>")
        return f"{self._table().to_html(float_format='{:.6g}'.format, border=0)}<p>{summary}</p>"


_FITTED: WeakKeyDictionary[Regression, tuple[Fits, list[Finding]]] = WeakKeyDictionary()


def fit_of(regression: Regression) -> tuple[Fits, list[Finding]]:
    """The fit, as a batch of one, and the warnings that go with it. Found once per model."""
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
        fits, detours = find_fits(regression.problem, regression.start)
        if not fits.optima.converged[0]:
            raise FitError(explain_failure(regression, fits))
        notes = check_optimum(regression, fits, 0, detours.get(0))
        if regression.gaps is not None:
            notes += regression.gaps.check(fits.optima.theta[0])
        _FITTED[regression] = fits, notes
    return _FITTED[regression]


def summarize(regression: Regression, fits: Fits) -> Fit:
    """Label a fit."""
    optimum, family = fits.optima[0], regression.family
    labels, unknown, scatter = regression.labels, optimum.undetermined, optimum.rss / optimum.dof
    cov = np.where(unknown | unknown[:, None], np.inf, optimum.unit_cov * optimum.variance)
    noise = dict(zip(family.noise_names, fits.noise[0].tolist(), strict=False))
    weights = np.ones(regression.y.size)
    if family.robust:
        weights = (fits.working.root_precision[0] / fits.given.root_precision[0]) ** 2
    return Fit(
        pd.Series(optimum.theta, labels, name="estimate", copy=True),
        pd.Series(np.sqrt(np.diag(cov)), labels, name="std_error"),
        pd.DataFrame(cov, labels, labels),
        noise.get("sigma", float(np.sqrt(scatter))),
        float(optimum.rss),
        int(optimum.dof),
        noise or ({"dispersion": float(scatter)} if family.counts else {"sigma": 1.0}),
        fits.log_likelihood(0),
        pd.Series(weights.round(10), regression.row_labels, name="weight"),
        family.name,
    )
