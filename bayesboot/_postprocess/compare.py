"""`compare`: fits side by side, with what their gaps suggest."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._arguments import check_prob
from bayesboot._arrays import Array, divide
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import quoted, warn
from bayesboot._intervals.methods import percentile
from bayesboot._postprocess.interval import interval_inputs
from bayesboot._postprocess.residuals import curve_is_wrong, dispersions, noise_is_unequal
from bayesboot._results.container import SAMPLE_DIMS, Result, unpack
from bayesboot._results.record import Record, flat_draws, is_bootstrap, scalar_labels, select

_MOST_R_HAT = 1.01  # ArviZ's own limit
_MOST_DIVERGING = 0.01  # share of draws; more reach into the tails of a 95% interval
_SHIFTED = 0.3  # standard deviations; a smaller gap barely changes an interval's coverage
_WIDER = 1.15  # a ratio of widths that Monte Carlo error does not explain


class Draws(NamedTuple):
    """One fit."""

    by_label: dict[str, Array]
    bootstrap: bool
    trouble: str  # why its draws cannot be trusted, if so


def shared_draws(
    fits: Mapping[str, Result], var_names: str | Sequence[str] | None
) -> dict[str, Draws]:
    """Each fit's draws of the scalars that all have, matched by label."""
    if not isinstance(fits, Mapping) or callable(getattr(fits, "to_netcdf", None)) or not fits:
        raise TypeError("fits must be a dict of results, such as {'bootstrap': a, 'nuts': b}.")
    opened = {str(name): unpack(fit) for name, fit in fits.items()}
    for name, groups in opened.items():
        if "posterior" not in groups:
            raise ValueError(f"The fit {name!r} has no posterior group.")
    posteriors = [groups["posterior"] for groups in opened.values()]
    common = [name for name in posteriors[0].data_vars if all(name in p for p in posteriors)]
    names = select(var_names, common) if common else []
    found = [
        {k: v for n in names for k, v in zip(scalar_labels(p[n]), flat_draws(p[n]), strict=True)}
        for p in posteriors
    ]
    labels = [label for label in found[0] if all(label in draws for draws in found)]
    if not labels:
        held = "; ".join(f"{k!r} has {quoted(g['posterior'].data_vars)}" for k, g in opened.items())
        raise ValueError(f"The fits share no quantity, by name and level: {held}.")
    for name, draws in zip(opened, found, strict=True):
        if broken := [label for label in labels if not np.isfinite(draws[label]).all()]:
            raise ValueError(f"The fit {name!r} has draws of {quoted(broken)} that are not finite.")
    return {
        name: Draws({k: draws[k] for k in labels}, is_bootstrap(groups), _trouble(groups, names))
        for (name, groups), draws in zip(opened.items(), found, strict=True)
    }


def _trouble(groups: dict[str, xr.Dataset], names: list[str]) -> str:
    stats, found = groups.get("sample_stats", xr.Dataset()), []
    share = float(stats["diverging"].mean()) if "diverging" in stats else 0.0
    if is_bootstrap(groups):  # independent draws, for which r_hat is only noise
        return f"{share:.1%} of its refits failed" if share > _MOST_DIVERGING else ""
    if (r_hat := _r_hat(groups["posterior"][names])) > _MOST_R_HAT:
        found.append(f"r_hat reaches {r_hat:.3f}")
    if share > _MOST_DIVERGING:
        found.append(f"{share:.1%} of its draws diverged")
    return " and ".join(found)


def _r_hat(posterior: xr.Dataset) -> float:
    """The largest r_hat; a single chain is cut in two."""
    import arviz

    largest = 1.0
    for variable in posterior.data_vars.values():
        values = variable.transpose(*SAMPLE_DIMS, ...).values
        values = values.reshape(*values.shape[:2], -1)
        if len(values) == 1:
            values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
        values = values[..., np.ptp(values, axis=(0, 1)) > 0] if values.size else values
        if values.size:
            with np.errstate(all="ignore"):
                found = arviz.rhat(xr.Dataset({"x": ((*SAMPLE_DIMS, "i"), values)}))["x"].values
            largest = max(largest, np.nan_to_num(found, nan=np.inf, posinf=np.inf).max())
    return float(largest)


