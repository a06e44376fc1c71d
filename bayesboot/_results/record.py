"""The result format: its draws, its settings, and the tables that linearise each fit.

A *level* is one independent fit: the only one, or one curve of ``by=``. Its *coordinates* are the
p parameters that the solver moved and, for least squares, the noise's standard deviation. A
*quantity* is one scalar of the result; its gradient is a *term* for each level that it depends on.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesboot._arrays import Array, decompose, positions_by_code
from bayesboot._diagnostics.warning import quoted, suggestion
from bayesboot._intervals.sandwich import VARIANCE_POWERS, Sandwich, Variances
from bayesboot._results.container import (
    PREFIX,
    SAMPLE_DIMS,
    SLASH,
    Result,
    pack,
    scalar_label,
    unpack,
)

_DIMS = {
    "jacobian": ("row", "parameter"),
    **dict.fromkeys(("residual", "unit", "stratum"), ("row",)),
    "scale": ("level", "parameter"),
    "step": ("level", "coordinate"),
    **dict.fromkeys(("rows", "rank", "tau", "variance", "dof", "unit_dof"), ("level",)),
    **dict.fromkeys(("lower", "upper"), ("quantity",)),
    "quartiles": ("quantity", "quartile"),
    **dict.fromkeys(("term_quantity", "term_level"), ("term",)),
    "term_gradient": ("term", "coordinate"),
}


class Terms(NamedTuple):
    """The gradients of some quantities, which are numbered from 0."""

    quantity: Array
    level: Array
    gradient: Array


@dataclass
class Linearization:
    """The tables. Rows come level by level."""

    jacobian: Array  # JᵀJ is the curvature, and J times the residual a row's score
    residual: Array
    unit: Array  # within the level; negative for a row of a prior, which takes no weight
    stratum: Array
    scale: Array  # brings the Jacobian's columns to one length
    step: Array  # for differencing along a coordinate
    rows: Array
    rank: Array
    tau: Array
    variance: Array  # of the noise: 1 for a likelihood
    dof: Array
    unit_dof: Array
    lower: Array
    upper: Array
    term_quantity: Array
    term_level: Array
    term_gradient: Array
    quartiles: Array  # (m, 2), of the draws in ``posterior``, to tell if they are edited; or NaN

    @classmethod
    def read(cls, group: xr.Dataset) -> Linearization:
        """From a ``least_squares`` group."""
        found = {k: group.variables[PREFIX + k].values for k in _DIMS if PREFIX + k in group}
        found.setdefault("quartiles", np.full((found["lower"].size, 2), np.nan))  # format 1
        return cls(**found)

    def variables(self) -> dict[str, xr.Variable]:
        """For a ``least_squares`` group."""
        return {
            PREFIX + name: xr.Variable([PREFIX + dim for dim in dims], getattr(self, name))
            for name, dims in _DIMS.items()
        }

    def add(self, terms: Terms, lower: Array, upper: Array) -> Array:
        """Register quantities, and return their numbers."""
        first = self.lower.size
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        self.quartiles = np.vstack([self.quartiles, np.full((lower.size, 2), np.nan)])
        self.term_quantity = np.r_[self.term_quantity, first + terms.quantity]
        self.term_level = np.r_[self.term_level, terms.level]
        self.term_gradient = np.concatenate([self.term_gradient, terms.gradient])
        return first + np.arange(lower.size)

    def terms(self, numbers: Array) -> Terms:
        """The terms of distinct quantities, renumbered in the order given."""
        position = np.full(self.lower.size, -1)
        position[numbers] = np.arange(numbers.size)
        found = np.flatnonzero(position[self.term_quantity] >= 0)
        quantity = position[self.term_quantity[found]]
        return Terms(quantity, self.term_level[found], self.term_gradient[found])

    @cached_property
    def _first_row(self) -> Array:
        return np.cumsum(self.rows) - self.rows

    def rows_of(self, levels: Array) -> Array:
        """The rows (levels, n) of levels of one size."""
        return self._first_row[levels, None] + np.arange(self.rows[levels[0]])

    def alike(self, levels: Sequence[int] | Array) -> list[Array]:
        """Levels in batches that have the same units and strata."""
        batches: dict[bytes, list[int]] = {}
        for level in levels:
            rows = slice(self._first_row[level], self._first_row[level] + self.rows[level])
            pattern = self.unit[rows].tobytes() + self.stratum[rows].tobytes()
            batches.setdefault(pattern, []).append(level)
        return [np.array(batch) for batch in batches.values()]

    def sandwich(self, levels: Array) -> Sandwich:
        """Of a batch of levels that are `alike`."""
        rows = self.rows_of(levels)
        unit, by_row = self.unit[rows[0]], self.stratum[rows[0]]
        stratum = np.zeros(unit.max() + 1, np.intp)
        stratum[unit[unit >= 0]] = by_row[unit >= 0]
        return Sandwich(
            decompose(
                self.jacobian[None] if self.rows.size == 1 else self.jacobian[rows],
                self.scale[levels],
                rank=self.rank[levels],
            ),
            self.residual[rows],
            self.variance[levels],
            self.dof[levels],
            None if np.array_equal(unit, np.arange(unit.size)) else unit,
            stratum if stratum.any() else None,
        )

    def variances(self, terms: Terms, count: int, *, flaws_only: bool = False) -> Variances:
        """Of `count` quantities, summed over the independent levels that each depends on.

        With `flaws_only`, the sizes of fits without a flat direction or hidden noise may be left 0.
        """
        p = self.jacobian.shape[1]
        by_level = positions_by_code(terms.level, self.rows.size)
        separate = np.unique(terms.quantity).size == terms.quantity.size  # each rests on one fit
        total = np.zeros((len(Variances._fields), count))
        for levels in self.alike(np.unique(terms.level)):
            # Levels with fewer terms than the others are padded with zero gradients.
            width = max(by_level[level].size for level in levels)
            term = np.full((levels.size, width), -1)
            for row, level in zip(term, levels, strict=True):
                row[: by_level[level].size] = by_level[level]
            gradient = np.where((term >= 0)[..., None], terms.gradient[term], 0)
            undefined = np.isnan(gradient).any(-1)
            gradient[undefined] = 0
            sandwich = self.sandwich(levels)
            if flaws_only and sandwich.ordinary and separate:
                parts = np.zeros((len(total), *term.shape))
            else:
                parts = np.array(sandwich.variances(gradient[..., :p]))
            if gradient[..., p:].any():
                powers = np.array(VARIANCE_POWERS)[:, None, None]
                parts += np.array(sandwich.noise_variances()) * gradient[..., p] ** powers
            parts[Variances._fields.index("flat")] += undefined
            for field, part in zip(total, parts, strict=True):
                field += np.bincount(terms.quantity[term].ravel(), part.ravel(), count)
        return Variances(*total)

    def of_levels(self, table: Array, terms: Terms, count: int) -> Array:
        """A by-level table for each quantity: its mean over the levels involved."""
        involved = np.bincount(terms.quantity, minlength=count)
        total = np.bincount(terms.quantity, table[terms.level], count)
        return np.where(involved > 0, total / involved.clip(min=1), table.mean())


FORMAT = 2
SETTINGS = "inference_library_settings"
_MOST_SORTED = 1024  # draws for a quartile, which then shows a shift of 0.3 standard deviations
_EDITED = 6  # standard errors of a share, which no selection of draws reaches by chance
_ROUNDING = 1e-7  # of draws that were saved in single precision
PREDICTIVE = ("predictions", "posterior_predictive")


def has_known_noise(settings: dict[str, Any], tables: Linearization) -> bool:
    """Whether a fit's variance came from its family or from `absolute_sigma`."""
    return "family" in settings and bool(np.isinf(tables.dof).all())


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


