"""A PyMC model as a target of `sample`: the weighted likelihood bootstrap."""

from typing import Any

import numpy as np

from bayesboot._arrays import EPS, Array
from bayesboot._data.names import check_variable_name
from bayesboot._engine.solver import Anchor, Rules
from bayesboot._errors import quoted
from bayesboot._pymc.batched import Batched, Jacobian
from bayesboot._pymc.density import Density, unit_scale
from bayesboot._pymc.labelling import Labelling
from bayesboot._pymc.mode import Mode, covariance, find_mode
from bayesboot._pymc.program import evaluate, uncompiled
from bayesboot._pymc.reading import read
from bayesboot._pymc.refit import Refitter
from bayesboot._pymc.working import unweighted_notes, working_rows
from bayesboot._sampling.target import Batch, Level, Prepared, Request, Variable


class PyMCTarget:
    """The `Target` of a `pm.Model`. Its rows are those of the observed variables, in order."""

    def __init__(self, model: Any, *, prior: bool) -> None:
        self.prior = prior
        with uncompiled():
            self.graphs = read(model, prior)
            values = self.graphs.at_start(list(self.graphs.reported.values()))
        self.shapes = {k: v.shape for k, v in zip(self.graphs.reported, values, strict=True)}
        for name in self.shapes:
            check_variable_name(name, "A variable")
        self.labelling = Labelling(model, self.graphs.observed)
        self.labels, self.rows = self.labelling.labels, self.labelling.rows
        self.n_rows = int(self.labelling.first[-1])
        self.n_scalars = sum(value.size for value in values)

    def prepare(self, request: Request) -> Prepared:
        """Find the mode, and linearise there."""
        if request.engine == "numba":
            raise ValueError(
                "A PyMC model is evaluated with NumPy; engine='numba' does not apply. Leave it out."
            )
        if self.n_rows < 2:
            raise ValueError(
                f"{quoted(v.name for v in self.graphs.observed)} is a single observation, as a "
                "time series or one multivariate draw is, and reweighting needs independent "
                "rows. Write the likelihood row by row, or use pm.sample."
            )
        with uncompiled():
            return self._prepare(request)

    def _prepare(self, request: Request) -> Prepared:
        graphs, units = self.graphs, request.units(None, None)
        density = Density(graphs)
        mode = find_mode(density)
        working = working_rows(density, mode)
        names, notes = self._finite_variables(mode)
        outputs = [graphs.reported[name].astype("float64") for name in names]
        width = density.width + self.n_scalars
        report = Batched(graphs.inputs, outputs, width)
        estimate = report(mode.theta[None])[0]
        slopes = Jacobian(graphs.inputs, outputs, width)(mode.theta[None])[0].T
        scale = unit_scale(mode.information)
        of_row = np.arange(self.n_rows) if units.of_row is None else units.of_row
        level = Level(
            *(None, units, estimate, np.nan_to_num(slopes, posinf=0, neginf=0)),
            jacobian=working.jacobian,
            residual=working.residual,
            unit=np.where(working.row >= 0, of_row[working.row], -1),
            scale=scale,
            step=np.maximum(1e-3 * scale, 1e-8 * np.abs(mode.theta)),
            rank=int((~mode.held).sum()),
            variance=1.0,
            dof=np.inf,
            notes=mode.notes | unweighted_notes(density, mode, working),
        )
        refit = Refitter(
            density.loss,
            report,
            mode.theta,
            estimate,
            _rules(density, mode),
            working,
            density.kinked,
        )
        chunk = int(np.clip(min(2**19 // width, 2**20 // scale.size**2), 1, 1024))
        if graphs.potentials:
            notes.append(
                f"The Potential {quoted(graphs.potentials)} takes no weight: it is the same "
                "penalty in every draw, also with prior=False. If it holds the likelihood of some "
                "data, the draws miss their noise; write that as a pm.CustomDist with observed=."
            )
        coords = [self.labelling.coords(name, self.shapes[name]) for name in names]
        return Prepared(
            variables=[self._variable(name, density, mode) for name in names],
            coords={dim: labels for some in coords for dim, labels in some.items()},
            levels=[level],
            batches=[Batch(refit, [0], chunk)],
            groups=self.labelling.groups(),
            settings={
                "kind": "likelihood",
                "model": "PyMC model of " + ", ".join(v.name for v in graphs.observed),
                "parameters": [v.name for v in graphs.free],
                "noise": None,
                "prior": self.prior,
                "engine": "numpy",
            },
            threaded=False,
            notes=notes,
        )

    def _finite_variables(self, mode: Mode) -> tuple[list[str], list[str]]:
        """The variables that the posterior can hold, and a note on any others."""
        free, reported = self.graphs.free, self.graphs.reported
        parts = np.split(mode.theta, np.cumsum([v.start.size for v in free])[:-1])
        point = {v.input: a.reshape(v.input.type.shape) for v, a in zip(free, parts, strict=True)}
        values = evaluate(list(reported.values()), point)
        bad = [k for k, v in zip(reported, values, strict=True) if not np.isfinite(v).all()]
        note = (
            f"The Deterministic {quoted(bad)} is not finite at the mode, and is left out of the "
            "result. Correct it, or get it from pm.compute_deterministics."
        )
        return [name for name in reported if name not in bad], [note] * bool(bad)

    def _variable(self, name: str, density: Density, mode: Mode) -> Variable:
        shape = self.shapes[name]
        variable = Variable(name, self.labelling.dims(name, len(shape)), shape)
        if not any(v.name == name and v.direct for v in self.graphs.free):
            return variable
        lower, upper = (
            ends[density.of({name})].reshape(shape) for ends in (mode.lower, density.upper)
        )
        return variable._replace(lower=lower, upper=upper)


def _rules(density: Density, mode: Mode) -> Rules:
    """Refits are judged in the standard errors of the mode."""
    information = mode.information
    errors = np.sqrt(np.diag(covariance(information, mode.held)).clip(min=0))
    errors = np.maximum(errors, unit_scale(information))
    held: Array | None = mode.held[:, None] if mode.held.any() else None
    anchor = Anchor(information[..., None], errors[:, None], np.ones(1), held)
    floor = EPS**2 * (np.diag(information) * mode.theta**2).sum(keepdims=True)
    return Rules(mode.lower, density.upper, anchor=anchor, floor=floor, held=held)
