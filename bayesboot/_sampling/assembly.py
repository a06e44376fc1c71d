"""From a prepared model and its draws to the groups of a result."""

import json
from typing import Any

import numpy as np
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._data.names import SAMPLE_DIMS
from bayesboot._engine.solver import Status
from bayesboot._results.container import Result, pack, provenance
from bayesboot._results.linearization import Linearization
from bayesboot._results.record import FORMAT, SETTINGS, index_name
from bayesboot._sampling.streams import Weights
from bayesboot._sampling.target import Level, Prepared


def _stratum(level: Level) -> Array:
    if level.units.stratum is None or np.isnan(level.variance):
        return np.zeros(level.unit.size, np.int32)
    return level.units.stratum[level.unit].astype(np.int32)


def linearize(prepared: Prepared, weights: Weights) -> Linearization:
    """The tables of all levels. Quantities are numbered level by level."""
    levels = prepared.levels

    def joined(name: str) -> Array:
        return np.concatenate([getattr(level, name) for level in levels])

    def stacked(name: str) -> Array:
        return np.array([getattr(level, name) for level in levels])

    def bounds(side: str) -> Array:
        ends = [np.broadcast_to(getattr(v, side), v.shape).ravel() for v in prepared.variables]
        return np.tile(np.concatenate(ends).astype(float), len(levels))

    m = levels[0].estimate.size
    return Linearization(
        jacobian=joined("jacobian"),
        residual=joined("residual"),
        unit=joined("unit").astype(np.int32),
        stratum=np.concatenate([_stratum(level) for level in levels]),
        scale=stacked("scale"),
        step=stacked("step"),
        rows=np.array([level.residual.size for level in levels]),
        rank=stacked("rank"),
        tau=np.sqrt([weights.variance(level.units) for level in levels]),
        variance=stacked("variance"),
        dof=stacked("dof").astype(float),
        unit_dof=np.array([min(level.dof, level.units.dof) for level in levels], float),
        lower=bounds("lower"),
        upper=bounds("upper"),
        term_quantity=np.arange(m * len(levels)),
        term_level=np.repeat(np.arange(len(levels)), m),
        term_gradient=joined("gradient"),
    )


def assemble(
    prepared: Prepared,
    tables: Linearization,
    arrays: dict[str, Array],
    chains: int,
    settings: dict[str, Any],
    attrs: dict[str, Any],
) -> Result:
    """Build the container from arrays that end in (levels, chains × draws)."""
    levels, by = prepared.levels, (prepared.by,) if prepared.by else ()
    draws = arrays["status"].shape[-1] // chains

    def labelled(array: Array, dims: tuple[str, ...], shape: tuple[int, ...]) -> xr.Variable:
        """From (scalars, levels, draws), or (scalars, levels), to the order of the dimensions."""
        lead = (chains, draws) if array.ndim == 3 else ()
        values = np.ascontiguousarray(array.T).reshape(lead + (len(levels),) * len(by) + shape)
        return xr.Variable((*SAMPLE_DIMS[: len(lead)], *by, *dims), values)

    estimates = np.array([level.estimate for level in levels]).T
    numbers = np.arange(estimates.size).reshape(len(levels), -1).T
    posterior, fit, first = {}, {}, 0
    for variable in prepared.variables:
        part, layout = slice(first, first + variable.size), (variable.dims, variable.shape)
        posterior[variable.name] = labelled(arrays["values"][part], *layout)
        fit[variable.name] = labelled(estimates[part], *layout)
        fit[index_name(variable.name)] = labelled(numbers[part], *layout)
        first = part.stop
    stats = {name: array for name, array in arrays.items() if name != "values"}
    stats["diverging"] = stats["status"] != Status.CONVERGED
    sample_stats = {name: labelled(array[None], (), ()) for name, array in stats.items()}
    sample_stats["status"].attrs.update(
        flag_values=np.array(list(Status), np.int8),
        flag_meanings=" ".join(status.name.lower() for status in Status),
    )

    sampled = {"chain": np.arange(chains), "draw": np.arange(draws)}
    levelled = {name: np.array([level.label for level in levels]) for name in by}
    shared = xr.Coordinates({**sampled, **levelled})  # building an index is the dear part
    groups = {
        "posterior": xr.Dataset(
            posterior, shared.assign(prepared.coords) if prepared.coords else shared
        ),
        "sample_stats": xr.Dataset(sample_stats, shared),
        **prepared.groups,
        "least_squares": xr.Dataset({**fit, **tables.variables()}, {**levelled, **prepared.coords}),
    }
    attrs = {**provenance(), **attrs, SETTINGS: json.dumps(settings), "bayesboot_format": FORMAT}
    for group in groups.values():
        group.attrs.update(attrs)
    return pack(groups, attrs)
