"""From a result's variables to what the interval methods need, and the cautions that go with it."""

import numpy as np
from scipy import sparse

from bayesboot._arrays import Array
from bayesboot._errors import quoted
from bayesboot._inference.evidence import Evidence
from bayesboot._inference.sandwich import Spread
from bayesboot._results.linearization import Linearization, Terms
from bayesboot._results.record import Record, Scalars


def _jackknife_spread(tables: Linearization, terms: Terms, count: int) -> Spread:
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
    return Spread(
        zero, one, one, 1 / tables.of_levels(tables.dof, terms, count), zero, second, third, zero
    )


def _tangent(record: Record, scalars: Scalars) -> Array | None:
    """Draws of the linear part of each scalar, if the result has those of the coordinates."""
    settings, terms = record.settings, scalars.terms
    names = [*settings["parameters"], settings["noise"]]
    if settings["kind"] != "least squares" or not all(name in record.raw() for name in names):
        return None
    own, k = record.scalars(names), terms.gradient.shape[1]
    place = np.full((record.tables.rows.size, k), -1)
    place[own.terms.level, own.terms.gradient.argmax(1)] = own.terms.quantity
    columns, gradient = place[terms.level], np.nan_to_num(terms.gradient)
    rows = np.broadcast_to(terms.quantity[:, None], columns.shape)
    used, shape = (gradient != 0) & (columns >= 0), (scalars.estimate.size, own.estimate.size)
    slopes = sparse.csr_array((gradient[used], (rows[used], columns[used])), shape=shape)
    tangent = slopes @ (own.draws - own.estimate[:, None])
    lacking = rows[(gradient != 0) & (columns < 0)]  # levels that the user has selected away
    tangent[lacking] = scalars.draws[lacking]
    return tangent


def _of_noise(record: Record, scalars: Scalars) -> Array:
    """The sign of the slope of each scalar that depends on one fit's sigma and nothing else."""
    terms, count = scalars.terms, scalars.estimate.size
    if record.settings["noise"] is None:
        return np.zeros(count)
    alone = np.bincount(terms.quantity, (terms.gradient != 0).sum(1), count) == 1
    return alone * np.bincount(terms.quantity, np.sign(np.nan_to_num(terms.gradient[:, -1])), count)


def evidence_for(record: Record, scalars: Scalars) -> Evidence:
    """For some scalars of a result."""
    tables, terms, count = record.tables, scalars.terms, scalars.estimate.size
    linearized = record.settings["kind"] != "statistic"
    return Evidence(
        scalars.draws,
        scalars.estimate,
        scalars.lower,
        scalars.upper,
        tables.of_levels(tables.tau, terms, count),
        tables.of_levels(tables.dof, terms, count),
        tables.of_levels(tables.unit_dof, terms, count),
        tables.spread(terms, count) if linearized else _jackknife_spread(tables, terms, count),
        _of_noise(record, scalars),
        _tangent(record, scalars),
        linearized,
    )


def cautions(record: Record, scalars: Scalars, evidence: Evidence) -> list[str]:
    """What limits the worth of these scalars' intervals."""
    spread, labels = evidence.spread, np.array(scalars.labels)
    flat = spread.flat > 0
    variance = record.tables.of_levels(record.tables.variance, scalars.terms, labels.size)
    exact = (variance == 0) & ~flat
    bound = ((scalars.estimate <= scalars.lower) | (scalars.estimate >= scalars.upper)) & ~exact
    messages: list[tuple[Array, str]] = [
        (
            flat,
            "The data do not determine {}: they are confounded or unbounded. Their draws look "
            "precise but mean nothing, and their calibrated interval is their whole range. Hold a "
            "parameter with fixed=, or derive a combination that the data determine.",
        ),
        (
            (np.ptp(scalars.draws, axis=-1) == 0) & (not evidence.linearized),
            "Every draw of {} is the same, so its interval has zero width. Check that the function "
            "uses the weights; tied data can do this too, and then understate the uncertainty.",
        ),
        (exact, "The fit is exact, so the intervals of {} have zero width: it shows no noise."),
        (
            bound & ~flat,
            "The estimate of {} is on a bound, so the interval is one-sided and only a guide.",
        ),
        (
            (spread.hidden > 0.01 * spread.adjusted) & ~flat,
            "The intervals of {} rest on rows or clusters of leverage 1, whose noise no residual "
            "shows. Calibrated and Wald intervals assume that it equals the rest; the others miss "
            "it. Add data there.",
        ),
    ]
    found = [text.format(quoted(labels[which])) for which, text in messages if which.any()]
    if "sample_stats" in record.groups and not flat.any():
        failed = record.groups["sample_stats"]["diverging"]
        worst = float(failed.mean(("chain", "draw")).max())
        if worst > 0.001:
            found.append(
                f"{'Up to ' * (failed.ndim > 2)}{worst:.1%} of the draws ran away or did not "
                "converge. An end of an interval that they reach may lie much further out. Give "
                "bounds, or use a simpler model."
            )
    return found
