"""Bambi's models, reported as their own ``fit()`` reports them."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesboot._diagnostics.warning import Finding
from bayesboot._pymc.bootstrap import PyMCTarget
from bayesboot._pymc.reading import Graphs, Labelling

_FACTOR = "__factor_dim"  # ends the name of the dimension of a grouping factor


def _name(term: Any) -> str:
    return str(term.alias or term.name)


class BambiTarget(PyMCTarget):
    """The `Target` of a `bambi.Model`."""

    def __init__(self, model: Any, *, prior: bool) -> None:
        if not model.built:
            model.build()
        self.bambi = model
        super().__init__(model.backend.model, prior=prior)

    def labels(self, spec: Any, role: str) -> Any:
        """As for a PyMC model, or from a column of the data."""
        is_column = isinstance(spec, str) and spec in self.bambi.data
        return super().labels(self.bambi.data[spec].to_numpy() if is_column else spec, role)

    def choose_reported(self, graphs: Graphs, labelling: Labelling) -> list[Finding]:
        """Uncentre the intercepts, and leave out the offsets and the parameters of each row."""
        reported, dims = graphs.reported, labelling.named_dims
        for name, built in self.bambi.backend.distributional_components.items():
            component = built.component
            reported.pop(component.alias or name, None)
            if (design := built.design_matrix_without_intercept) is None:
                continue
            intercept = _name(component.intercept_term)
            shape = graphs.at_start([reported[intercept]])[0].shape
            means = np.asarray(design, float).mean(0)
            for term in component.common_terms.values():
                slopes, columns = reported[_name(term)], np.size(term.data) // len(design)
                own, means = np.split(means, [columns])
                if slopes.ndim > len(shape):
                    slopes = (own.reshape(-1, *[1] * len(shape)) * slopes).sum(0)
                    own = np.ones(1)
                reported[intercept] = reported[intercept] - own[0] * slopes
        order = sorted(labelling.model.coords, key=lambda dim: dim.endswith(_FACTOR))
        for name in list(reported):
            if name.endswith("_offset"):
                del reported[name]
            elif len(own_dims := dims.get(name, ())) > 1 and None not in own_dims:
                dims[name] = tuple(sorted(own_dims, key=order.index))
                reported[name] = pt.transpose(reported[name], [*map(own_dims.index, dims[name])])
        return []
