"""The names that a result reserves, and how the user's names fit in beside them."""

import unicodedata
from collections.abc import Collection, Sequence

SAMPLE_DIMS = ("chain", "draw")
ROW_DIM, NEW_ROW_DIM = "obs", "new_obs"
PREFIX = "bb_"  # of what a result holds for the package's own use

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
    name = name.replace("/", "∕")
    name = "".join("_" if unicodedata.category(c) in ("Cc", "Cs") else c for c in name)
    if name.startswith(PREFIX):
        name = "_" + name
    while name in (*_RESERVED, "", ".", "..") or name in taken:
        name += "_"
    return name
