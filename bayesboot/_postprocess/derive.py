"""`derive`: functions of the parameters, with what every interval method needs."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import (
    Finding,
    quoted,
    suggestion,
    warn,
)
from bayesboot._formula.parser import Symbol, parse_expression
from bayesboot._intervals.methods import FAILED_SHARE
from bayesboot._postprocess.migration import ensure_calibrated
from bayesboot._results.container import SAMPLE_DIMS, Result, check_variable_name
from bayesboot._results.record import (
    Record,
    Scalars,
    Terms,
    flat_draws,
    scalar_labels,
    with_flat_draws,
)
from bayesboot._results.sampled import open_draws

_IGNORED_TAIL = 0.002  # share of draws at each end that may lie beyond a jump unremarked
_WIDE_GAP = 0.2  # share of the draws' range; a smooth density leaves no such gap among thousands
_BISECTIONS = 30  # which locate a jump to 1e-9 of the way
_WRAP_SLACK = 1e-6  # share of a period, by which the draws may seem to pass its ends

Values = Mapping[str, xr.DataArray]


class Quantity(NamedTuple):
    """The variables that a quantity needs, and how to compute it from their draws."""

    inputs: list[str]
    compute: Callable[[Values], xr.DataArray]


def as_quantity(
    name: str, spec: Any, variables: Collection[str], fixed: dict[str, float]
) -> Quantity:
    """Read the formula or function that defines the quantity `name`."""
    if isinstance(spec, str):
        wanted, compute = _from_formula(spec, {"pi": np.pi, **fixed})
        known = [*variables, *fixed, "pi"]
    elif callable(spec):
        wanted, compute = _from_function(name, spec, variables, fixed)
        known = [*variables, *fixed]
    else:
        raise TypeError(f"{name} must be a formula or a function, not {type(spec).__name__}.")
    for unknown in (item for item in wanted if item not in known):
        raise _unknown(name, unknown, [*variables, *fixed])
    inputs = [item for item in dict.fromkeys(wanted) if item in variables]
    if not inputs:
        raise ValueError(f"{name} uses none of the variables ({quoted(variables, 20)}).")
    return Quantity(inputs, compute)


def _unknown(name: str, unknown: str, known: list[str]) -> ValueError:
    return ValueError(
        f"{name} uses the unknown name {unknown!r}; the result has {quoted(known, 20)}."
        + suggestion(unknown, known)
    )


def _element(variable: xr.DataArray, symbol: Symbol) -> xr.DataArray:
    """``Vm[treated]``, or ``Vm[plate1, treated]``; one label picks along any dimension."""
    if symbol.subscript is None:
        return variable
    levels = {
        d: [str(v) for v in variable[d].values] for d in variable.dims if d not in SAMPLE_DIMS
    }
    whole = any(symbol.subscript in labels for labels in levels.values())
    for label in [symbol.subscript] if whole else map(str.strip, symbol.subscript.split(",")):
        dim = next((d for d, labels in levels.items() if label in labels), None)
        if dim is None:
            options = [item for labels in levels.values() for item in labels]
            raise ValueError(f"{symbol.name} has no level {label!r}; it has {quoted(options)}.")
        variable = variable.isel({dim: levels.pop(dim).index(label)}, drop=True)
    return variable


def _from_formula(
    text: str, constants: dict[str, float]
) -> tuple[list[str], Callable[[Values], xr.DataArray]]:
    parsed = parse_expression(text)
    if any(symbol.level is not None for symbol in parsed.symbols):
        raise ValueError(f"{text!r} compares with text; choose a level as in Vm[treated].")

    def compute(values: Values) -> xr.DataArray:
        symbols = [symbol for symbol in parsed.symbols if symbol.name in values]
        arrays = xr.broadcast(*(_element(values[symbol.name], symbol) for symbol in symbols))
        inputs: dict[Symbol, Any] = {
            s: np.float64(constants[s.name]) for s in parsed.symbols if s not in symbols
        }
        inputs.update({symbol: array.values for symbol, array in zip(symbols, arrays, strict=True)})
        return arrays[0].copy(data=parsed.expression.evaluate(inputs)[0])

    return [symbol.name for symbol in parsed.symbols], compute


def _from_function(
    name: str, function: Callable[..., Any], variables: Collection[str], fixed: dict[str, float]
) -> tuple[list[str], Callable[[Values], xr.DataArray]]:
    arguments = inspect.signature(function).parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    wanted = [a.name for a in named if a.default is a.empty or a.name in (*variables, *fixed)]
    if any(a.kind is a.VAR_KEYWORD for a in arguments):
        wanted += [*variables, *fixed]
    constants = {key: value for key, value in fixed.items() if key in wanted}

    def compute(values: Values) -> xr.DataArray:
        grid = xr.broadcast(*values.values())
        with np.errstate(all="ignore"):
            try:
                result = function(**{key: v.copy() for key, v in values.items()}, **constants)
            except (TypeError, ValueError):  # written for single numbers, as with math.log
                arrays = {key: array.values for key, array in zip(values, grid, strict=True)}
                result = np.vectorize(function, otypes=[float])(**arrays, **constants)
        if not isinstance(result, xr.DataArray) and np.shape(result) in (
            grid[0].shape,
            grid[0].shape[:2],
        ):
            like = grid[0].isel(dict.fromkeys(grid[0].dims[np.ndim(result) :], 0), drop=True)
            result = like.copy(data=result)
        if not isinstance(result, xr.DataArray) or not set(SAMPLE_DIMS) <= set(result.dims):
            raise ValueError(
                f"{name} must give a value for each draw. Its arguments are DataArrays over chain "
                "and draw: work elementwise, or reduce over another dimension by its name."
            )
        return result.reset_coords(drop=True)

    return wanted, compute


def derive(idata: Result, /, **quantities: str | Callable[..., Any]) -> Result:
    """Add functions of the parameters to a result.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `sample`, or of another sampler such as PyMC's.
    **quantities : str or callable
        A formula such as ``"log(2)/k"`` or ``"Vm[treated]/Vm[untreated]"``, or a function whose
        arguments are named like the variables and get DataArrays. Either may use fixed
        parameters, and the quantities before it.

    Returns
    -------
    InferenceData or DataTree
        A new result, on which every method of `interval` works. Each quantity is computed at
        each raw and each calibrated draw. One that wraps around, such as an angle or a time of
        day, is unwrapped about its estimate.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("y ~ exp(-b1*x) / (b2 + b3*x)", bb.load_example("chwirut1"))
    >>> idata = bb.derive(bb.sample(model, random_seed=1), half_distance="log(2)/b1")
    >>> float(idata["least_squares"]["half_distance"].round(2))
    3.64
    """
    record = open_draws(idata)
    if not quantities:
        raise ValueError("Name a quantity, as in derive(idata, half_life='log(2)/k').")
    fixed, messages = record.settings.get("fixed", {}), ensure_calibrated(record)
    for name, spec in quantities.items():
        check_variable_name(name, "A derived quantity")
        raw = record.raw()
        if name in (*raw.variables, *raw.dims, *fixed):
            raise ValueError(
                f"The result already has something called {name!r}; pick another name."
            )
        quantity = as_quantity(name, spec, [str(key) for key in raw.data_vars], fixed)
        messages += add_quantity(record, name, quantity)
    warn(*messages)
    return record.result()


def repair(name: str, draws: Array, tolerated: float = 0.0) -> tuple[Array, list[Finding]]:
    """Keep NaN and infinity out of draws (m, S), without making any interval shorter."""
    bad = ~np.isfinite(draws)
    if not bad.any():
        return draws, []
    usable = ~bad.all(-1, keepdims=True)
    low = np.where(usable, np.where(bad, np.inf, draws).min(-1, keepdims=True), 0)
    high = np.where(usable, np.where(bad, -np.inf, draws).max(-1, keepdims=True), 0)
    upward = np.where(np.isnan(draws), np.cumsum(bad, -1) % 2 == 0, draws > 0)
    note = of_draws.NOT_FINITE(name=name, count=bad.sum(), total=bad.size)
    return np.where(bad, np.where(upward, high, low), draws), [note] * bool(
        bad.mean(-1).max() > tolerated
    )


def add_quantity(record: Record, name: str, quantity: Quantity) -> list[Finding]:
    """Add a quantity's draws of both kinds to a result, with its estimate and gradient."""
    calibrated_group = record.calibrated_twin()
    assert calibrated_group is not None
    groups = record.raw(), calibrated_group
    scalars = record.scalars(quantity.inputs)
    raw = {key: groups[0][key].transpose(*SAMPLE_DIMS, ...) for key in quantity.inputs}
    twin = {key: groups[1][key].transpose(*raw[key].dims) for key in quantity.inputs}
    result, calibrated = (
        quantity.compute(values).astype(float).transpose(*SAMPLE_DIMS, ...).rename(name)
        for values in (raw, twin)
    )
    template = result.isel(chain=0, draw=0, drop=True)
    ends = np.cumsum([variable[0, 0].size for variable in raw.values()])[:-1]

    def at(points: Array) -> Array:
        """The quantity's scalars (K, m) at points (K, inputs), which pose as one chain."""
        if len(points) == 1:  # NumPy may let a function turn an array of one into a number
            return at(np.repeat(points, 2, axis=0))[:1]
        values = {}
        for (key, like), part in zip(raw.items(), np.split(points, ends, axis=1), strict=True):
            coords = like.isel(chain=0, draw=0, drop=True).coords
            values[key] = xr.DataArray(part.reshape(1, -1, *like.shape[2:]), coords, like.dims)
        return flat_draws(quantity.compute(values).transpose(*result.dims)).T

    first = flat_draws(result)[:, :2].T
    scale = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max()
    if not np.allclose(at(scalars.draws[:, :2].T), first, 1e-9, 1e-12 * scale, equal_nan=True):
        raise ValueError(
            f"{name} mixes different draws, as Vm/Vm.sum() does. It must give a value for each "
            "draw from that draw alone: reduce over a dimension by its name, Vm.sum('state')."
        )
    estimate = at(scalars.estimate[None])[0]
    undefined = ~np.isfinite(estimate)
    if undefined.all():
        raise ValueError(f"{name} is not finite at the estimates; check its definition.")
    draws, notes = repair(name, flat_draws(result))
    more, more_notes = repair(name, flat_draws(calibrated), tolerated=FAILED_SHARE)
    terms = (
        _gradient(at, scalars, estimate, record.tables.step) if record.linearized else scalars.terms
    )
    estimate = np.where(undefined, np.median(draws, axis=-1), estimate)
    points = np.hstack([scalars.draws, record.calibrated_draws(quantity.inputs)])
    both, jumps = _unwrapped(at, scalars.estimate, points, estimate, np.hstack([draws, more]))
    bounds = _bounds(at, scalars, both) if len(raw) == 1 else None
    record.register(template.copy(data=estimate.reshape(template.shape)), terms, bounds)
    new = (with_flat_draws(result, part).drop_attrs() for part in np.hsplit(both, 2))
    record.store("posterior", *(g.assign({name: v}) for g, v in zip(groups, new, strict=True)))
    labels = np.array(scalar_labels(result))[jumps].tolist()
    return (notes or more_notes) + ([of_draws.JUMP(names=labels)] if labels else [])


