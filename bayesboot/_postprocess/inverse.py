"""From a response back to the predictor: effective doses, and unknowns read off the curve.

Each draw's curve is scanned on a grid for the target, and the root is then bisected. A draw whose
curve never reaches the target gets the end of the axis on that side, which opens the limit.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesboot._arguments import Seed, check_choice, check_number, resolve_seed
from bayesboot._arrays import Array, divide
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import Finding, quoted, warn
from bayesboot._intervals.methods import FAILED_SHARE
from bayesboot._io.frame import position_of
from bayesboot._io.quantities import plain_array, unit_of
from bayesboot._postprocess.migration import ensure_calibrated
from bayesboot._postprocess.predict import ParameterDraws, check_origin, noise_draws
from bayesboot._regression.regression import Regression
from bayesboot._results.container import SAMPLE_DIMS, Result, check_variable_name, storable
from bayesboot._results.record import Record, Terms, scalar_labels
from bayesboot._results.sampled import open_draws

_WITHIN, _BEYOND = 33, 10.0 ** np.array([0.2, 0.5, 1, 2, 4, 8, 14])  # the grid, about the data
_FAR = 10.0 ** np.array([2, 3, 6, 12, 40, 140])  # where a plateau is read: the last that is finite
_BISECTIONS = 44  # which leave 1e-13 of a bracket
_FLAT = 1e-3  # share of the way between the ends, by which a plateau may still move


class _Axis:
    """The curve along one predictor, for each combination of the groups and the labels."""

    def __init__(self, regression: Regression, x: str | None, at: Mapping[str, Any] | None) -> None:
        inputs, stored, at = regression.inputs, regression.stored_names, dict(at or {})
        numeric = [p.name for p in inputs if p.levels is None]
        for name in at:
            check_choice("predictor", name, regression.predictors)
        varies = dict(
            zip(regression.predictors, np.ptp(regression.columns, axis=1) > 0, strict=True)
        )
        left = [name for name in numeric if varies[name] and name not in at]
        if x is None and len(left) != 1:
            raise ValueError(
                f"The model's predictors are {quoted(numeric)}. Name one with x=, and give the "
                "others' values with at={name: value}."
            )
        self.name = left[0] if x is None else check_choice("predictor", x, numeric)
        if others := [name for name in left if name != self.name]:
            raise ValueError(
                f"Give the value of {quoted(others)} too, as in at={{{others[0]!r}: 0}}."
            )
        self.regression, self.place = regression, regression.predictors.index(self.name)
        self.values, self.levels = regression.columns[:, 0].copy(), {}
        for j, p in enumerate(inputs):
            if p.name in at and p.levels is not None:
                self.values[j] = position_of(at[p.name], p.levels, f"Column {p.name!r}")
            elif p.name in at:
                self.values[j] = check_number(f"The value of {p.name!r}", at[p.name])
            elif p.levels is not None:
                self.levels[p.column or p.name] = p.levels
        self.levels |= {name: group.levels for name, group in regression.groups.items()}
        self.coords = {stored[name]: levels for name, levels in self.levels.items()}
        x_values = np.unique(regression.columns[self.place])
        self.signed = bool(x_values[0] < 0)  # as the logarithm of a dose is
        self.ends = (-np.inf if self.signed else 0.0, np.inf)
        low, high = x_values[0 if self.signed or x_values[0] > 0 else 1], x_values[-1]
        if self.signed:
            self.near, self.far = low - (high - low) * _FAR, high + (high - low) * _FAR
            reach, within = (high - low) * (_BEYOND - 1), np.linspace(low, high, _WITHIN)
            self.grid = np.r_[low - reach[::-1], within, high + reach]
        else:
            self.near, self.far = np.r_[low / _FAR, 0], high * _FAR
            self.grid = np.r_[low / _BEYOND[::-1], np.geomspace(low, high, _WITHIN), high * _BEYOND]
        self.observed = x_values[0], high

    def curves(self) -> list[tuple[Array, Callable[[Array, Array], Array]]]:
        """Each combination's parameters, and its curve of these (q, S) and of x (S or 1, m)."""
        regression, found = self.regression, list[tuple[Array, Callable[..., Array]]]()
        for cell in itertools.product(*map(range, map(len, self.levels.values()))):
            codes, values = dict(zip(self.levels, cell, strict=True)), self.values.copy()
            for j, p in enumerate(regression.inputs):
                if p.levels is not None and (key := p.column or p.name) in codes:
                    values[j] = position_of(self.levels[key][codes[key]], p.levels, key)
            index = regression.index({k: np.array([code]) for k, code in codes.items()}, 1)

            def curve(theta: Array, x: Array, values: Array = values) -> Array:
                columns = values[:, None, None] * np.ones(x.shape)
                columns[self.place] = x
                mean = regression.curve.value(theta[..., None], regression.curve.features(columns))
                return np.broadcast_to(mean, (theta.shape[1], x.shape[1]))

            found.append(
                (np.arange(regression.curve.size) if index is None else index[:, 0], curve)
            )
        return found

    @np.errstate(all="ignore")
    def solve(
        self, curve: Callable[..., Array], theta: Array, target: Array
    ) -> tuple[Array, Array]:
        """The x (S, k) at which curves reach `target` (S, k), and how often within the data.

        The largest root within the data is taken, or else the nearest beyond them.
        """
        values, grid = curve(theta, self.grid[None]), self.grid
        # How many cells each lies beyond the data.
        away = (grid[:-1] >= self.observed[1]).cumsum()
        away += (grid[1:] <= self.observed[0])[::-1].cumsum()[::-1]
        cost = away - np.arange(away.size) / away.size
        roots, counts = np.empty(target.shape), np.empty(target.shape, int)
        for k, goal in enumerate(target.T):
            gap = values - goal[:, None]
            crosses = (gap[:, :-1] * gap[:, 1:] < 0) | ((gap[:, 1:] == 0) & (away == 0))
            cell = np.where(crosses, cost, np.inf).argmin(1)
            low, high, first = grid[cell], grid[cell + 1], gap[np.arange(cell.size), cell]
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2 if self.signed else np.sqrt(low * high)
                miss = curve(theta, middle[:, None])[:, 0] - goal
                low, high = np.where(miss * first > 0, [middle, high], [low, middle])
            real = crosses.any(1) & (np.abs(miss) <= np.abs(first))  # and not a pole
            near, far = np.abs(_last_finite(gap[:, ::-1])), np.abs(_last_finite(gap))
            roots[:, k] = np.where(real, middle, np.where(near < far, *self.ends))
            counts[:, k] = (crosses & (away == 0)).sum(1)
        return roots, counts


