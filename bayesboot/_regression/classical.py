"""What the likelihood alone says: profile intervals, lack of fit, and which model fits better."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesboot._arguments import check_prob
from bayesboot._arrays import Array, divide
from bayesboot._diagnostics.warning import prefixed, warn
from bayesboot._families import FAMILIES
from bayesboot._optimize.optimum import settle_each
from bayesboot._optimize.profile import profile_limits
from bayesboot._optimize.reweighting import Fits
from bayesboot._optimize.search import find_optima, search
from bayesboot._regression.fit import check_model, fit_of
from bayesboot._regression.regression import Regression, regression_of
from bayesboot._results.printing import legible

_NESTED = 1e-8  # share of a curve's variation that a model which contains it may leave unfitted
_OVERDISPERSED = 0.05  # chance of Pearson's sum, below which a test of counts allows for it


def _dispersion(fits: Fits) -> tuple[float, float]:
    """What a deviance is divided by, and its degrees of freedom."""
    optimum, problem = fits.optima[0], fits.given
    scattered = problem.family.counts and special.chdtrc(optimum.dof, optimum.rss) < _OVERDISPERSED
    if problem.known_noise and not scattered:
        return 1.0, np.inf
    return float(optimum.rss / optimum.dof), float(optimum.dof)


def _chance(statistic: float, extra: float, dof: float) -> float:
    """Of so large an F; with infinite `dof`, the same as χ²'s."""
    if np.isinf(dof):
        return float(special.chdtrc(extra, statistic * extra))
    return float(special.fdtrc(extra, dof, statistic))


def profile(regression: Regression, prob: float) -> pd.DataFrame:
    """Do what `Model.profile` documents."""
    prob, (fits, notes) = check_prob(prob), fit_of(regression)
    optimum, (variance, dof) = fits.optima[0], _dispersion(fits)
    limits = np.tile(optimum.theta, (2, 1))
    if not optimum.exact:
        target = float(special.stdtrit(min(dof, 1e15), (1 + prob) / 2))
        problem = fits.working if regression.family.robust else fits.loss
        limits = profile_limits(problem, optimum, variance, target)
    warn(*check_model(regression), *notes)
    columns = {"estimate": optimum.theta, "lower": limits[0], "upper": limits[1]}
    return legible(pd.DataFrame(columns, regression.labels))


def _lack_of_fit(regression: Regression, fits: Fits) -> dict[str, float] | None:
    """Against a free mean for each distinct row; None if that leaves nothing to test."""
    problem, optimum = fits.working, fits.optima[0]
    keys = np.vstack([problem.columns[:, 0], problem.cell_of_row])
    codes = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    root = np.broadcast_to(problem.root_precision, problem.y.shape)[0]
    between = divide(
        np.bincount(codes, optimum.residual * root) ** 2, np.bincount(codes, root**2)
    ).sum()
    extra = int(codes.max() + 1 - optimum.rank)
    dof, within = float(optimum.dof) - extra, float(optimum.rss - between)
    if extra < 1 or problem.whitener is not None:
        return None
    replicated = dof >= 1 and within > 0
    if problem.known_noise and not (regression.family.counts and replicated):
        dof, within = np.inf, np.nan
    elif not replicated:
        return None
    statistic = between / extra / (1.0 if np.isinf(dof) else within / dof)
    return {
        "F": statistic,
        "extra_dof": extra,
        "dof": dof,
        "p_value": _chance(statistic, extra, dof),
    }


def lack_of_fit(regression: Regression) -> pd.Series:
    """Do what `Model.lack_of_fit` documents."""
    fits, notes = fit_of(regression)
    if (found := _lack_of_fit(regression, fits)) is None:
        raise ValueError(
            "A test of lack of fit needs independent replicates that differ, and more distinct "
            "rows than parameters. Look at plot_residuals, or use compare_models."
        )
    warn(*notes)
    return pd.Series(found, name="lack_of_fit", dtype=float)


def _contains(fits: Fits, mean: Array) -> bool:
    """Whether a model can take a curve exactly."""
    problem = replace(fits.given, family=FAMILIES["normal"], y=mean[None], known_noise=False)
    allowed = (
        _NESTED * (((mean - mean.mean()) * problem.root_precision) ** 2).sum()
        + 1e4 * problem.floor[0]
    )
    if find_optima(problem, fits.optima.theta)[0].rss[0] <= allowed:
        return True
    points = search(problem, np.full(problem.n_parameters, np.nan))
    return bool(len(points) and settle_each(problem, points).rss.min() <= allowed)


