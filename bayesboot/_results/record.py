"""A result opened for analysis: its settings, its draws and its linearisation."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._data.names import PREFIX, SAMPLE_DIMS, scalar_label
from bayesboot._errors import quoted, suggestion
from bayesboot._results.container import Result, pack, unpack
from bayesboot._results.linearization import Linearization, Terms

FORMAT = 1
SETTINGS = "inference_library_settings"
PREDICTIVE = ("predictions", "posterior_predictive")


def index_name(name: str, group: str = "posterior") -> str:
    """The variable that holds the quantity numbers of a variable of a group."""
    return f"{PREFIX}index_{name}" if group == "posterior" else f"{PREFIX}{group}_index"


def estimate_name(name: str, group: str = "posterior") -> str:
    """The variable that holds the estimate of a variable of a group."""
    return name if group == "posterior" else f"{PREFIX}{group}_estimate"


def scalar_labels(variable: xr.DataArray) -> list[str]:
    """ArviZ's row label for each scalar of a variable."""
    dims = [dim for dim in variable.dims if dim not in SAMPLE_DIMS]
    cells = itertools.product(*(variable[dim].values for dim in dims))
    return [scalar_label(variable.name, cell) for cell in cells]


def flat_draws(variable: xr.DataArray) -> Array:
    """The draws of each scalar of a variable, as (scalars, chains × draws)."""
    values = variable.variable.transpose(..., *SAMPLE_DIMS).values
    return values.reshape(-1, values.shape[-2] * values.shape[-1]).astype(float, copy=False)


def with_flat_draws(variable: xr.DataArray, draws: Array) -> xr.DataArray:
    """The inverse of `flat_draws`."""
    moved = variable.transpose(..., *SAMPLE_DIMS)
    return moved.copy(data=draws.reshape(moved.shape)).transpose(*variable.dims)


def select(names: str | Iterable[str] | None, known: Iterable[Any]) -> list[str]:
    """The variables that `var_names` asks for."""
    known = [str(name) for name in known]
    wanted = known if names is None else [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"Unknown variable {name!r}; the result has {quoted(known, 20)}."
                + suggestion(name, known)
            )
    if not wanted:
        raise ValueError("var_names is empty; leave it out to get every variable.")
    return list(dict.fromkeys(wanted))


def is_bootstrap(groups: dict[str, xr.Dataset]) -> bool:
    """Whether these are the groups of a result of `bayesboot.sample`."""
    return "least_squares" in groups and "bayesboot_format" in groups["least_squares"].attrs


class Scalars(NamedTuple):
    """Some variables of a result, flattened."""

    labels: list[str]
    draws: Array  # (m, S), raw
    estimate: Array
    lower: Array
    upper: Array
    terms: Terms
    is_noise: Array


class Record:
    """A result's groups, to read from and to build a new result from."""

    def __init__(self, result: Result) -> None:
        self.groups = unpack(result)
        if not is_bootstrap(self.groups) or "posterior" not in self.groups:
            raise ValueError(
                "This is not a whole result of bayesboot.sample: it needs the posterior and "
                "least_squares groups. For draws from elsewhere, use ArviZ or bayesboot.compare."
            )
        self.fit = self.groups["least_squares"]
        if (found := int(self.fit.attrs["bayesboot_format"])) > FORMAT:
            raise ValueError(
                f"This result has format {found}, and this version of bayesboot reads up to "
                f"{FORMAT}. Upgrade bayesboot."
            )
        if not set(SAMPLE_DIMS) <= set(self.groups["posterior"].dims):
            raise ValueError("The result has lost its chain or draw dimension; select with a list.")
        self.attrs = dict(result.attrs)
        self.settings: dict[str, Any] = json.loads(self.fit.attrs[SETTINGS])
        self.tables = Linearization.read(self.fit)

    @property
    def calibrated(self) -> bool:
        """Whether `calibrate` has been applied."""
        return "raw_posterior" in self.groups

    def raw(self, group: str = "posterior") -> xr.Dataset:
        """A group as it was before any calibration."""
        return self.groups.get(f"raw_{group}", self.groups[group])

    def knows(self, name: str, group: str = "posterior") -> bool:
        """Whether a variable has an estimate and a gradient."""
        ours = group == "posterior" or self.groups[group].attrs.get("kind") == "mean"
        return ours and index_name(name, group) in self.fit and name in self.raw(group)

    def aligned(self, stored: str, like: xr.DataArray) -> xr.DataArray:
        """A variable of ``least_squares``, cut and ordered like the scalars of another."""
        variable = self.fit[stored]
        cut = {dim: like[dim].values for dim in variable.dims if dim in like.coords}
        if any(not np.array_equal(variable[dim], labels) for dim, labels in cut.items()):
            variable = variable.sel(cut)
        return variable.transpose(*(dim for dim in like.dims if dim not in SAMPLE_DIMS))

    def estimate(self, name: str, group: str = "posterior") -> Array:
        """The estimate of each scalar of a variable."""
        return self.aligned(estimate_name(name, group), self.raw(group)[name]).values.ravel()

    def scalars(self, names: list[str], group: str = "posterior") -> Scalars:
        """The scalars of some variables, with what calibration needs."""
        if unknown := [name for name in names if not self.knows(name, group)]:
            raise ValueError(
                f"There is no estimate of {quoted(unknown)}, which bayesboot did not make. Add "
                "quantities with bayesboot.derive, or use method='percentile' or 'hdi'."
            )
        variables = [self.raw(group)[name] for name in names]
        stored = [self.aligned(index_name(str(v.name), group), v) for v in variables]
        numbers = np.concatenate([variable.values.ravel() for variable in stored])
        draws = [flat_draws(variable) for variable in variables]
        noise = [name == self.settings["noise"] and group == "posterior" for name in names]
        return Scalars(
            [label for variable in variables for label in scalar_labels(variable)],
            np.concatenate(draws),
            np.concatenate([self.estimate(name, group) for name in names]),
            self.tables.lower[numbers],
            self.tables.upper[numbers],
            self.tables.terms(numbers),
            np.repeat(noise, [len(part) for part in draws]),
        )

    def register(
        self,
        estimate: xr.DataArray,
        terms: Terms,
        bounds: Array | None = None,
        group: str = "posterior",
    ) -> None:
        """Store the estimate and the gradient of a new variable."""
        name = str(estimate.name)
        bounds = np.array([[-np.inf], [np.inf]]) if bounds is None else bounds
        numbers = self.tables.add(terms, *np.broadcast_to(bounds, (2, estimate.size)))
        new = {
            estimate_name(name, group): estimate,
            index_name(name, group): estimate.copy(data=numbers.reshape(estimate.shape)),
        }
        tables = self.tables.variables()
        fit = self.fit.drop_vars([*tables, *new], errors="ignore")
        used = {dim for variable in fit.data_vars.values() for dim in variable.dims}
        fit = fit.drop_vars([dim for dim in fit.indexes if dim not in used])
        self.fit = self.groups["least_squares"] = fit.assign({**tables, **new})

    def result(self) -> Result:
        """A new container, which shares nothing with the one that was opened."""
        groups = {name: group.compute().copy(deep=True) for name, group in self.groups.items()}
        return pack(groups, self.attrs)