@np.errstate(all="ignore")
def _unwrapped(
    at: Callable[[Array], Array], centre: Array, points: Array, estimate: Array, draws: Array
) -> tuple[Array, Array]:
    """Join up the draws (m, S) of quantities that wrap around, and mark those with other jumps.

    A wide gap among the draws suggests a jump. Bisecting the way from the inputs' `centre` to a
    draw beyond the gap tells: a continuous quantity takes every value on it.
    """
    ordered, trimmed = np.sort(draws), int(_IGNORED_TAIL * draws.shape[1])
    body = ordered[:, trimmed : draws.shape[1] - trimmed]
    gaps, jumps = np.diff(body), np.zeros(len(draws), bool)
    which = np.flatnonzero(gaps.max(1, initial=0) > _WIDE_GAP * (body[:, -1] - body[:, 0]))
    if not which.size:
        return draws, jumps
    gap, each = gaps[which].max(1), np.arange(which.size)
    middle = body[which, gaps[which].argmax(1)] + gap / 2
    beyond = (draws[which] > middle[:, None]) != (estimate[which] > middle)[:, None]
    near, far = np.tile(centre, (which.size, 1)), points[:, beyond.argmax(1)].T
    for _ in range(_BISECTIONS):
        half = (near + far) / 2
        crossed = ((at(half)[each, which] > middle) != (estimate[which] > middle))[:, None]
        near, far = np.where(crossed, near, half), np.where(crossed, half, far)
    before, after = at(near)[each, which], at(far)[each, which]
    step = after - before
    found = np.isfinite(step) & (np.abs(step) > gap / 2)
    # A wrap leads from one end of the quantity's range to the other; an indicator stays at them.
    span, tied = np.ptp(ordered[which], axis=1), (gaps[which] == 0).mean(1) > 0.5
    wraps = found & ~tied & (np.abs(step) > (1 - _WRAP_SLACK) * span) & (np.abs(step) < 2 * span)
    draws = draws.copy()
    draws[which] -= np.where(wraps[:, None] & beyond, step[:, None], 0)
    discrete = (gaps[which] == 0).mean(1) > 1 - 2 * _IGNORED_TAIL
    jumps[which] = found & ~wraps & ~discrete
    return draws, jumps


