"""`interval`, `calibrate` and `pivot`: from a result's draws to intervals."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesboot._arguments import check_choice, check_direction, check_prob
from bayesboot._arrays import Array, divide
from bayesboot._diagnostics import of_draws, of_pymc
from bayesboot._diagnostics.warning import Finding, quoted, warn
from bayesboot._intervals.methods import (
    FAILED_SHARE,
    METHODS,
    OF_DRAWS,
    IntervalInputs,
    distorted,
    joint_level,
    limits,
    percentile,
    recycled_pivot,
)
from bayesboot._intervals.sandwich import Variances
from bayesboot._postprocess.migration import ensure_calibrated
from bayesboot._results.container import SAMPLE_DIMS, SLASH, Result
from bayesboot._results.printing import legible
from bayesboot._results.record import (
    PREDICTIVE,
    Linearization,
    Record,
    Scalars,
    Terms,
    flat_draws,
    has_known_noise,
    scalar_labels,
    select,
    with_flat_draws,
)
from bayesboot._results.sampled import open_record

_HIDDEN_SHARE = 0.01  # of a variance that rows of leverage 1 may hide without a warning
_FAILED_RAW_SHARE = 0.001  # of raw draws; fewer do not reach the end of a 99% interval


def _jackknife_variances(tables: Linearization, terms: Terms, count: int) -> Variances:
    """A statistic has no sandwich: its draws give the spread, and its jackknife the skewness."""
    second, third = np.zeros(count), np.zeros(count)
    for level in np.unique(terms.level):
        which = terms.level == level
        influence = tables.jacobian[tables.rows_of(np.array([level]))[0]]
        gradient = terms.gradient[which].T
        values = np.nan_to_num(influence) @ gradient
        values[:, np.isnan(influence).any(0) @ (gradient != 0)] = np.nan
        second[terms.quantity[which]] += (values**2).sum(0)
        third[terms.quantity[which]] += (values**3).sum(0)
    one, zero = np.ones(count), np.zeros(count)
    return Variances(
        zero, one, one, 1 / tables.of_levels(tables.dof, terms, count), zero, second, third, zero
    )


def interval_inputs(
    record: Record, scalars: Scalars, calibrated: Array | None = None, *, flaws_only: bool = False
) -> IntervalInputs:
    """For some scalars of a result, with their `calibrated` draws if those are needed."""
    tables, terms, count = record.tables, scalars.terms, scalars.estimate.size
    statistic = record.settings["kind"] == "statistic"
    return IntervalInputs(
        scalars.draws,
        calibrated,
        scalars.estimate,
        scalars.lower,
        scalars.upper,
        tables.of_levels(tables.tau, terms, count),
        tables.of_levels(tables.dof, terms, count),
        _jackknife_variances(tables, terms, count)
        if statistic
        else tables.variances(terms, count, flaws_only=flaws_only),
    )


def cautions(record: Record, scalars: Scalars, inputs: IntervalInputs) -> list[Finding]:
    """What limits the worth of these scalars' intervals."""
    variances, labels = inputs.variances, np.array(scalars.labels)
    flat = variances.flat > 0
    variance = record.tables.of_levels(record.tables.variance, scalars.terms, labels.size)
    exact = (variance == 0) & ~flat
    bound = ((scalars.estimate <= scalars.lower) | (scalars.estimate >= scalars.upper)) & ~exact
    identical = (scalars.draws.min(-1) == scalars.draws.max(-1)) & (
        record.settings["kind"] == "statistic"
    )
    known = has_known_noise(record.settings, record.tables) and record.settings["cluster"] is None
    hidden = (variances.hidden > _HIDDEN_SHARE * variances.adjusted) & (not known)
    led = np.isin(labels, record.settings.get("prior_led", []))
    hierarchical = record.settings.get("hierarchical", False)
    kinds = [
        (of_pymc.HIERARCHICAL, (flat | led) & hierarchical),
        (of_pymc.PRIOR_LED_INTERVAL, led & (not hierarchical)),
        (of_draws.UNDETERMINED, flat & (not hierarchical)),
        (of_draws.IDENTICAL_DRAWS, identical),
        (of_draws.EXACT_INTERVAL, exact),
        (of_draws.ONE_SIDED, bound & ~flat),
        (of_draws.HIDDEN_NOISE, hidden & ~flat),
    ]
    return [kind(names=labels[which].tolist()) for kind, which in kinds if which.any()]


