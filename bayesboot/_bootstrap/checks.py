"""The checks of a finished run: failed draws, bounds, leverage and the width of raw draws."""

import itertools

import numpy as np
from scipy import special

from bayesboot._arrays import Array, divide
from bayesboot._bootstrap.targets import Level, Prepared, Target
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import (
    Finding,
    joined,
    listing,
    message,
    prefixed,
    printable,
    quoted,
)
from bayesboot._intervals.methods import FAILED_SHARE, distorted
from bayesboot._intervals.sandwich import HIDDEN, HIGH_LEVERAGE
from bayesboot._optimize.solver import Status
from bayesboot._results.container import scalar_label
from bayesboot._results.record import Linearization, has_known_noise

_NARROW = 1.1  # calibrated over raw width: a 95% interval then covers 92.5%
_USUAL_VARIANCE = (0.8, 1.25)  # of weights, beyond which the draws' spread is off by over 10%
_MOST_EXAMINED = 64  # parameters; each costs a pass over the rows, and levels are much alike
_FLAT = {"no_effect", "confounded", "unbounded"}  # findings that already explain failed draws


def check_run(
    target: Target,
    prepared: Prepared,
    tables: Linearization,
    arrays: dict[str, Array],
    *,
    calibrated: bool,
    zeros: bool,
) -> list[Finding]:
    """The warnings of a run, about the draws that ``posterior`` will hold.

    Those about single levels are added to their notes as well. `zeros` says whether a weight
    can be zero.
    """
    labels, prefix = _labels(prepared), "calibrated_" * calibrated
    values, status = arrays[prefix + "values"], arrays[prefix + "status"]
    widening = _examine_levels(
        target, prepared, tables, 1 - HIDDEN if calibrated else HIGH_LEVERAGE
    )
    # Calibrated draws have Student's tails, so a few of them reach far on any data.
    tolerated = FAILED_SHARE if calibrated else 0.0
    failed = status != Status.CONVERGED
    matters = failed.mean(-1) > tolerated
    words = of_draws.CAUSES_WITH_ZEROS if zeros else of_draws.CAUSES
    if calibrated:
        matters |= distorted(values, failed).any(0)
        words = of_draws.CAUSES_IF_CALIBRATED
    return [
        *prepared.notes,
        *_left_out(prepared),
        *_by_code(prepared),
        *_failed_draws(prepared, status, matters, words),
        *_on_bounds(prepared, tables, values, labels, tolerated),
        *([] if calibrated else _width(prepared, tables, widening, labels)),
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


def _left_out(prepared: Prepared) -> list[Finding]:
    if not prepared.failures:
        return []
    label, reason = next(iter(prepared.failures.items()))
    levels = _which_levels(prepared, list(prepared.failures))
    return [of_draws.LEVELS_LEFT_OUT(levels=levels, label=str(label), reason=reason)]


def _by_code(prepared: Prepared) -> list[Finding]:
    """The levels' own findings, each kind once."""
    if prepared.by is None:
        return prepared.levels[0].notes
    kinds: dict[str, dict[object, Finding]] = {}
    for level in prepared.levels:
        for note in level.notes:
            kinds.setdefault(note.code, {})[level.label] = note
    return [
        prefixed(
            f"For {_which_levels(prepared, list(notes))}, here the first:",
            next(iter(notes.values())),
        )
        for notes in kinds.values()
    ]


def _failed_draws(
    prepared: Prepared, status: Array, matters: Array, words: dict[str, str]
) -> list[Finding]:
    """One warning for the levels where it `matters` and that no other warning explains."""
    explained = np.array([any(n.code in _FLAT for n in level.notes) for level in prepared.levels])
    failed = (status != Status.CONVERGED) & (matters & ~explained)[:, None]
    if not failed.any():
        return []
    counts = np.bincount(status[failed])
    where = ""
    if prepared.by is not None:
        order = np.argsort(-failed.sum(1), kind="stable")[: failed.any(1).sum()]
        where = f", in {_which_levels(prepared, [prepared.levels[i].label for i in order])}"
    causes = joined(
        message("{count} {cause}.", count=counts[s], cause=words[Status(s).name])
        for s in np.argsort(-counts).tolist()
        if counts[s]
    )
    return [
        of_draws.FAILED_DRAWS(count=counts.sum(), total=status.size, where=where, causes=causes)
    ]


def _on_bounds(
    prepared: Prepared, tables: Linearization, values: Array, labels: Array, tolerated: float
) -> list[Finding]:
    shares = []
    for side, ends, beyond in (
        ("lower", tables.lower, np.less_equal),
        ("upper", tables.upper, np.greater_equal),
    ):
        for j in np.flatnonzero(np.isfinite(ends[: labels.size]) & _is_parameter(prepared)):
            if (share := beyond(values[j], ends[j]).mean()) > tolerated:
                shares.append(f"{100 * share:.3g}% on the {side} bound of {str(labels[j])!r}")
    return [of_draws.DRAWS_ON_BOUND(shares=listing(shares))] if shares else []


def _examine_levels(
    target: Target, prepared: Prepared, tables: Linearization, limit: float
) -> Array:
    """Note leverages above `limit`, and return calibrated over raw width (levels, parameters)."""
    free, z = _is_parameter(prepared), special.ndtri(0.975)
    if prepared.settings["kind"] == "statistic":
        ratio = special.stdtrit(tables.dof, 0.975) / z / tables.tau
        return np.tile(ratio[:, None], free.sum())
    ratios = np.ones((len(prepared.levels), free.sum()))
    some = np.unique(np.linspace(0, free.sum() - 1, _MOST_EXAMINED).astype(int))
    gradient = tables.term_gradient.reshape(len(prepared.levels), free.size, -1)
    gradient = np.nan_to_num(gradient[:, np.flatnonzero(free)[some], : tables.jacobian.shape[1]])
    for levels in tables.alike(range(len(prepared.levels))):
        sandwich = tables.sandwich(levels)
        variances = sandwich.variances(gradient[levels])
        place = levels[:, None], some
        ratios[place] = variances.widening(tables.unit_dof[levels, None], tables.tau[levels, None])
        high, units = sandwich.leverage > limit, prepared.levels[levels[0]].units
        if has_known_noise(prepared.settings, tables) and units.of_row is None:
            counts = prepared.settings["family"] != "normal"
            scatters = counts and (units.outcomes is not None or prepared.calibrator is None)
            dispersion = sandwich.of_scatter().variance.clip(min=1) if scatters else 1.0
            raw = (
                1.0 if units.outcomes is not None else divide(variances.raw, variances.classical, 1)
            )
            ratios[place] = np.sqrt(divide(dispersion, raw, np.inf)) / tables.tau[levels, None]
            continue
        for d in np.flatnonzero(high.any(1) & (tables.variance[levels] > 0)):
            level = prepared.levels[levels[d]]
            note = _leverage(target, level, high[d], sandwich.leverage[d].max())
            level.notes = [*level.notes, note]
    return ratios


def _leverage(target: Target, level: Level, high: Array, largest: float) -> Finding:
    of_row = level.units.of_row
    rows = np.flatnonzero(high if of_row is None else high[of_row])
    where = target.rows(rows if level.rows is None else level.rows[rows])
    what = "" if of_row is None else "the clusters of "
    remedy = "Add rows nearby." if of_row is None else "A parameter needs several clusters."
    return of_draws.LEVERAGE(where=what + where, largest=largest, remedy=remedy)


def _width(
    prepared: Prepared, tables: Linearization, ratios: Array, labels: Array
) -> list[Finding]:
    """One warning, if raw draws have the wrong width for the weights' sake or the sample's."""
    tau, units = tables.tau[0], prepared.levels[0].units
    size = units.count / units.n_strata
    # Dirichlet weights on few units have a small τ too, but that is the sample's doing.
    least, most = _USUAL_VARIANCE
    if not least * (size - 1) / (size + 1) <= tau**2 <= most:
        return [of_draws.WEIGHT_VARIANCE(variance=tau**2, tau=tau)]
    if any(level.units.serial and level.units.serial[1] > 1 for level in prepared.levels):
        name = printable(labels[0])
        return [of_draws.NARROW_DRAWS(sample="noise that neighbours share", name=name)]
    if ratios.max() <= _NARROW:
        return []
    level, j = np.unravel_index(ratios.argmax(), ratios.shape)
    worst = prepared.levels[level]
    sample = f"{worst.units.count} {'rows' if worst.units.of_row is None else 'clusters'}"
    if has_known_noise(prepared.settings, tables):
        sample += " with this scatter"
    elif prepared.settings["kind"] == "least squares" and worst.units.of_row is None:
        sample += f" and {worst.dof:.0f} residual degrees of freedom"
    name = printable(labels[_is_parameter(prepared)][j])
    return [of_draws.NARROW_DRAWS(sample=sample, name=name)]
