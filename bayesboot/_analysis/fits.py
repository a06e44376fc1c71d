"""Several fits, from any sampler, reduced to the draws of the quantities that they share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._data.names import SAMPLE_DIMS
from bayesboot._errors import quoted
from bayesboot._results.container import Result, unpack
from bayesboot._results.record import flat_draws, is_bootstrap, scalar_labels, select

_MOST_R_HAT = 1.01
_MOST_DIVERGING = 0.01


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