def _failed(record: Record, *, calibrated: bool) -> xr.DataArray | None:
    """Which of the raw or the calibrated draws did not converge."""
    stats = record.groups.get("sample_stats", xr.Dataset())
    names = ["calibrated_status", "status"] if calibrated else ["status"]
    return next((stats[name] != 0 for name in names if name in stats), None)


def _open_tails(record: Record, tolerated: float, *, calibrated: bool) -> list[Finding]:
    failed = _failed(record, calibrated=calibrated)
    if failed is None or (worst := float(failed.mean(SAMPLE_DIMS).max())) <= tolerated:
        return []
    share = f"{'Up to ' * (failed.ndim > 2)}{100 * worst:.3g}%"
    return [of_draws.OPEN_TAIL(share=share, kind="calibrated" if calibrated else "raw")]


def interval(
    idata: Result,
    prob: float = 0.95,
    *,
    method: str = "calibrated",
    var_names: str | Sequence[str] | None = None,
    group: str | None = None,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Compute an interval for each scalar quantity of a result.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`, fresh or from a file.
    prob : float, default 0.95
        The level.
    method : str, default "calibrated"
        ``"calibrated"`` is the quantiles of the calibrated draws, which hold on few rows or
        clusters. ``"percentile"`` and ``"hdi"`` take the draws of the group as they are.
        ``"basic"``, ``"pivot"`` and ``"bca"`` divide their spread by τ.
        ``"wald"`` is the classical t interval, which assumes independent rows of equal noise.
        A `Statistic` has neither ``"pivot"`` nor ``"wald"``.
    var_names : str or sequence of str, optional
        By default, every variable of the group.
    group : {"posterior", "predictions", "posterior_predictive"}, optional
        By default the first of these that holds `var_names`. New observations are calibrated as
        they are drawn, so their calibrated interval is their percentile interval.
    simultaneous : bool, default False
        Widen the intervals so that they hold all together, as a band for a whole curve does.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``lower`` and ``upper``, with ArviZ's row labels.

    Warns
    -----
    BootstrapWarning
        For an exact fit, an estimate on a bound, a leverage of 1, draws that failed, and
        quantities that the data do not determine.

    Notes
    -----
    docs/intervals.md defines each method, and docs/coverage.md gives their measured coverage.

    References
    ----------
    Efron, B. (1987). Better bootstrap confidence intervals. Journal of the American Statistical
    Association 82, 171-185.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("y ~ exp(-b1*x) / (b2 + b3*x)", bb.load_example("chwirut1"))
    >>> bb.interval(bb.sample(model, random_seed=1), var_names="b3").round(3)
        estimate  lower  upper
    b3     0.011  0.009  0.012
    """
    prob, method = check_prob(prob), check_choice("method", method, METHODS)
    record = open_record(idata, extended_only=True)
    group = _group(record, var_names, group)
    if simultaneous and method not in ("calibrated", "percentile"):
        raise ValueError("simultaneous=True needs method='calibrated' or 'percentile'.")
    if not record.linearized and method not in OF_DRAWS:
        check_choice("method for another sampler's draws", method, ("calibrated", *OF_DRAWS))
        method = "percentile"
    names = select(var_names, record.groups[group].data_vars)
    if record.settings["kind"] == "statistic" and method in ("pivot", "wald"):
        raise ValueError(
            f"method={method!r} needs a fitted model, and does not apply to a Statistic. Use "
            "'calibrated', 'percentile', 'hdi', 'basic' or 'bca'."
        )
    if method == "calibrated" and record.groups[group].attrs.get("kind") == "response":
        method = "percentile"
    # Whatever was computed from edited draws has no estimate either.
    plain = method in OF_DRAWS or bool(record.edited)
    known = [name for name in names if record.knows(name, group) or not plain]
    calibrated = method == "calibrated"
    messages = ensure_calibrated(record) if calibrated else []
    if record.edited and known != names:
        messages.append(of_draws.EDITED_DRAWS(names=record.edited))
    if known:
        scalars = record.scalars(known, group)
        draws = record.calibrated_draws(known, group) if calibrated else None
        inputs = interval_inputs(record, scalars, draws, flaws_only=method not in ("bca", "wald"))
        messages += cautions(record, scalars, inputs)
        calibrated |= record.calibrated and method in OF_DRAWS
        tolerated = (1 - prob) / 4 if calibrated else _FAILED_RAW_SHARE  # half of a tail
        if not inputs.variances.flat.any():
            messages += _open_tails(record, tolerated, calibrated=calibrated)
    level = prob
    if simultaneous:
        shown = [flat_draws(record.groups[group][name]) for name in names]
        own = method in OF_DRAWS or known != names
        level = joint_level(np.concatenate(shown) if own else np.asarray(draws), prob)
    tables, labels = [], []
    for name in names:
        variable = record.groups[group][name]
        labels += scalar_labels(variable)
        if method in OF_DRAWS or name not in known:
            ordered = np.sort(flat_draws(variable), axis=-1)
            centre = record.estimate(name, group) if name in known else np.median(ordered, -1)
            ends = OF_DRAWS.get(method, percentile)(ordered, level)
            tables.append(_table(scalar_labels(variable), centre, ends))
    if known and method not in OF_DRAWS:
        if method == "bca" and (lacking := np.isnan(inputs.variances.third)).any():
            raise ValueError(
                f"BCa needs {quoted(np.array(scalars.labels)[lacking])} with each row left out in "
                "turn, which failed. Use another method."
            )
        tables.append(_table(scalars.labels, scalars.estimate, limits(method, inputs, level)))
    count = record.groups[group].sizes["chain"] * record.groups[group].sizes["draw"]
    if method != "wald" and count * (1 - prob) < 2:
        messages.append(of_draws.FEW_DRAWS(count=count, percent=100 * prob))
    warn(*messages)
    table = pd.concat(tables)
    return legible(table.loc[labels] if record.edited else table)


def _table(labels: list[str], estimate: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "lower": ends[:, 0], "upper": ends[:, 1]}, labels)


def _group(record: Record, var_names: str | Sequence[str] | None, group: str | None) -> str:
    present = [name for name in ("posterior", *PREDICTIVE) if name in record.groups]
    if group is not None:
        return check_choice("group", group, present)
    wanted = (
        {var_names} if isinstance(var_names, str) else set(() if var_names is None else var_names)
    )
    wanted = {str(name).replace("/", SLASH) for name in wanted}
    return next((g for g in present if wanted <= set(record.groups[g].data_vars)), "posterior")


def calibrate(idata: Result) -> Result:
    """Put the calibrated draws in ``posterior``, for ArviZ to summarise and plot.

    Each is one whole parameter vector from a refit, so arithmetic on them is valid, and their
    percentile intervals are the calibrated intervals.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`.

    Returns
    -------
    InferenceData or DataTree
        A new result, with the raw draws in the group ``raw_posterior``. Derived quantities and
        predicted curves are calibrated too.

    See Also
    --------
    sample : With ``calibrate=True``, returns such a result at once.
    """
    record = Record(idata)
    messages, shown = ensure_calibrated(record), record.calibrated
    twins = {g: record.calibrated_twin(g) for g in ("posterior", *PREDICTIVE) if g in record.groups}
    record.calibrated = True
    for group, twin in twins.items():
        if twin is not None and not shown:
            raw = record.raw(group)
            record.store(
                group, raw, raw.assign({k: twin[k] for k in twin if record.knows(str(k), group)})
            )
    names = [str(name) for name in record.groups["posterior"].data_vars]
    if record.edited:
        messages.append(of_draws.EDITED_DRAWS(names=record.edited))
    if foreign := [name for name in names if not record.knows(name) and name not in record.edited]:
        messages.append(of_draws.FOREIGN_VARIABLE(names=foreign))
    if known := [name for name in names if record.knows(name)]:
        scalars = record.scalars(known)
        inputs = interval_inputs(record, scalars, flaws_only=True)
        messages += cautions(record, scalars, inputs)
        if (failed := _failed(record, calibrated=True)) is not None:
            record.groups["sample_stats"] = record.groups["sample_stats"].assign(diverging=failed)
            matters = distorted(record.calibrated_draws(known), flat_draws(failed).any(0)).any()
            if not inputs.variances.flat.any():
                messages += _open_tails(record, 0 if matters else FAILED_SHARE, calibrated=True)
    warn(*messages)
    return record.result()


Direction = Mapping[str, float] | Sequence[float]


def pivot(idata: Result, c: Direction, *, studentized: bool = True) -> xr.DataArray:
    """Compute the recycled pivot R* = √n cᵀ(θ* − θ̂) / (τ √(cᵀΣc)), where Σ⁻¹ = JᵀJ/n.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`, for a `Model` or a PyMC model.
    c : dict or sequence
        The direction, by parameter label or in the model's order. Its length has no effect.
    studentized : bool, default True
        Also divide by σ̂, which makes R* standard normal in large samples with equal noise.

    Returns
    -------
    xarray.DataArray
        Over ``chain`` and ``draw``, and the levels of `by` if there are any.

    See Also
    --------
    pivot_cdf : Its empirical distribution function.

    References
    ----------
    Boukai, B. and Zhang, Y. Recycled least squares estimation in nonlinear regression.
    """
    record = Record(idata)
    if record.settings["kind"] == "statistic":
        raise ValueError("The pivot needs a fitted model, and does not apply to a Statistic.")
    names, posterior, tables = record.settings["parameters"], record.raw(), record.tables
    by = [dim for dim in [record.settings["by_dim"]] if dim in posterior.dims]
    one_level = posterior.isel(dict.fromkeys(by, 0))
    labels = [scalar_labels(one_level[name]) for name in names]
    direction = check_direction(c, [label for part in labels for label in part])

    # Scalars come by variable, then by level, then by the variable's own dimensions.
    scalars, levels = record.scalars(names), int(np.prod([posterior.sizes[dim] for dim in by]))
    parts = np.split(direction, np.cumsum([len(part) for part in labels])[:-1])
    weight = np.concatenate([np.tile(part, levels) for part in parts])
    level = np.concatenate([np.repeat(np.arange(levels), part.size) for part in parts])
    shift = np.zeros((levels, scalars.draws.shape[1]))
    np.add.at(shift, level, weight[:, None] * (scalars.draws - scalars.estimate[:, None]))
    quantity, fit = scalars.terms.quantity, np.zeros(levels, np.intp)
    gradient = np.zeros((levels, scalars.terms.gradient.shape[1]))
    np.add.at(gradient, level[quantity], weight[quantity, None] * scalars.terms.gradient)
    fit[level[quantity]] = scalars.terms.level
    variances = tables.variances(Terms(np.arange(levels), fit, gradient), levels)

    variance = (
        variances.classical if studentized else divide(variances.classical, tables.variance[fit])
    )
    if (variances.flat > 0).any():
        warn(of_draws.UNDETERMINED_PIVOT())
    elif (variance == 0).any():
        warn(of_draws.EXACT_PIVOT())
    values = recycled_pivot(shift, np.sqrt(variance)[:, None], tables.tau[fit, None])
    template = posterior[names[0]]
    template = template.isel(
        {d: 0 for d in template.dims if d not in (*SAMPLE_DIMS, *by)}, drop=True
    )
    return with_flat_draws(template, values).rename("pivot")


def pivot_cdf(
    idata: Result, c: Direction, t: ArrayLike, *, studentized: bool = True
) -> xr.DataArray:
    """Evaluate the empirical distribution function of `pivot`.

    Parameters
    ----------
    idata, c, studentized
        As for `pivot`.
    t : float or sequence of float
        Where to evaluate it.

    Returns
    -------
    xarray.DataArray
        The share of draws with R* ≤ t, over the dimension ``t`` if `t` is a sequence.
    """
    points = np.asarray(t, dtype=float)
    if points.ndim > 1 or np.isnan(points).any():
        raise ValueError("t must be a number or a sequence of numbers.")
    at = xr.DataArray(points, {"t": points}, ["t"] * points.ndim)
    return (pivot(idata, c, studentized=studentized) <= at).mean(SAMPLE_DIMS).rename("pivot_cdf")
