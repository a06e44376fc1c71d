"""`interval` and `calibrate`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesboot._analysis.evidence import cautions, evidence_for
from bayesboot._arguments import check_choice, check_prob
from bayesboot._errors import quoted, warn
from bayesboot._inference.calibration import calibrated_draws
from bayesboot._inference.intervals import METHODS, OF_DRAWS, limits
from bayesboot._results.container import Result
from bayesboot._results.record import (
    PREDICTIVE,
    Record,
    flat_draws,
    scalar_labels,
    select,
    with_flat_draws,
)


def interval(
    idata: Result,
    prob: float = 0.95,
    *,
    method: str = "calibrated",
    var_names: str | Sequence[str] | None = None,
    group: str | None = None,
) -> pd.DataFrame:
    """Compute an interval for each scalar quantity of a result.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`, fresh or from a file.
    prob : float, default 0.95
        The level.
    method : str, default "calibrated"
        ``"calibrated"`` corrects for few rows or clusters. ``"percentile"`` and ``"hdi"`` take
        the draws as they are. ``"basic"``, ``"pivot"`` and ``"bca"`` divide their spread by τ.
        ``"wald"`` is the classical t interval, which assumes independent rows of equal noise.
        A `Statistic` has neither ``"pivot"`` nor ``"wald"``.
    var_names : str or sequence of str, optional
        By default, every variable of the group.
    group : {"posterior", "predictions", "posterior_predictive"}, optional
        By default the first of these that holds `var_names`. New observations are calibrated as
        they are drawn, so their calibrated interval is their percentile interval.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``lower`` and ``upper``, with ArviZ's row labels.

    Warns
    -----
    BootstrapWarning
        For an exact fit, an estimate on a bound, a leverage of 1, draws that failed, and
        quantities that the data do not determine.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("y ~ exp(-b1*x) / (b2 + b3*x)", bb.load_example("chwirut1"))
    >>> bb.interval(bb.sample(model, random_seed=1), var_names="b1").round(2)
        estimate  lower  upper
    b1      0.19   0.15   0.23
    """
    prob, method = check_prob(prob), check_choice("method", method, METHODS)
    record = Record(idata)
    group = _group(record, var_names, group)
    names = select(var_names, record.groups[group].data_vars)
    if record.settings["kind"] == "statistic" and method in ("pivot", "wald"):
        raise ValueError(
            f"method={method!r} needs a fitted model, and does not apply to a Statistic. Use "
            "'calibrated', 'percentile', 'hdi', 'basic' or 'bca'."
        )
    if method == "calibrated" and record.groups[group].attrs.get("kind") == "response":
        method = "percentile"
    known = [name for name in names if record.knows(name, group) or method not in OF_DRAWS]
    tables, messages = [], []
    if known:
        scalars = record.scalars(known, group)
        evidence = evidence_for(record, scalars)
        messages = cautions(record, scalars, evidence)
    if method in OF_DRAWS:
        for name in names:
            variable = record.groups[group][name]
            ordered = np.sort(flat_draws(variable), axis=-1)
            centre = record.estimate(name, group) if name in known else np.median(ordered, -1)
            tables.append(_table(scalar_labels(variable), centre, OF_DRAWS[method](ordered, prob)))
    else:
        if method == "bca" and (lacking := np.isnan(evidence.spread.third)).any():
            raise ValueError(
                f"BCa needs {quoted(np.array(scalars.labels)[lacking])} with each row left out in "
                "turn, which failed. Use another method."
            )
        tables.append(_table(scalars.labels, scalars.estimate, limits(method, evidence, prob)))
    count = record.groups[group].sizes["chain"] * record.groups[group].sizes["draw"]
    if method != "wald" and count * (1 - prob) < 2:
        messages.append(f"{count} draws are too few for a {100 * prob:g}% interval; draw more.")
    warn(*messages)
    return pd.concat(tables)


def _table(labels: list[str], estimate: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "lower": ends[:, 0], "upper": ends[:, 1]}, labels)


def _group(record: Record, var_names: str | Sequence[str] | None, group: str | None) -> str:
    present = [name for name in ("posterior", *PREDICTIVE) if name in record.groups]
    if group is not None:
        return check_choice("group", group, present)
    wanted = (
        {var_names} if isinstance(var_names, str) else set(() if var_names is None else var_names)
    )
    return next((g for g in present if wanted <= set(record.groups[g].data_vars)), "posterior")


def calibrate(idata: Result) -> Result:
    """Give each marginal the small-sample correction, for ArviZ to summarise and plot.

    Each draw keeps its rank and moves to the calibrated quantile of that rank, so percentile
    intervals of the new result, up to 99%, are the calibrated intervals of the old one.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`.

    Returns
    -------
    InferenceData or DataTree
        A new result, with the raw draws in the group ``raw_posterior``. Predicted curves are
        calibrated too. Only marginals are: for a function of several parameters use `derive`,
        before or after, and not arithmetic on these draws.
    """
    record, messages = Record(idata), []
    for group in ("posterior", *PREDICTIVE):
        if group in record.groups:
            names = [str(name) for name in record.groups[group].data_vars]
            messages += calibrate_variables(record, names, group)
    warn(*dict.fromkeys(messages))
    return record.result()


def calibrate_variables(record: Record, names: list[str], group: str) -> list[str]:
    """Calibrate some variables of an opened result in place, and return the cautions."""
    known = [name for name in names if record.knows(name, group)]
    messages = []
    if group == "posterior" and (foreign := [name for name in names if name not in known]):
        messages.append(
            f"{quoted(foreign)} did not come from bayesboot.derive and stay as they are."
        )
    if not known:
        return messages
    raw = record.groups[f"raw_{group}"] = record.raw(group)
    scalars = record.scalars(known, group)
    evidence = evidence_for(record, scalars)
    ends = np.cumsum([len(scalar_labels(raw[name])) for name in known])[:-1]
    parts = zip(known, np.split(calibrated_draws(evidence), ends), strict=True)
    record.groups[group] = record.groups[group].assign(
        {name: with_flat_draws(raw[name], draws) for name, draws in parts}
    )
    return messages + cautions(record, scalars, evidence)
