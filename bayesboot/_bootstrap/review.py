"""What the user has to be told about a finished run, in words."""

import itertools

import numpy as np
from scipy import special

from bayesboot._arrays import Array
from bayesboot._bootstrap.targets import Level, Prepared, Target
from bayesboot._diagnostics.warning import listing, printable, quoted
from bayesboot._intervals.calibration import widening
from bayesboot._optimize.solver import Status
from bayesboot._results.container import scalar_label
from bayesboot._results.record import Linearization

_NARROW = 1.1  # calibrated over raw width: a 95% interval then covers 92.5%
_HIGH_LEVERAGE = 0.98
_FLAT = {"no effect", "confounded", "unbounded"}  # findings that already explain failed draws
_CAUSES = {
    Status.NOT_UNIQUE: "had no unique optimum, as when zero weights leave too few distinct rows; "
    "use weights='dirichlet', or a model with fewer parameters",
    Status.RAN_AWAY: "ran away towards an optimum at infinity, as the data barely determine a "
    "parameter; give bounds, and prefer quantiles to means and standard deviations",
    Status.STALLED: "stalled, as at a kink, a jump or numerical noise in the model; smooth the "
    "model, or tighten the tolerances of a solver inside it",
    Status.ITERATION_LIMIT: "reached the iteration limit in a long flat valley; centre a "
    "predictor that lies far from 0, give bounds, or reparameterise the model",
    Status.NOT_FINITE: "were not finite, and hold the estimate in place of a value, which makes "
    "intervals too narrow; use weights='dirichlet', which are never zero",
}


def review(
    target: Target, prepared: Prepared, tables: Linearization, arrays: dict[str, Array]
) -> list[str]:
    """The warnings of a run. Those about single levels are added to their notes as well."""
    labels = _labels(prepared)
    sized = _examine_levels(target, prepared, tables)
    return [
        *prepared.notes,
        *_left_out(prepared),
        *_by_kind(prepared),
        *_failed_draws(prepared, arrays["status"]),
        *_on_bounds(prepared, tables, arrays["values"], labels),
        *_width(prepared, tables, sized, labels),
    ]


def _labels(prepared: Prepared) -> Array:
    labels = []
    for variable in prepared.variables:
        cells = itertools.product(*(prepared.coords[dim] for dim in variable.dims))
        labels += [scalar_label(variable.name, cell) for cell in cells]
    return np.array(labels)


def _is_parameter(prepared: Prepared) -> Array:
    free = [variable.name in prepared.settings["parameters"] for variable in prepared.variables]
    return np.repeat(free, [variable.size for variable in prepared.variables])


def _which_levels(prepared: Prepared, labels: list[object]) -> str:
    count = len(prepared.levels) + len(prepared.failures)
    return f"{len(labels)} of the {count} levels of {prepared.by!r} ({quoted(labels)})"


def _left_out(prepared: Prepared) -> list[str]:
    if not prepared.failures:
        return []
    label, reason = next(iter(prepared.failures.items()))
    return [
        f"{_which_levels(prepared, list(prepared.failures))} could not be fitted and are left out "
        f"of the result. Level {str(label)!r}: {reason}"
    ]


def _by_kind(prepared: Prepared) -> list[str]:
    if prepared.by is None:
        return list(prepared.levels[0].notes.values())
    kinds: dict[str, list[Level]] = {}
    for level in prepared.levels:
        for kind in level.notes:
            kinds.setdefault(kind, []).append(level)
    return [
        f"For {_which_levels(prepared, [level.label for level in levels])}, here the first: "
        + levels[0].notes[kind]
        for kind, levels in kinds.items()
    ]


def _failed_draws(prepared: Prepared, status: Array) -> list[str]:
    explained = np.array([not _FLAT.isdisjoint(level.notes) for level in prepared.levels])
    failed = (status != Status.CONVERGED) & ~explained[:, None]
    if not failed.any():
        return []
    counts = np.bincount(status[failed])
    where = ""
    if prepared.by is not None:
        order = np.argsort(-failed.sum(1), kind="stable")[: failed.any(1).sum()]
        where = f", in {_which_levels(prepared, [prepared.levels[i].label for i in order])}"
    causes = [
        f"{counts[s]} {_CAUSES[Status(s)]}." for s in np.argsort(-counts).tolist() if counts[s]
    ]
    return [
        f"{counts.sum()} of {status.size} draws did not converge to a unique optimum{where}. They "
        f"stay in the result, marked as diverging. {' '.join(causes)}"
    ]


