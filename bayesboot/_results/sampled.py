"""The draws of another sampler, such as NUTS, read like a result of our own."""

import json

import numpy as np
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import warn
from bayesboot._results.container import SAMPLE_DIMS, Result, pack, unpack
from bayesboot._results.record import (
    SETTINGS,
    Record,
    Scalars,
    Terms,
    flat_draws,
    is_bootstrap,
    scalar_labels,
)

_EXTENDED = "bayesboot_extended"  # an attribute of the posterior, once we have added to it


class SampledRecord(Record):
    """Its one set of draws stands for both kinds, and their median for the estimate."""

    linearized = False

    def __init__(self, result: Result) -> None:
        self.groups, self.attrs, self.calibrated = unpack(result), dict(result.attrs), False
        if not set(SAMPLE_DIMS) <= set(self.groups["posterior"].dims):
            raise ValueError("The result has lost its chain or draw dimension; select with a list.")
        self.settings = {"kind": "posterior", **dict.fromkeys(("by", "by_dim", "noise", "cluster"))}
        if is_bootstrap(self.groups):  # one of ours, with edited draws
            ours = json.loads(self.groups["least_squares"].attrs[SETTINGS])
            self.settings = {**ours, "kind": "posterior"}
        self.edited = []

    def raw(self, group: str = "posterior") -> xr.Dataset:
        """See `Record`."""
        return self.groups[group]

    def calibrated_twin(self, group: str = "posterior") -> xr.Dataset:
        """See `Record`."""
        return self.groups[group]

    def store(self, group: str, raw: xr.Dataset, twin: xr.Dataset | None) -> None:
        """See `Record`."""
        self.groups[group] = raw if twin is None else twin

    def knows(self, name: str, group: str = "posterior") -> bool:
        """No variable has a gradient."""
        return False

    def scalars(self, names: list[str], group: str = "posterior") -> Scalars:
        """See `Record`."""
        variables = [self.groups[group][name] for name in names]
        draws = np.concatenate([flat_draws(variable) for variable in variables])
        labels = [label for variable in variables for label in scalar_labels(variable)]
        each, open_ = np.arange(len(draws)), np.full(len(draws), np.inf)
        terms = Terms(each, 0 * each, np.zeros((len(draws), 0)))
        return Scalars(labels, draws, np.median(draws, 1), -open_, open_, terms, each < 0)

    def register(
        self,
        estimate: xr.DataArray,
        terms: Terms,
        bounds: Array | None = None,
        group: str = "posterior",
    ) -> None:
        """There is nowhere to keep an estimate."""

    def result(self) -> Result:
        """See `Record`."""
        groups = {name: group.compute().copy(deep=True) for name, group in self.groups.items()}
        groups["posterior"].attrs[_EXTENDED] = 1
        return pack(groups, self.attrs)


def open_record(result: Result, *, extended_only: bool = False) -> Record:
    """A result of ours, or of another sampler: any, or one that has passed through our hands."""
    groups = unpack(result)
    attrs = groups.get("posterior", xr.Dataset()).attrs
    ours = "least_squares" in groups or "bayesboot_format" in attrs or "posterior" not in groups
    if ours or (extended_only and _EXTENDED not in attrs):
        return Record(result)
    return SampledRecord(result)


def open_draws(result: Result) -> Record:
    """Any result. One of ours that has edited draws is read like another sampler's."""
    record = open_record(result)
    if not record.edited:
        return record
    warn(of_draws.EDITED_DRAWS(names=record.edited))
    return SampledRecord(result)
