"""ArviZ's container in either generation, and the names that it reserves."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import xarray as xr

SAMPLE_DIMS = ("chain", "draw")
ROW_DIM, NEW_ROW_DIM = "obs", "new_obs"
PREFIX = "bb_"  # of what a result holds for the package's own use
_TABLES = "linearization"  # a group, which `unpack` joins to least_squares
SLASH = "∕"  # stands for "/", which netCDF forbids

# Results, or ArviZ's functions, have dimensions of these names.
_RESERVED = (
    *SAMPLE_DIMS,
    ROW_DIM,
    NEW_ROW_DIM,
    "sample",
    "hdi",
    "ci_bound",
    "summary",
    "__sample__",
)


def scalar_label(name: object, cell: Sequence[object]) -> str:
    """ArviZ's row label for one scalar of a variable: ``K``, or ``Vm[treated]``."""
    return f"{name}[{', '.join(map(str, cell))}]" if cell else str(name)


def check_variable_name(name: str, role: str) -> None:
    """Refuse a name that a posterior variable cannot have."""
    if name in _RESERVED or name.startswith(PREFIX):
        raise ValueError(
            f"{role} cannot be called {name!r}: ArviZ or the result format reserves that name. "
            f"Rename it, to {name.removeprefix(PREFIX) + '_'!r} for example."
        )
    if storable(name) != name:
        raise ValueError(
            f"{role} cannot be called {name!r}: netCDF cannot save a slash, a control character "
            "or an empty name. Rename it; if it was meant to be a column, check its spelling."
        )


def storable(name: str, taken: Collection[str] = ()) -> str:
    """The name under which a column is stored: as it is, unless that cannot be saved."""
    name = name.replace("/", SLASH)
    name = "".join("_" if unicodedata.category(c) in ("Cc", "Cs") else c for c in name)
    if name.startswith(PREFIX):
        name = "_" + name
    while name in (*_RESERVED, "", ".", "..") or name in taken:
        name += "_"
    return name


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


def _netcdf4_refuses(name: str) -> bool:
    """The netCDF C library is stricter than HDF5 in writing names, though it reads them all."""
    first = name[:1]
    begins_well = first.isalnum() or first == "_" or not first.isascii()
    return not (begins_well and name == name.rstrip(" ") and unicodedata.is_normalized("NFC", name))


class _TreeForH5netcdf(xr.DataTree):
    """Holds a name such as ``[S]``, which netCDF4, xarray's first choice, cannot write."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, engine: Any = None, **options: Any) -> Any:
        """As `xarray.DataTree.to_netcdf`, by default with h5netcdf."""
        options["engine"] = engine or "h5netcdf"
        return super().to_netcdf(*args, **options)


def _tables_apart(groups: Mapping[str, xr.Dataset]) -> Mapping[str, xr.Dataset]:
    """Keep the tables from the estimates, whose `to_dataframe` would cross all their dimensions."""
    fit = groups.get("least_squares", xr.Dataset())
    names = [k for k, v in fit.variables.items() if any(str(d).startswith(PREFIX) for d in v.dims)]
    if not names:
        return groups
    return {**groups, "least_squares": fit.drop_vars(names), _TABLES: fit[names]}


def pack(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Result:
    """The installed ArviZ's own container. Empty groups are left out."""
    groups = {name: group for name, group in _tables_apart(groups).items() if group.data_vars}
    if _is_old():
        import arviz

        return arviz.InferenceData(attrs=dict(attrs), **groups)
    names = {str(name) for group in groups.values() for name in (*group.variables, *group.dims)}
    refused = any(map(_netcdf4_refuses, names)) and find_spec("netCDF4")
    tree = _TreeForH5netcdf() if refused else xr.DataTree()
    tree.children = {name: xr.DataTree(group) for name, group in groups.items()}  # no copies
    tree.attrs.update(attrs)
    return tree


def unpack(result: Result) -> dict[str, xr.Dataset]:
    """The groups of a container of either generation. They share its arrays."""
    if isinstance(result, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in result.children.items()}
    elif isinstance(result, Mapping) and callable(getattr(result, "groups", None)):
        groups = {name: result[name].copy() for name in result}
    else:
        raise TypeError(
            f"Expected a result of sampling (an InferenceData or a DataTree), not "
            f"{type(result).__name__}. Open a saved one with arviz.from_netcdf."
        )
    if _TABLES in groups and "least_squares" in groups:
        groups["least_squares"].update(groups.pop(_TABLES).variables)
    return groups
