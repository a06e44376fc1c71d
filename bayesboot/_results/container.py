"""ArviZ's container in either generation. No other module knows that there are two."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

#: `arviz.InferenceData` under ArviZ 0.x, `xarray.DataTree` under 1.x.
Result = Any

installed_version = cache(version)


def _is_old() -> bool:
    return installed_version("arviz").startswith("0.")


def provenance() -> dict[str, Any]:
    """The attributes that ArviZ puts on every group."""
    attrs: dict[str, Any] = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "bayesboot",
        "inference_library_version": installed_version("bayesboot"),
    }
    if _is_old():
        return {**attrs, "arviz_version": installed_version("arviz")}
    return {
        **attrs,
        "creation_library": "ArviZ",
        "creation_library_version": installed_version("arviz"),
        "creation_library_language": "Python",
        "sample_dims": ["chain", "draw"],
    }


def pack(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Result:
    """The installed ArviZ's own container. Empty groups are left out."""
    groups = {name: group for name, group in groups.items() if group.data_vars}
    if _is_old():
        import arviz

        return arviz.InferenceData(attrs=dict(attrs), **groups)
    tree = xr.DataTree()
    tree.children = {name: xr.DataTree(group) for name, group in groups.items()}  # no copies
    tree.attrs.update(attrs)
    return tree


def unpack(result: Result) -> dict[str, xr.Dataset]:
    """The groups of a container of either generation. They share its arrays."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if isinstance(result, Mapping) and callable(getattr(result, "groups", None)):
        return {name: result[name].copy() for name in result}
    raise TypeError(
        f"Expected a result of sampling (an InferenceData or a DataTree), not "
        f"{type(result).__name__}. Open a saved one with arviz.from_netcdf."
    )