def _on_bounds(
    prepared: Prepared, tables: Linearization, values: Array, labels: Array
) -> list[str]:
    shares = []
    for side, ends, beyond in (
        ("lower", tables.lower, np.less_equal),
        ("upper", tables.upper, np.greater_equal),
    ):
        for j in np.flatnonzero(np.isfinite(ends[: labels.size]) & _is_parameter(prepared)):
            if share := beyond(values[j], ends[j]).mean():
                shares.append(f"{100 * share:.3g}% on the {side} bound of {str(labels[j])!r}")
    if not shares:
        return []
    return [
        f"Draws lie on a bound: {listing(shares)}. The bound then sets that end of the interval, "
        "and the data do not. Widen it unless it is a physical limit."
    ]


def _examine_levels(target: Target, prepared: Prepared, tables: Linearization) -> Array:
    """Note high leverage, and return calibrated over raw width (levels, parameters)."""
    free, z = _is_parameter(prepared), special.ndtri(0.975)
    if prepared.settings["kind"] == "statistic":
        ratio = special.stdtrit(tables.dof, 0.975) / z / tables.tau
        return np.tile(ratio[:, None], free.sum())
    ratios = np.ones((len(prepared.levels), free.sum()))
    gradient = tables.term_gradient.reshape(len(prepared.levels), free.size, -1)
    for levels in tables.alike(range(len(prepared.levels))):
        sandwich = tables.sandwich(levels)
        spread = sandwich.spread(gradient[levels][:, free, : tables.jacobian.shape[1]])
        ratios[levels] = widening(spread, tables.unit_dof[levels, None], tables.tau[levels, None])
        high = sandwich.leverage > _HIGH_LEVERAGE
        for d in np.flatnonzero(high.any(1) & (tables.variance[levels] > 0)):
            level = prepared.levels[levels[d]]
            level.notes["leverage"] = _leverage(target, level, high[d], sandwich.leverage[d].max())
    return ratios


def _leverage(target: Target, level: Level, high: Array, largest: float) -> str:
    of_row = level.units.of_row
    rows = np.flatnonzero(high if of_row is None else high[of_row])
    where = target.rows(rows if level.rows is None else level.rows[rows])
    what = "" if of_row is None else "the clusters of "
    remedy = "Add rows nearby." if of_row is None else "A parameter needs several clusters."
    return (
        f"The leverage of {what}{where} is up to {largest:.3f}: the fit passes through them "
        "whatever their weight, so raw draws miss their noise. bayesboot.interval allows for it, "
        f"at a leverage of 1 by assuming that they are as noisy as the rest. {remedy}"
    )


def _width(prepared: Prepared, tables: Linearization, ratios: Array, labels: Array) -> list[str]:
    """One warning, if raw draws have the wrong width for the weights' sake or the sample's."""
    pointer = (
        "Use bayesboot.interval(idata), or bayesboot.calibrate(idata) before ArviZ's summaries "
        "and plots."
    )
    tau, units = tables.tau[0], prepared.levels[0].units
    size = units.count / units.n_strata
    # Dirichlet weights on few units have a small τ too, but that is the sample's doing.
    if tau**2 > 1.25 or tau**2 < 0.8 * (size - 1) / (size + 1):
        return [
            f"The weights have a variance of τ² = {tau**2:.3g}, far from 1, so the spread of the "
            f"raw draws is off by the factor τ (tau) = {tau:.3g}. {pointer}"
        ]
    if ratios.max() <= _NARROW:
        return []
    level, j = np.unravel_index(ratios.argmax(), ratios.shape)
    worst = prepared.levels[level]
    sample = f"{worst.units.count} {'rows' if worst.units.of_row is None else 'clusters'}"
    if prepared.settings["kind"] == "least squares" and worst.units.of_row is None:
        sample += f" and {worst.dof:.0f} residual degrees of freedom"
    name = printable(labels[_is_parameter(prepared)][j])
    return [f"Raw intervals are too narrow for {sample}, most of all that of '{name}'. {pointer}"]
