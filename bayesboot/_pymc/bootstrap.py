"""A PyMC model as a target of `sample`: the weighted likelihood bootstrap."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesboot._arrays import EPS, Array, divide
from bayesboot._bootstrap.targets import Batch, Level, Prepared, Request, Variable
from bayesboot._diagnostics.warning import quoted
from bayesboot._optimize.solver import Anchor, Rules, Status, minimize, minimize_across_kinks
from bayesboot._pymc.density import Density, Loss, unit_scale
from bayesboot._pymc.mode import Mode, covariance, find_mode
from bayesboot._pymc.program import Batched, Jacobian, evaluate, uncompiled
from bayesboot._pymc.reading import Labelling, read
from bayesboot._results.container import check_variable_name

_MISMATCH = 1.5  # between observed and expected information, beyond which the observed is used
_LEAST_SHARE = 0.64  # of a variance, so 80% of a standard deviation


class Working(NamedTuple):
    """JᵀJ is the curvature, and J times the residual, summed over an observation, its score."""

    jacobian: Array  # (r, p)
    residual: Array
    row: Array  # the observation of each; -1 if it takes no weight


def _root(curvature: Array, scale: Array) -> Array:
    """Rows whose cross product is the positive part of a curvature."""
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    kept = values > 1e-14
    return (vectors[:, kept] * np.sqrt(values[kept])).T / scale


def _expected(density: Density, mode: Mode, scale: Array) -> Working:
    """Rows of the Fisher information."""
    scores = np.split(density.scores(mode.theta), np.cumsum(density.sizes)[:-1])
    parts, first = [], 0
    for fisher, score in zip(density.fisher_rows(mode.theta[:, None]), scores, strict=True):
        rows = fisher[0].T[:, fisher[0].any((0, 2))]
        lengths = np.linalg.norm(rows * scale, axis=-1)
        inverse = np.linalg.pinv(divide(rows * scale, lengths[..., None]), 1e-10)
        residual = divide(np.einsum("np,npk->nk", score * scale, inverse), lengths)
        row = np.repeat(first + np.arange(len(score)), rows.shape[1])
        parts.append((rows.reshape(-1, scale.size), residual.ravel(), row))
        first += len(score)
    return Working(*map(np.concatenate, zip(*parts, strict=True)))


def _curvatures(density: Density, mode: Mode, scores: Array, total: Array) -> Array:
    """Of each observation, (n, p, p), from differences of the scores. They add up to `total`."""
    scale = unit_scale(mode.information)
    found = np.zeros((*scores.shape, scale.size))
    for j, move in enumerate(np.diag(np.maximum(1e-4 * scale, 1e-10 * np.abs(mode.theta)))):
        least = np.inf
        # A step over a kink or a bound spoils the sum, and is taken again beside the mode.
        for near, far in ((0, 1), (1, 2), (-1, -2)):
            before = density.scores(mode.theta + near * move) if near else scores
            column = (before - density.scores(mode.theta + far * move)) / ((far - near) * move[j])
            error = np.abs((column.sum(0) - total[j]) * scale * scale[j]).max()
            if error < least:
                least, found[:, j] = error, column
            if least < 1e-2:
                break
    return found


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _observed(
    density: Density, mode: Mode, penalty: Array, root: Array, inverse: Array
) -> tuple[Working, Array]:
    """Rows of each observation's own curvature, and rows that take no weight.

    Their cross product is that of `root`. Leverage must come from the curvature: the scores' own
    would take each large residual for a row that the fit passes through.
    """
    scores, identity = density.scores(mode.theta), np.eye(len(root))
    own = inverse.T @ _curvatures(density, mode, scores, mode.hessian - penalty) @ inverse
    values, vectors = np.linalg.eigh(own)
    kept = values > 1e-3 * np.abs(values).max(1, keepdims=True, initial=0)
    # A saddle's curvature grows with its residual, and an outlier must not pass for leverage.
    whitened = scores @ inverse
    saddle = (values < -1e-3 * values.max(1, keepdims=True, initial=0)).any(1)
    values /= (1 + saddle * (whitened**2).sum(1))[:, None] ** 2
    rows = vectors.swapaxes(1, 2)[kept] * np.sqrt(values[kept])[:, None]
    rest = _root(penalty, unit_scale(mode.information)) @ inverse
    lacking = _root(1e-3 * identity - rows.T @ rows - rest.T @ rest, np.ones(len(root)))
    rest = np.vstack([rest, lacking])
    # A score need not lie in the span of those rows, so it has a faint row of its own.
    meat = whitened.T @ whitened
    faint = np.sqrt(1e-5 / max(np.trace(meat), 1e-30))
    # Leaving out the negative curvature made the sum too large.
    back = _power(rows.T @ rows + rest.T @ rest, -0.5) @ _power(identity - faint**2 * meat, 0.5)
    working = Working(
        np.vstack([rows @ back @ root, faint * scores]),
        np.r_[np.zeros(len(rows)), np.full(len(scores), 1 / faint)],
        np.r_[np.nonzero(kept)[0], np.arange(len(scores))],
    )
    return working, rest @ back @ root


def working_rows(density: Density, mode: Mode) -> Working:
    """Linearise. Normal and GLM likelihoods get the rows of their HC2 and CR2 sandwiches."""
    scale = unit_scale(mode.information)
    penalty = density.penalty_curvature(mode.theta[:, None])[0]
    observed = _root(mode.information if mode.pressed.any() else mode.hessian, scale)
    inverse = scale[:, None] * np.linalg.pinv(observed * scale, 1e-7)
    if density.known:
        (jacobian, residual, row), rest = _expected(density, mode, scale), _root(penalty, scale)
    else:
        (jacobian, residual, row), rest = _observed(density, mode, penalty, observed, inverse)
    if any(v.family and not v.family.linear for v in density.graphs.observed) and density.known:
        whitened = jacobian @ inverse
        both = np.vstack([whitened, rest @ inverse])
        ratios = np.linalg.eigvalsh(both.T @ both)
        if np.any((ratios > _MISMATCH) | (ratios < 1 / _MISMATCH)):
            # Shrink the rows until they fit within the observed curvature, and add what is
            # missing. Scores and bread stay exact.
            largest = np.linalg.eigvalsh(whitened.T @ whitened).max(initial=1e-12)
            jacobian, residual = jacobian / np.sqrt(largest), residual * np.sqrt(largest)
            rest = _root(observed.T @ observed - jacobian.T @ jacobian, scale)
    # Every observation needs a row, and a decomposition needs as many rows as columns.
    absent = np.setdiff1d(np.arange(density.n_rows), row)
    blank = absent.size + max(scale.size - len(jacobian) - len(rest), 0)
    row = np.r_[row, absent, np.full(blank - absent.size + len(rest), -1)]
    jacobian = np.vstack([jacobian, np.zeros((blank, scale.size)), rest])
    return Working(jacobian, np.r_[residual, np.zeros(blank + len(rest))], row)


def unweighted_notes(density: Density, mode: Mode, working: Working) -> dict[str, str]:
    """Warn of variables that are held by something which the weights do not move."""
    fixed = mode.held | mode.pressed
    inverse = covariance(mode.hessian, fixed)
    variance, relevant = np.diag(inverse), ~fixed & ~mode.undetermined
    penalty = density.penalty_curvature(mode.theta[:, None])[0]
    share = 1 - divide(np.einsum("ij,jk,ik->i", inverse, penalty, inverse, optimize=True), variance)
    notes = {}
    if (led := relevant & (share < _LEAST_SHARE)).any():
        notes["prior"] = (
            f"Priors, more than the data, determine {density.names(led)}, as they do the upper "
            "level of a hierarchical model. A prior takes no weight, so the mode is no good "
            f"summary there: draws have as little as {np.sqrt(max(share[led].min(), 0)):.0%} of "
            "the posterior's spread. Use pm.sample for these, or wider priors."
        )
    if not density.known:  # with Fisher rows, the warning about leverage says this
        moved = (((working.jacobian * working.residual[:, None]) @ inverse) ** 2).sum(0)
        if (still := relevant & ~led & (moved < 1e-4 * variance)).any():
            notes["still"] = (
                f"The weights barely move {density.names(still)}, as when a value rests on a "
                "single observation, so draws and intervals are far too narrow. Add rows, or use "
                "pm.sample."
            )
    return notes


_CHEAP_ITERATIONS = 12


@dataclass(frozen=True)
class Refitter:
    """All that a worker needs to refit a model. It holds no PyMC model."""

    loss: Loss
    report: Batched
    theta: Array
    estimate: Array  # of what is reported
    rules: Rules
    working: Working
    kinked: tuple[int, ...]

    def _curvature(self, weights: Array) -> Array:
        """Of each draw at the start, from the working rows: (p, p, B)."""
        jacobian, _, row = self.working
        weighted = np.where(row >= 0, weights[:, row], 1.0)
        size = max(2**20 // jacobian.size, 1)
        parts = [
            (jacobian.T * weighted[b : b + size, None]) @ jacobian
            for b in range(0, len(weights), size)
        ]
        return np.concatenate(parts).transpose(1, 2, 0)

    def __call__(self, weights: Array, sets: Array) -> dict[str, Array]:
        """Refit under `weights` (1, draws, n). Returns arrays that end in (1, draws)."""
        weights, count = weights[0], weights.shape[1]
        fixed = self._curvature(weights)

        def cheap(theta: Array, members: Array) -> tuple[Array, Array, Array]:
            return *self.loss.slope(theta, weights[members]), fixed.take(members, axis=-1)

        def exact(theta: Array, members: Array) -> tuple[Array, Array, Array]:
            return *self.loss.slope(theta, weights[members]), self.loss.hessian(
                theta, weights[members]
            )

        # A Hessian costs p gradients. Most draws stay near enough to the start to do without.
        start = np.repeat(self.theta[:, None], count, axis=1)
        hasty = replace(self.rules, max_iterations=_CHEAP_ITERATIONS, slack=self.rules.tolerance)
        theta, _, status, iterations = minimize(cheap, start, hasty)
        # Only the Hessian shows that zero weights have left a direction flat.
        if (rest := np.flatnonzero((status != Status.CONVERGED) | (weights == 0).any(1))).size:
            found = minimize_across_kinks(
                lambda point, members: exact(point, rest[members]),
                theta[:, rest],
                self.rules,
                self.kinked,
            )
            theta[:, rest], status[rest] = found.theta, found.status
            iterations[rest] += found.iterations
        if self.rules.held is not None:
            status[:] = Status.NOT_UNIQUE
        values = self.report(theta.T)
        finite = np.isfinite(values)
        status[~finite.all(1)] = Status.NOT_FINITE
        return {
            "values": np.where(finite, values, self.estimate).T[:, None],
            "status": status[None],
            "n_iterations": iterations[None],
        }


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