def quartiles(draws: Array) -> Array:
    """The lower and upper quartiles (m, 2) of the first of some draws (m, S)."""
    size = min(draws.shape[1], _MOST_SORTED)
    return np.sort(draws[:, :size])[:, [size // 4, 3 * size // 4]]


@np.errstate(invalid="ignore")
def _is_edited(draws: Array, stored: Array, sampled: int) -> bool:
    """Whether draws (m, S) cannot be some of the `sampled` ones that had the `stored` quartiles."""
    slack, size = _ROUNDING * np.abs(stored), min(sampled, _MOST_SORTED)
    below = (draws[:, None] < (stored - slack)[..., None]).mean(-1)
    above = (draws[:, None] > (stored + slack)[..., None]).mean(-1)
    chance = _EDITED * np.sqrt(3 / 16 * (1 / size + 1 / draws.shape[1]))
    return bool(
        ((below > [0.25 + chance, 0.75 + chance]) | (above > [0.75 + chance, 0.25 + chance])).any()
    )


def select(names: str | Iterable[str] | None, known: Iterable[Any]) -> list[str]:
    """The variables that `var_names` asks for."""
    known = [str(name) for name in known]
    wanted = known if names is None else [names] if isinstance(names, str) else list(names)
    as_typed = {name.replace(SLASH, "/"): name for name in known}
    wanted = [as_typed.get(name, name) for name in wanted]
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
    fit = groups.get("least_squares", xr.Dataset())
    return "bayesboot_format" in fit.attrs and PREFIX + "jacobian" in fit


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

    linearized = True  # it has estimates and tables

    def __init__(self, result: Result) -> None:
        self.groups = unpack(result)
        if not is_bootstrap(self.groups) or "posterior" not in self.groups:
            raise ValueError(
                "This is not a whole result of bayesboot.sample: it needs the posterior, "
                "least_squares and linearization groups. For draws from elsewhere, use ArviZ or "
                "bayesboot.compare."
            )
        self.format = int(self.fit.attrs["bayesboot_format"])
        if self.format > FORMAT:
            raise ValueError(
                f"This result has format {self.format}, and this version of bayesboot reads up to "
                f"{FORMAT}. Upgrade bayesboot."
            )
        if not set(SAMPLE_DIMS) <= set(self.groups["posterior"].dims):
            raise ValueError("The result has lost its chain or draw dimension; select with a list.")
        self.attrs = dict(result.attrs)
        self.settings: dict[str, Any] = json.loads(self.fit.attrs[SETTINGS])
        self.tables = Linearization.read(self.fit)
        self.calibrated = "raw_posterior" in self.groups  # whether those draws are on show
        #: The variables whose draws the user has changed, so that their estimate no longer holds.
        self.edited: list[str] = []
        sampled = self.settings["chains"] * self.settings["draws"]
        self.edited = [
            name
            for name, (numbers, draws) in self._shown().items()
            if draws.size and _is_edited(draws, self.tables.quartiles[numbers], sampled)
        ]

    @property
    def fit(self) -> xr.Dataset:
        """The ``least_squares`` group."""
        return self.groups["least_squares"]

    @fit.setter
    def fit(self, group: xr.Dataset) -> None:
        self.groups["least_squares"] = group

    def _shown(self) -> dict[str, tuple[Array, Array]]:
        """The quantity numbers and the draws in ``posterior`` of each variable that is ours."""
        found = {}
        for name, variable in self.groups["posterior"].data_vars.items():
            if self.knows(key := str(name)):
                with suppress(KeyError, ValueError):  # relabelled, or given other dimensions
                    numbers = self.aligned(index_name(key), variable).values.ravel()
                    found[key] = numbers, flat_draws(variable)
        return found

    def raw(self, group: str = "posterior") -> xr.Dataset:
        """The raw draws of a group."""
        return self.groups.get(f"raw_{group}", self.groups[group])

    def calibrated_twin(self, group: str = "posterior") -> xr.Dataset | None:
        """The calibrated draws that go with the raw ones, if the result holds them.

        Those of format 1 were no refits, and do not count.
        """
        name = group if f"raw_{group}" in self.groups else f"calibrated_{group}"
        if self.format < 2 or name not in self.groups:
            return None
        twin, raw = self.groups[name], self.raw(group)
        if any(self.knows(str(key), group) and key not in twin for key in raw.data_vars):
            return None
        cut = {
            k: v for k, v in raw.indexes.items() if k in twin.dims and not v.equals(twin.indexes[k])
        }
        try:  # the user may have selected from one group alone
            return twin.sel(cut) if cut else twin
        except KeyError:
            return None

    def store(self, group: str, raw: xr.Dataset, twin: xr.Dataset | None) -> None:
        """Set both kinds of draws of a group. The group itself holds those that are on show."""
        for prefix in ("raw_", "calibrated_"):
            self.groups.pop(prefix + group, None)
        if twin is None:
            self.groups[group] = raw
        elif self.calibrated:
            self.groups[group], self.groups[f"raw_{group}"] = twin, raw
        else:
            self.groups[group], self.groups[f"calibrated_{group}"] = raw, twin

    def calibrated_draws(self, names: list[str], group: str = "posterior") -> Array:
        """Of the scalars of some variables, in the order of `scalars`."""
        twin = self.calibrated_twin(group)
        assert twin is not None
        raw = self.raw(group)
        return np.concatenate([flat_draws(twin[k].transpose(*raw[k].dims)) for k in names])

    def knows(self, name: str, group: str = "posterior") -> bool:
        """Whether a variable has an estimate and a gradient."""
        ours = self.groups[group].attrs.get("kind") == "mean"
        ours |= group == "posterior" and name not in self.edited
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
        """The scalars of some variables, with their raw draws and gradients."""
        if edited := [name for name in names if name in self.edited and group == "posterior"]:
            raise ValueError(
                f"The draws of {quoted(edited)} were changed after sampling, so their estimate no "
                "longer holds. Pass the result as it was, and rescale with bayesboot.derive."
            )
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
        self.fit = fit.assign({**tables, **new})

    def result(self) -> Result:
        """A new container, which shares nothing with the one that was opened."""
        self.tables.quartiles = self.tables.quartiles.copy()
        for numbers, draws in self._shown().values():
            self.tables.quartiles[numbers] = quartiles(draws)
        if self.format == FORMAT:
            self.fit = self.fit.assign(self.tables.variables())
        groups = {name: group.compute().copy(deep=True) for name, group in self.groups.items()}
        attrs = dict(self.attrs)
        for found in (attrs, *(group.attrs for group in groups.values())):
            if "bayesboot_format" in found:
                found["bayesboot_format"] = self.format
        return pack(groups, attrs)
