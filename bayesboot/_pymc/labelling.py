"""A PyMC model's dims, coords and data, under the names that `pm.sample` gives them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc.backends.arviz import find_constants

from bayesboot._arrays import Array
from bayesboot._data.columns import Labels, as_labels, as_series
from bayesboot._data.names import scalar_label
from bayesboot._errors import listing, quoted, suggestion
from bayesboot._pymc.program import evaluate
from bayesboot._pymc.reading import Observed


def _coordinate(values: Any) -> Array:
    index = pd.Index(list(values), tupleize_cols=False)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
    return index.to_numpy() if plain else np.array([str(value) for value in values])


class Labelling:
    """Names the axes and the observations of a model."""

    def __init__(self, model: Any, observed: list[Observed]) -> None:
        self.model, self.observed = model, observed
        self.first = np.cumsum([0, *(np.prod(v.shape, dtype=int) for v in observed)])

    def dims(self, name: str, ndim: int) -> tuple[str, ...]:
        """The dimensions of a variable."""
        given = [*self.model.named_vars_to_dims.get(name, ()), *[None] * ndim]
        return tuple(given[i] or f"{name}_dim_{i}" for i in range(ndim))

    def coords(self, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
        """The labels along each dimension of a variable."""
        coords = {}
        for dim, size in zip(self.dims(name, len(shape)), shape, strict=True):
            values = self.model.coords.get(dim)
            coords[dim] = np.arange(size) if values is None else _coordinate(values)
            if coords[dim].size != size:
                raise ValueError(
                    f"{name!r} has length {size} along {dim!r}, which has {coords[dim].size} "
                    "coords. Correct its dims."
                )
        return coords

    def _dataset(self, arrays: dict[str, Array]) -> xr.Dataset:
        coords = {d: c for k, a in arrays.items() for d, c in self.coords(k, a.shape).items()}
        return xr.Dataset({k: (self.dims(k, a.ndim), a.copy()) for k, a in arrays.items()}, coords)

    def groups(self) -> dict[str, xr.Dataset]:
        """The observed and the constant data."""
        constants = {name: np.asarray(a) for name, a in find_constants(self.model).items()}
        return {
            "observed_data": self._dataset({v.name: v.data for v in self.observed}),
            "constant_data": self._dataset(constants),
        }

    def rows(self, which: Array) -> str:
        """Name some observations for a message."""
        names = []
        for row in which[:9]:
            k = np.searchsorted(self.first, row, side="right") - 1
            cell = np.unravel_index(row - self.first[k], self.observed[k].shape)
            names.append(scalar_label(self.observed[k].name, cell))
        return listing(names + [""] * (which.size - len(names)))

    def labels(self, spec: Any, role: str) -> Labels:
        """The groups that an array gives, or that a `pm.Data` or a coord holds."""
        if role == "by":
            raise ValueError(
                "by= does not apply to a PyMC model. Give its variables a dimension for the "
                "levels, and pass strata= to weight each level apart."
            )
        if any(spec is v for v in self.model.data_vars):
            spec = spec.name
        name, n = f"{role} {spec!r}" if isinstance(spec, str) else role, self.first[-1]
        if isinstance(spec, str):
            spec = self._named(spec, role)
        elif (
            len(self.observed) == 1
            and np.ndim(spec) > 1
            and np.shape(spec) == self.observed[0].shape
        ):
            spec = np.ravel(spec)
        series = as_series(name, spec)
        if len(series) != n:
            raise ValueError(
                f"{name} has length {len(series)}, but needs a label for each of the {n} "
                f"observations of {quoted(v.name for v in self.observed)}, in that order."
            )
        return as_labels(name, series, self.rows)

    def _named(self, name: str, role: str) -> Array:
        data = {v.name: v for v in self.model.data_vars}
        if name in data:
            (values,) = evaluate([data[name]])
            dims = self.dims(name, values.ndim)
        elif name in self.model.coords:
            (size,) = evaluate([self.model.dim_lengths[name]])
            given, dims = self.model.coords[name], (name,)
            values = np.arange(int(size)) if given is None else _coordinate(given)
        else:
            known = [*data, *self.model.coords]
            raise ValueError(
                f"{role} {name!r} is neither a pm.Data variable nor a coord of the model, which "
                f"has {quoted(known, 20)}. Or pass an array with a label for each observation."
                + suggestion(name, known)
            )
        parts = []
        for v in self.observed:
            sizes = dict(zip(self.dims(v.name, len(v.shape)), v.shape, strict=True))
            if dims and set(dims) <= set(sizes):
                parts.append(xr.Variable(dims, values).set_dims(sizes).values.ravel())
            elif values.shape == v.shape:
                parts.append(values.ravel())
            else:
                return values
        return np.concatenate(parts)