def _last_finite(values: Array, back: int = 0) -> Array:
    """Of each row, or the finite value `back` places before it."""
    later = np.isfinite(values)[:, ::-1].cumsum(1)
    return values[:, ::-1][np.arange(len(values)), (later > back).argmax(1)]


def _check_rows_stand_alone(regression: Regression, theta: Array) -> None:
    problem = regression.problem
    if regression.frame.parted or not problem.curve.elementwise:
        rows = np.unique(np.linspace(0, problem.n_rows - 1, 4).astype(int))
        alone = [problem.rows(np.array([row])).mean(theta[None])[0, 0] for row in rows]
        together = problem.rows(np.arange(problem.n_rows)).mean(theta[None])[0]
        if regression.frame.parted or not np.allclose(
            alone, together[rows], 0, _FLAT * np.ptp(together)
        ):
            raise ValueError(
                "This curve cannot be inverted: it needs a real value at any single row, whatever "
                "the other rows are."
            )


#: From a curve, its parameters (q, S) and the place of the level: the responses (S, k) to solve
#: for, and the standard error (k,) of the first.
Targets = Callable[[Callable[..., Array], Array, int], tuple[Array, Array]]


@np.errstate(all="ignore")
def _add_roots(
    record: Record, axis: _Axis, name: str, targets: Targets, own: Mapping[str, Array]
) -> list[Finding]:
    """Add a variable over the levels, the groups and the dimension in `own`, if there is one."""
    parameters, by = ParameterDraws.of(axis.regression, record), record.settings["by_dim"]
    _check_rows_stand_alone(axis.regression, parameters.estimate[0])
    draws, estimates, gradients, counts = [], [], [], []
    for place, (points, estimate, fit) in enumerate(zip(*parameters, strict=True)):
        step = record.tables.step[fit] if record.linearized else np.zeros(estimate.size + 1)
        for used, curve in axis.curves():
            centre, moves = estimate[used, None], np.diag(step[used])
            # The estimate stands twice: the second time its targets move by their error.
            theta = np.hstack([centre, centre, centre + moves, centre - moves, points[used]])
            target, error = targets(curve, theta, place)
            target[1] += 1e-4 * error
            roots, count = axis.solve(curve, theta, target)
            up, down = roots[2 : 2 + 2 * used.size].reshape(2, used.size, -1)
            gradient = np.zeros((roots.shape[1], step.size))
            gradient[:, used] = divide(up - down, 2 * step[used, None]).T
            gradient[:, -1] = divide(roots[1] - roots[0], 1e-4 * _noise_error(record, fit))
            draws.append(roots[2 + 2 * used.size :])
            estimates.append(np.where(np.isin(roots[0], axis.ends), np.nan, roots[0]))
            gradients.append(gradient)
            counts.append(count[0])
    raw = record.raw()
    coords = {**({by: raw[by].values} if by in raw.dims else {}), **axis.coords, **own}
    shape = [len(values) for values in coords.values()]
    fitted = xr.DataArray(np.reshape(estimates, shape), coords, list(coords), name)
    fits = np.repeat(parameters.fit, fitted.size // parameters.fit.size)
    groups = [_without(group, name, own) for group in (raw, record.calibrated_twin())]
    if record.linearized:
        record.fit = _without(record.fit.drop_vars(f"bb_index_{name}", errors="ignore"), name, own)
    terms = Terms(np.arange(fitted.size), fits, np.concatenate(gradients))
    record.register(fitted, terms, np.array(axis.ends)[:, None])
    both = np.hstack(draws).reshape(2, *(raw.sizes[dim] for dim in SAMPLE_DIMS), *shape)
    new = (xr.DataArray(half, coords, [*SAMPLE_DIMS, *coords]) for half in both)
    record.store("posterior", *(g.assign({name: v}) for g, v in zip(groups, new, strict=True)))
    labels = np.array(scalar_labels(fitted))
    unreached = np.isin(both[1], axis.ends).mean((0, 1)).ravel() > 2 * FAILED_SHARE
    lacking = np.isnan(fitted.values).ravel()
    kinds = [
        (of_draws.NO_ROOT, lacking),
        (of_draws.OPEN_LIMIT, unreached & ~lacking),
        (of_draws.SEVERAL_ROOTS, np.concatenate(counts) > 1),
    ]
    return [kind(names=labels[which].tolist()) for kind, which in kinds if which.any()]


def _noise_error(record: Record, fit: int) -> float:
    """The standard error of a fit's last coordinate, along which a reading's own noise is kept."""
    if not record.linearized or np.isinf(dof := record.tables.dof[fit]):
        return 1.0
    return float(np.sqrt(record.tables.variance[fit] / (2 * dof)))


def _without(group: Any, name: str, own: Mapping[str, Array]) -> xr.Dataset:
    """A group less an earlier variable of this name, and ready for the dimension in `own`."""
    group = group.drop_vars(name, errors="ignore")
    for dim, labels in own.items():
        users = [str(k) for k, v in group.data_vars.items() if dim in v.dims]
        if not users:
            group = group.drop_vars(dim, errors="ignore")
        elif not np.array_equal(group[dim], labels):
            raise ValueError(
                f"The result holds {quoted(users[:1])} at other values of {dim!r}. Start from the "
                "result of sample, and ask for all of them in one call."
            )
    return group


def _open(regression: Regression, idata: Result) -> tuple[Record, list[Finding]]:
    record = open_draws(idata)
    check_origin(regression, record)
    return record, ensure_calibrated(record)


def effective_dose(
    regression: Regression, idata: Result, percent: Any, x: str | None, at: Any, name: str
) -> Result:
    """Do what `Model.effective_dose` documents."""
    given = np.asarray(percent)
    if given.dtype.kind not in "iuf" or given.ndim > 1 or not given.size:
        raise TypeError(f"percent must be a number or a list of numbers, not {percent!r}.")
    if not ((given > 0) & (given < 100)).all():
        raise ValueError(f"percent must lie between 0 and 100, such as 50, not {percent!r}.")
    check_variable_name(name, "The effective dose")
    if name in (*regression.noise_names, *(p.name for p in regression.parameters)):
        raise ValueError(f"The model has a parameter called {name!r}; choose another with name=.")
    (record, notes), axis = _open(regression, idata), _Axis(regression, x, at)
    percents, open_ended = pd.unique(given.ravel()), []

    def targets(curve: Callable[..., Array], theta: Array, place: int) -> tuple[Array, Array]:
        far = curve(theta, axis.far[None])
        first, last = _last_finite(curve(theta, axis.near[None])), _last_finite(far)
        level = np.abs(last - _last_finite(far, 1)) < _FLAT * np.abs(last - first)
        open_ended.append(not level[0])
        way = np.where(level, last - first, np.nan)[:, None]
        return first[:, None] + way * percents / 100, np.zeros(percents.size)

    whole = percents.astype(int) if not (percents % 1).any() else percents
    dim = storable("percent", [*regression.stored_names.values(), *regression.labels])
    notes += _add_roots(record, axis, name, targets, {dim: whole} if given.ndim else {})
    if all(open_ended):
        raise ValueError(
            f"The fitted curve does not go from one level at {axis.name} = {axis.ends[0]:g} to "
            "another far out, so it has no effective dose. For the x at a given response, use "
            "invert(idata, y, kind='mean')."
        )
    warn(*notes)
    return record.result()


def _readings(y: Any, unit: Any) -> tuple[list[Array], Array | None]:
    """The replicates of each unknown, and the unknowns' labels if there are several."""
    labels = None
    if isinstance(y, pd.DataFrame):
        y = dict(zip(y.index, y.to_numpy(), strict=True))
    if isinstance(y, Mapping):
        labels, y = np.array(list(y)), list(y.values())
    elif isinstance(y, list | tuple | np.ndarray) and np.ndim(y[0] if len(y) else 0):
        labels = np.arange(len(y))
    else:
        y = [y]
    try:
        plain = (plain_array("y", v, unit) if unit_of(v) is not None else v for v in y)
        parts = [np.asarray(values, float).ravel() for values in plain]
    except (TypeError, ValueError) as problem:
        raise TypeError(
            f"y must be a reading, its replicates, or a dict of those: {problem}"
        ) from None
    parts = [values[~np.isnan(values)] for values in parts]
    if not parts or not all(values.size and np.isfinite(values).all() for values in parts):
        raise ValueError("Each unknown in y needs at least one reading, and all must be finite.")
    return parts, labels


def invert(
    regression: Regression,
    idata: Result,
    y: Any,
    kind: str,
    precision: Mapping[str, Any],
    seed: Seed,
    x: str | None,
    at: Any,
) -> Result:
    """Do what `Model.invert` documents. `precision` holds its `sigma` and its `trials`."""
    noisy = check_choice("kind", kind, ("response", "mean")) == "response"
    readings, labels = _readings(y, regression.frame.units.get(regression.response))
    (record, notes), axis = _open(regression, idata), _Axis(regression, x, at)
    family, rng = regression.family, np.random.default_rng(resolve_seed(seed))
    mean = np.array([values.mean() for values in readings])
    if family.counts and ((mean < 0) | (mean > family.support[1])).any():
        raise ValueError("y must be a count for a Poisson model, and a proportion for a binomial.")
    weight = _reading_precision(regression, precision) if noisy else np.inf
    weight = weight * np.array([values.size for values in readings])
    count = 2 * record.raw().sizes["chain"] * record.raw().sizes["draw"]
    levels = np.arange(ParameterDraws.of(regression, record).fit.size)
    noise = noise_draws(regression, record, levels) if noisy else []

    def targets(curve: Callable[..., Array], theta: Array, place: int) -> tuple[Array, Array]:
        target = np.tile(mean, (theta.shape[1], 1))
        if not noisy:
            return target, np.zeros(mean.size)
        own = [np.resize(values[place], count)[:, None] for values in noise]
        target[-count:] = family.true_means(rng, target[-count:], weight, own)
        typical = [np.median(values) for values in own]
        if record.linearized and not family.counts:
            typical = [record.estimate(name)[place] for name in regression.noise_names]
        return target, family.deviation(mean, typical) / np.sqrt(weight)

    name = storable(regression.stored_names[axis.name], axis.coords)
    dim = storable("unknown", [*regression.stored_names.values(), *regression.labels])
    notes += _add_roots(record, axis, name, targets, {} if labels is None else {dim: labels})
    warn(*notes)
    return record.result()


def _reading_precision(regression: Regression, given: Mapping[str, Any]) -> float:
    """One over the relative variance of a new reading."""
    role = "trials" if regression.family.counts else "sigma"
    if unused := [
        k for k, v in given.items() if v is not None and (k != role or regression.sigma is None)
    ]:
        raise ValueError(f"{unused[0]}= has no use here, since the model has no {unused[0]}.")
    if given[role] is not None:
        if not 0 < (value := check_number(role, given[role])) < np.inf:
            raise ValueError(f"{role} must be positive, not {value}.")
        return value if role == "trials" else value**-2
    if regression.sigma is not None and np.ptp(regression.sigma):
        raise ValueError(
            f"The model's rows differ in their {role}, so give the reading's with {role}=. For the "
            "x at which the curve itself has this value, pass kind='mean'."
        )
    return 1.0 if regression.sigma is None else float(regression.sigma[0] ** -2)