def compare(
    fits: Mapping[str, Result], prob: float = 0.95, *, var_names: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Put fits side by side, and say what their differences suggest.

    Parameters
    ----------
    fits : dict
        Results by name, of `sample`, `pymc.sample` or any other sampler. The first is the
        reference. Draws are taken as they are; sample with ``calibrate=True``, or use
        `calibrate`, to compare a bootstrap's calibrated draws.
    prob : float, default 0.95
        The level of the equal-tailed intervals.
    var_names : str or sequence of str, optional
        By default, all that the fits share.

    Returns
    -------
    pandas.DataFrame
        A row for each quantity and fit: ``mean``, ``sd``, ``lower``, ``upper``; the ``shift`` of
        the mean from the reference, in the reference's standard deviations; the ``width_ratio``
        to the reference's interval; whether the fit ``converged``; and a ``note``.

    Warns
    -----
    BootstrapWarning
        If a fit did not converge: r_hat above 1.01, or more than 1% of draws diverging.
    """
    prob, found = check_prob(prob), shared_draws(fits, var_names)
    results = {str(name): fit for name, fit in fits.items()}
    explainers = {name: _Explainer(results[name]) for name, fit in found.items() if fit.bootstrap}
    first = next(iter(found))
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for label in found[first].by_label:
        for name, fit in found.items():
            draws = fit.by_label[label]
            lower, upper = percentile(np.sort(draws), prob)
            row = rows.setdefault((label, name), {"mean": draws.mean(), "sd": draws.std()})
            row.update(lower=lower, upper=upper)
            base = rows[label, first]
            gap, widths = row["mean"] - base["mean"], (upper - lower, base["upper"] - base["lower"])
            row["shift"] = float(divide(gap, base["sd"], np.copysign(np.inf, gap) if gap else 0))
            row["width_ratio"] = float(divide(*widths, np.inf if widths[0] else 1))
            row["converged"] = not fit.trouble
            row["note"] = _note(label, {first: base, name: row}, found, explainers)
    warn_of_trouble(found)
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.rename_axis(["quantity", "fit"])


def warn_of_trouble(found: dict[str, Draws]) -> None:
    """Warn of each fit that did not converge."""
    for name, fit in found.items():
        if fit.trouble:
            remedy = (
                "See sample's warning." if fit.bootstrap else "Sample longer, or reparameterise."
            )
            warn(of_draws.NOT_CONVERGED(name=name, trouble=fit.trouble, remedy=remedy))


def _note(
    label: str, pair: dict[str, dict], found: dict[str, Draws], explainers: dict[str, "_Explainer"]
) -> str:
    first, name = next(iter(pair)), next(reversed(pair))
    if found[name].trouble:
        return f"did not converge: {found[name].trouble}"
    if name == first:
        return "reference"
    if found[first].trouble:
        return "the reference did not converge"
    shift, ratio = pair[name]["shift"], pair[name]["width_ratio"]
    if abs(shift) <= _SHIFTED and 1 / _WIDER <= ratio <= _WIDER:
        return "agrees"
    bootstraps = [key for key in pair if key in explainers]
    if len(bootstraps) == 2 and _are_rivals(*(explainers[key].record for key in pair)):
        return "differs: rival models of the same data; choose between them with compare_models"
    if len(bootstraps) != 1:
        return (
            "differs: other data, weights or calibration"
            if bootstraps
            else "differs: other priors or data"
        )
    ours = bootstraps[0]
    theirs = pair[name if ours == first else first]
    wider = float(divide(pair[ours]["sd"], theirs["sd"], np.inf))
    causes = explainers[ours].causes(label, abs(shift), wider, theirs["sd"])
    return "suggests " + "; or ".join(causes) if causes else "differs, for no cause that is evident"


def _are_rivals(a: Record, b: Record) -> bool:
    """Whether two results come from different models of one response."""
    first, second = ([v.values for v in r.groups.get("observed_data", {}).values()] for r in (a, b))
    same = len(first) == len(second) == 1 and np.array_equal(first[0], second[0])
    models = [
        (
            r.settings["model"].replace(" ", ""),
            r.settings.get("fixed"),
            r.settings.get("family", "normal"),
        )
        for r in (a, b)
    ]
    return same and models[0] != models[1]


class _Explainer:
    """Why a bootstrap might differ from a posterior."""

    def __init__(self, result: Result) -> None:
        self.record = Record(result)
        self.least_squares = self.record.settings["kind"] == "least squares"

    @cached_property
    def _sizes(self) -> dict[str, tuple[float, float, bool]]:
        """By label: calibrated over raw width, the classical error, and whether it is sigma."""
        names = [str(name) for name in self.record.raw() if self.record.knows(str(name))]
        scalars = self.record.scalars(names)
        e = interval_inputs(self.record, scalars)
        tables = self.record.tables
        unit_dof = tables.of_levels(tables.unit_dof, scalars.terms, len(scalars.labels))
        growth = e.variances.widening(unit_dof, e.tau)
        sizes = zip(growth, np.sqrt(e.variances.classical), scalars.is_noise, strict=True)
        return dict(zip(scalars.labels, sizes, strict=True))

    @cached_property
    def _misfits(self) -> list[str]:
        tests = {
            "unequal noise, which the residuals show: trust the bootstrap": noise_is_unequal,
            "a wrong curve, as the residuals have a trend": curve_is_wrong,
        }
        found = [text for text, test in tests.items() if self.least_squares and test(self.record)]
        settings = self.record.settings
        counts = settings.get("counts") or settings.get("family") in ("binomial", "poisson")
        if counts and (dispersion := dispersions(self.record).max()) > 1:
            excess = f"{dispersion:.3g} times the likelihood's variance"
            return [f"overdispersion, {excess}: trust the bootstrap"]
        return found

    def causes(self, label: str, shift: float, wider: float, their_sd: float) -> list[str]:
        """The likely causes, where the bootstrap is `wider` times as wide as the posterior."""
        settings = self.record.settings
        if label in settings.get("prior_led", []):
            if settings["hierarchical"]:
                return ["a hierarchical model, which its mode does not summarise: trust NUTS"]
            return ["a variable that its prior determines, which takes no weight: trust NUTS"]
        growth, classical, is_noise = self._sizes.get(label, (1.0, 0.0, False))
        few, causes = growth > 1.1, []
        if their_sd < 0.75 * classical or shift > (2 if few else 0.75):
            causes.append("a strong prior, or another model")
        if not 1 / _WIDER <= wider <= _WIDER:
            if settings["cluster"] is not None:
                causes.append("dependence within clusters, which the bootstrap allows for")
            causes += self._misfits
            if is_noise and wider > 1 and not few:
                causes.append("noise with heavier tails than the normal")
        if few and not self.record.calibrated and wider < 1:
            causes.append("few rows, for which raw draws are too narrow: use calibrate")
        elif few and not causes and (self.record.calibrated or wider <= _WIDER):
            causes.append("few rows, which leave the bootstrap unsure of the noise")
        return causes
