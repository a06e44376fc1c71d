"""`concat`: runs of one fit, joined as further chains."""

import json

import numpy as np
import xarray as xr

from bayesboot._diagnostics.warning import quoted
from bayesboot._results.container import Result
from bayesboot._results.record import SETTINGS, Record

_SAME_FIT = 1e-6  # relative difference of two linearisations that is rounding
_SHARED = ("model", "family", "weights", "cluster", "strata", "serial", "by", "prior", "draws")


def concat(*runs: Result) -> Result:
    """Join runs of one model on the same data, as further chains.

    ArviZ 1 has no such function, and that of ArviZ 0.x refuses a result that holds estimates.

    Parameters
    ----------
    *runs : InferenceData or DataTree
        Results of `sample` with the same arguments, but for `chains` and a seed of their own.

    Returns
    -------
    InferenceData or DataTree
        A new, whole result.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("y ~ exp(-b1*x) / (b2 + b3*x)", bb.load_example("chwirut1"))
    >>> both = bb.concat(bb.sample(model, random_seed=1), bb.sample(model, random_seed=2))
    >>> both["posterior"]["b1"].shape
    (8, 1000)
    """
    if len(runs) < 2:
        raise ValueError("concat needs at least two results, as in concat(first, second).")
    first, *others = records = [Record(run) for run in runs]
    for number, other in enumerate(others, 2):
        if differing := _differences(first, other):
            raise ValueError(
                f"Run {number} differs from the first in {quoted(differing)}. Join runs of one "
                "model and data, sampled alike; put different fits side by side with compare."
            )
    leading = [next(iter(record.raw().values())).values for record in records]
    if np.ptp(leading[0]) and len({draws[0].tobytes() for draws in leading}) < len(records):
        raise ValueError("Two of the runs hold the same draws. Give each its own random_seed.")
    chains = sum(record.raw().sizes["chain"] for record in records)
    for name, group in first.groups.items():
        if "chain" in group.dims:
            parts = [record.groups[name] for record in records]
            joined = xr.concat(
                parts,
                "chain",
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="exact",
            )
            first.groups[name] = joined.assign_coords(chain=np.arange(chains))
    settings = json.dumps({**first.settings, "chains": chains})
    for attrs in (first.attrs, *(group.attrs for group in first.groups.values())):
        if SETTINGS in attrs:
            attrs[SETTINGS] = settings
    return first.result()


def _differences(a: Record, b: Record) -> list[str]:
    found = [key for key in _SHARED if a.settings.get(key) != b.settings.get(key)]
    found += sorted(a.groups.keys() ^ b.groups.keys())
    for name in a.groups.keys() & b.groups.keys() - {"least_squares"}:
        found += sorted(map(str, a.groups[name].keys() ^ b.groups[name].keys()))
    ours, theirs = (np.c_[r.tables.jacobian, r.tables.residual] for r in (a, b))
    size = _SAME_FIT * np.abs(np.nan_to_num(ours)).max(0)
    same = ours.shape == theirs.shape and np.isclose(ours, theirs, 0, size, equal_nan=True).all()
    return found if same else [*found, "its fit"]