def _nested_test(pair: list[tuple[Regression, Fits]]) -> tuple[float, float]:
    """F and its chance, if the model with fewer parameters is a case of the other."""
    (small, few), (large, many) = sorted(pair, key=lambda item: item[1].optima.rank[0])
    extra, mean = many.optima.rank[0] - few.optima.rank[0], few.given.mean(few.optima.theta)[0]
    alike = small.family.name == large.family.name and small.known_noise == large.known_noise
    weighted_alike = np.array_equal(few.given.root_precision, many.given.root_precision)
    if not (extra and alike and weighted_alike and _contains(many, mean)):
        return np.nan, np.nan
    # Both curves are judged by the larger model's loss, with its noise.
    loss, (variance, dof) = many.loss, _dispersion(many)
    constants = () if loss.constants is None else loss.constants
    deviances = [
        (loss.family.loss.evaluate([m, loss.y, *constants])[0] * loss.root_precision**2).sum()
        for m in (mean, many.given.mean(many.optima.theta))
    ]
    statistic = float(divide(max(deviances[0] - deviances[1], 0) / extra, variance, np.inf))
    return statistic, _chance(statistic, extra, dof)


def compare_models(models: Mapping[str, Any]) -> pd.DataFrame:
    """Compare rival models of the same data.

    Parameters
    ----------
    models : dict
        Each `Model` by a name. Put a model next to the one that it extends.

    Returns
    -------
    pandas.DataFrame
        By name: the number of ``parameters``, the noise's included; ``log_likelihood``, ``aic``
        and ``bic`` as R counts them; ``aicc``, which suits few rows, and its Akaike ``weight``;
        ``F`` and ``p_value`` against the model before, if one of the two is nested in the other;
        and the chance of the ``lack_of_fit``, if there are replicates.

    Raises
    ------
    ValueError
        If the models have other rows or another response.

    Notes
    -----
    Counts and known noise get the likelihood-ratio test, and ``F`` is then χ² over its degrees of
    freedom; overdispersed counts get the quasi-likelihood F test. All these figures assume
    independent rows with the family's noise, which the bootstrap's intervals do not.

    Examples
    --------
    >>> import bayesboot as bb
    >>> data = bb.load_example("puromycin")
    >>> shared = bb.Model("rate ~ michaelis_menten(conc, Vm[state], K)", data)
    >>> apart = bb.Model("rate ~ michaelis_menten(conc, Vm[state], K[state])", data)
    >>> bb.compare_models({"one K": shared, "two": apart})["p_value"].round(3).tolist()
    [nan, 0.206]
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError("models must be a dict of Models, such as {'simple': a, 'extended': b}.")
    regressions = {name: regression_of(model) for name, model in models.items()}
    first, rows, before = next(iter(regressions)), {}, list[tuple[Regression, Fits]]()
    for name, regression in regressions.items():
        _check_same_data(first, regressions[first], name, regression)
        fits, notes = fit_of(regression)
        warn(*(prefixed(f"Model {name!r}:", note) for note in notes))
        n, k = regression.y.size, int(fits.optima.rank[0]) + fits.noise.shape[1]
        likelihood, before = fits.log_likelihood(0), [*before[-1:], (regression, fits)]
        statistic, chance = _nested_test(before) if len(before) == 2 else (np.nan, np.nan)
        aic = 2 * k - 2 * likelihood
        rows[name] = {
            "parameters": k,
            "log_likelihood": likelihood,
            "aic": aic,
            "aicc": aic + (2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf),
            "bic": k * np.log(n) - 2 * likelihood,
            "F": statistic,
            "p_value": chance,
            "lack_of_fit": (_lack_of_fit(regression, fits) or {}).get("p_value", np.nan),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    with np.errstate(all="ignore"):
        table.insert(5, "weight", special.softmax(-table["aicc"].to_numpy() / 2))
    return table


def _check_same_data(first: str, a: Regression, name: str, b: Regression) -> None:
    if not np.array_equal(a.observed, b.observed):
        sizes = f"{a.y.size} rows of {a.response!r} and {b.y.size} rows of {b.response!r}"
        raise ValueError(
            f"The models {first!r} and {name!r} are fitted to different data ({sizes}), so their "
            "likelihoods cannot be compared. Give them the same rows, in one order, and the same "
            "left side; for noise that grows, use a family in place of a logarithm."
        )
    if a.family.counts != b.family.counts:
        raise ValueError(
            f"One of {first!r} and {name!r} gives probabilities of counts and the other a density, "
            "so their likelihoods cannot be compared. Use the same kind of family."
        )