@np.errstate(all="ignore")
def _gradient(at: Callable[[Array], Array], inputs: Scalars, centre: Array, step: Array) -> Terms:
    """Central differences along each coordinate of each fit; NaN where there is no estimate."""
    levels, k = np.unique(inputs.terms.level), step.shape[1]
    size = max(inputs.estimate.size, centre.size) * k
    found = []
    for some in np.array_split(levels, min(max(levels.size, 1), 1 + levels.size * size // 2**21)):
        used = np.isin(inputs.terms.level, some)
        moves: Array = np.zeros((some.size, k, inputs.estimate.size))
        position = np.searchsorted(some, inputs.terms.level[used])
        moves[position, :, inputs.terms.quantity[used]] = inputs.terms.gradient[used]
        touched = np.isnan(moves).any(1)
        moves = (np.nan_to_num(moves) * step[some, :, None]).reshape(-1, inputs.estimate.size)
        up, down = at(inputs.estimate + moves) - centre, centre - at(inputs.estimate - moves)
        slope = np.where(
            np.isfinite(up + down), (up + down) / 2, np.where(np.isfinite(up), up, down)
        )
        slope = slope.reshape(some.size, k, centre.size) / step[some, :, None]
        if touched.any():  # an input without a gradient passes that on
            slope[..., np.isnan(at(np.where(touched.any(0), np.nan, inputs.estimate)[None])[0])] = (
                np.nan
            )
        slope[~np.isfinite(slope)] = np.nan
        level, quantity = np.nonzero((slope != 0).any(1))
        found.append((quantity, some[level], slope[level, :, quantity]))
    return Terms(*(np.concatenate(column) for column in zip(*found, strict=True)))


@np.errstate(all="ignore")
def _bounds(at: Callable[[Array], Array], inputs: Scalars, draws: Array) -> Array | None:
    """The range of a function of one bounded variable, if it is monotone between the bounds."""
    lower, upper, estimate = inputs.lower, inputs.upper, inputs.estimate
    if len(draws) != estimate.size or not np.isfinite([lower, upper]).any():
        return None
    offsets = np.geomspace(1e-2, 1e4, 25)[:, None] * (
        np.ptp(inputs.draws, axis=-1) + np.abs(estimate) / 10
    )
    grid = np.vstack([lower, estimate - offsets[::-1], estimate, estimate + offsets, upper])
    try:
        values = at(np.clip(grid, lower, upper))
    except (ArithmeticError, ValueError):
        return None
    rising, falling = ~(values[1:] < values[:-1]).any(0), ~(values[1:] > values[:-1]).any(0)
    low, high = np.where(rising, values[[0, -1]], values[[-1, 0]])
    monotone = rising != falling
    return np.array(
        [
            np.where(monotone & (low <= draws.min(-1)), low, -np.inf),
            np.where(monotone & (high >= draws.max(-1)), high, np.inf),
        ]
    )
