"""A PyMC model as a target of `sample`: the weighted likelihood bootstrap."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesboot._arrays import Array, divide
from bayesboot._bootstrap.streams import InflatedWeights
from bayesboot._bootstrap.targets import (
    Batch,
    Calibrator,
    InflatedRefits,
    Level,
    Prepared,
    Request,
    Variable,
)
from bayesboot._diagnostics import of_pymc
from bayesboot._diagnostics.warning import Finding, quoted
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._io.frame import Labels
from bayesboot._optimize.refit import Draws, Evaluators, Refitter, anchor_at, rounding_floor
from bayesboot._optimize.solver import Local, Rules, Solution, Status
from bayesboot._pymc.density import MOST_ELEMENTS, Density, WeightedDensity, unit_scale
from bayesboot._pymc.mode import Mode, covariance, find_mode
from bayesboot._pymc.penalty import RandomPenalty, prior_led
from bayesboot._pymc.program import Batched, Jacobian, uncompiled
from bayesboot._pymc.reading import Graphs, Labelling, centred_intercepts, read, stored_name
from bayesboot._pymc.working import WorkingModel, log_room, working_residuals
from bayesboot._results.container import scalar_label

_MISMATCH = 1.5  # between observed and expected information, beyond which the observed is used
_ROUNDING = 1e-14  # an eigenvalue of a matrix with a unit diagonal
_NEGLIGIBLE = 1e-3  # share of a curvature, within the error of differenced scores
_FAINT = 1e-5  # share of the curvature given to rows that only carry scores
_MOST_REFITS = 1024  # in a task, which must be brief to interrupt


class WorkingRows(NamedTuple):
    """JᵀJ is the curvature, and J times the residual, summed over an observation, its score."""

    jacobian: Array  # (r, p)
    residual: Array
    row: Array  # the observation of each; -1 if it takes no weight


def _root(curvature: Array, scale: Array) -> Array:
    """Rows whose cross product is the positive part of a curvature."""
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    kept = values > _ROUNDING
    return (vectors[:, kept] * np.sqrt(values[kept])).T / scale


def _fisher_rows(density: Density, mode: Mode, scale: Array) -> WorkingRows:
    """Rows of the Fisher information."""
    scores = np.split(density.scores(mode.theta), np.cumsum(density.sizes)[:-1])
    parts, first = [], 0
    for fisher, score in zip(density.fisher_rows(mode.theta[:, None]), scores, strict=True):
        rows = fisher[0].T[:, fisher[0].any((0, 2))]
        residual = working_residuals(rows * scale, score * scale)
        row = np.repeat(first + np.arange(len(score)), rows.shape[1])
        parts.append((rows.reshape(-1, scale.size), residual.ravel(), row))
        first += len(score)
    return WorkingRows(*map(np.concatenate, zip(*parts, strict=True)))


def _curvatures(density: Density, mode: Mode, scores: Array, total: Array) -> Array:
    """Each observation's Hessian (n, p, p), from differences of scores. Their sum is `total`."""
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


def _hessian_rows(
    density: Density, mode: Mode, penalty: Array, root: Array, inverse: Array
) -> tuple[WorkingRows, Array]:
    """Rows of each observation's own curvature, and rows that take no weight.

    Their cross product is that of `root`. Leverage must come from the curvature: the scores' own
    would take each large residual for a row that the fit passes through.
    """
    scores, identity = density.scores(mode.theta), np.eye(len(root))
    own = inverse.T @ _curvatures(density, mode, scores, mode.hessian - penalty) @ inverse
    values, vectors = np.linalg.eigh(own)
    kept = values > _NEGLIGIBLE * np.abs(values).max(1, keepdims=True, initial=0)
    # A saddle's curvature grows with its residual, and an outlier must not pass for leverage.
    whitened = scores @ inverse
    saddle = (values < -_NEGLIGIBLE * values.max(1, keepdims=True, initial=0)).any(1)
    values /= (1 + saddle * (whitened**2).sum(1))[:, None] ** 2
    rows = vectors.swapaxes(1, 2)[kept] * np.sqrt(values[kept])[:, None]
    rest = _root(penalty, unit_scale(mode.information)) @ inverse
    lacking = _root(_NEGLIGIBLE * identity - rows.T @ rows - rest.T @ rest, np.ones(len(root)))
    rest = np.vstack([rest, lacking])
    # A score need not lie in the span of those rows, so it has a faint row of its own.
    meat = whitened.T @ whitened
    faint = np.sqrt(_FAINT / max(np.trace(meat), 1e-30))
    # Leaving out the negative curvature made the sum too large.
    back = _power(rows.T @ rows + rest.T @ rest, -0.5) @ _power(identity - faint**2 * meat, 0.5)
    working = WorkingRows(
        np.vstack([rows @ back @ root, faint * scores]),
        np.r_[np.zeros(len(rows)), np.full(len(scores), 1 / faint)],
        np.r_[np.nonzero(kept)[0], np.arange(len(scores))],
    )
    return working, rest @ back @ root


def working_rows(density: Density, mode: Mode) -> WorkingRows:
    """Linearise. Normal and GLM likelihoods get the rows of their HC2 and CR2 sandwiches."""
    scale = unit_scale(mode.information)
    penalty = density.penalty_curvature(mode.theta[:, None])[0]
    observed = _root(mode.information if mode.on_bound.any() else mode.hessian, scale)
    inverse = scale[:, None] * np.linalg.pinv(observed * scale, 1e-7)
    if density.has_fisher:
        working, rest = _fisher_rows(density, mode, scale), _root(penalty, scale)
    else:
        working, rest = _hessian_rows(density, mode, penalty, observed, inverse)
    jacobian, residual, row = working
    if density.has_fisher and not all(v.family and v.family.glm for v in density.graphs.observed):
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
    return WorkingRows(jacobian, np.r_[residual, np.zeros(blank + len(rest))], row)


@dataclass(frozen=True)
class _DensityLoss:
    """The `Loss` of a PyMC model. It holds no model, so it can be sent to a worker."""

    density: WeightedDensity
    reported: Batched  # the posterior's scalars, from the coordinates
    estimate: Array  # their values at the mode
    working: WorkingRows
    by_outcome: WeightedDensity | None  # for the weights of successes and failures
    trials: Array

    def evaluators(self, draws: Draws) -> Evaluators:
        """A Hessian costs p gradients, so the approximation keeps the curvature of the start."""
        weights, (jacobian, _, row) = draws.weights, self.working
        assert weights is not None
        density, of_rows = self.density, weights
        if self.by_outcome is not None and weights.shape[1] > self.trials.size:
            density, of_rows = self.by_outcome, divide(sum(np.hsplit(weights, 2)), self.trials)
        of_rows = np.where(row >= 0, of_rows[:, row], 1.0)
        size = max(MOST_ELEMENTS // jacobian.size, 1)
        blocks = np.split(of_rows[:, None], range(size, len(weights), size))
        at_start = np.concatenate([(jacobian.T * w) @ jacobian for w in blocks]).transpose(1, 2, 0)

        def approximate(theta: Array, members: Array) -> Local:
            return *density.slope(theta, weights[members]), at_start.take(members, axis=-1)

        def exact(theta: Array, members: Array) -> Local:
            own = weights[members]
            return *density.slope(theta, own), density.hessian(theta, own)

        return Evaluators(exact, approximate=approximate)

    def report(self, draws: Draws, found: Solution) -> dict[str, Array]:
        """The model's variables, with the estimate in place of a value that is not finite."""
        values = self.reported(found.theta.T)
        finite = np.isfinite(values)
        found.status[~finite.all(1)] = Status.NOT_FINITE
        return {"values": np.where(finite, values, self.estimate).T}


class PyMCTarget:
    """The `Target` of a `pm.Model`. Its rows are those of the observed variables, in order."""

    def __init__(self, model: Any, *, prior: bool) -> None:
        self.prior = prior
        with uncompiled():
            self.graphs = read(model, prior)
            self.labelling = Labelling(model, self.graphs.observed)
            self.notes = self.choose_reported(self.graphs, self.labelling)
            values = self.graphs.at_start(list(self.graphs.reported.values()))
        self.shapes = {k: v.shape for k, v in zip(self.graphs.reported, values, strict=True)}
        self.rows, self.n_rows = self.labelling.rows, int(self.labelling.first[-1])
        self.n_scalars = sum(value.size for value in values)

    def choose_reported(self, graphs: Graphs, labelling: Labelling) -> list[Finding]:
        """Settle the variables of the result, and warn of any that are not what they seem."""
        return centred_intercepts(labelling.model, graphs)

    def labels(self, spec: Any, role: str) -> Labels:
        """See `Target`."""
        return self.labelling.labels(spec, role)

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
        mode, mode_notes = find_mode(density)
        working = working_rows(density, mode)
        at_mode = graphs.at(mode.theta, list(graphs.reported.values()))
        names = [k for k, v in zip(graphs.reported, at_mode, strict=True) if np.isfinite(v).all()]
        outputs = [graphs.reported[name].astype("float64") for name in names]
        width = density.width + self.n_scalars
        report = Batched(graphs.inputs, outputs, width)
        estimate = report(mode.theta[None])[0]
        slopes = Jacobian(graphs.inputs, outputs, width)(mode.theta[None])[0].T
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        variables = [self._variable(name, density) for name in names]
        reached = [graphs.reaching([output]) for output in outputs]
        inputs = [own for own, v in zip(reached, variables, strict=True) for _ in range(v.size)]
        led = prior_led(density, mode, working.jacobian * working.residual[:, None], slopes, inputs)

        by_trial = request.drawn and units.of_row is None
        binomial = by_trial and all(v.trials is not None for v in graphs.observed)
        if grouped := by_trial and bool(density.trials.max() > 1):
            outcomes = np.r_[density.successes, density.trials - density.successes]
            units = replace(units, outcomes=np.rint(outcomes).astype(np.int64))
        scale = unit_scale(mode.information)
        of_row = np.arange(self.n_rows) if units.of_row is None else units.of_row
        level = Level(
            *(None, units, estimate, np.where(led.unknown[:, None], np.nan, slopes)),
            jacobian=working.jacobian,
            residual=working.residual,
            unit=np.where(working.row >= 0, of_row[working.row], -1),
            scale=scale,
            step=np.maximum(1e-3 * scale, 1e-8 * np.abs(mode.theta)),
            rank=int((~mode.held).sum()),
            variance=1.0,
            dof=np.inf,
            notes=mode_notes + led.notes,
        )
        by_outcome = density.by_outcome if grouped or binomial else None
        loss = _DensityLoss(density.weighted, report, estimate, working, by_outcome, density.trials)
        refit = Refitter(loss, mode.theta[:, None], _rules(density, mode), density.kinked)
        fitting = min(MOST_ELEMENTS // (2 * width), MOST_ELEMENTS // scale.size**2)
        notes = list(self.notes)
        if left_out := [name for name in graphs.reported if name not in names]:
            notes.append(of_pymc.DETERMINISTIC_NOT_FINITE(names=left_out))
        if graphs.potentials:
            notes.append(of_pymc.UNWEIGHTED_POTENTIAL(names=list(graphs.potentials)))
        each = (self.labelling.coords(name, self.shapes[name]) for name in names)
        coords = {dim: labels for some in each for dim, labels in some.items()}
        groups = self.labelling.groups()
        columns = (v.values.ravel() for v in groups["constant_data"].data_vars.values())
        predictors = [c for c in columns if c.size == self.n_rows and c.dtype.kind == "f"]
        model = WorkingModel(
            *(density, mode, working.jacobian, working.residual, working.row >= 0),
            *(units, predictors, refit, binomial),
        )

        def calibrator(sandwich: Sandwich, seed: int) -> Calibrator:
            if density.has_quantile:  # which is a statistic, with no curvature to linearise by
                return InflatedRefits(refit, InflatedWeights(seed, None))
            refits = model.calibrator(sandwich, seed)
            root = _root(density.penalty_curvature(mode.theta[:, None])[0], scale)
            offset = model.centring_slope()
            if led.hierarchical:  # no slope mends its spread, or frees a collapsed scale
                root, offset = root[:0], np.where(mode.on_bound, 0, offset)
            if not (root.size or offset.any()):
                return refits
            return RandomPenalty(refits, offset, root, log_room(density, mode))

        labels = [
            scalar_label(v.name, cell)
            for v in variables
            for cell in itertools.product(*(coords[dim] for dim in v.dims))
        ]
        return Prepared(
            variables,
            coords,
            levels=[level],
            batches=[Batch(refit, [0], int(np.clip(fitting, 1, _MOST_REFITS)))],
            groups=groups,
            settings={
                "kind": "likelihood",
                "model": "PyMC model of " + ", ".join(v.name for v in graphs.observed),
                "parameters": [stored_name(v.name) for v in graphs.free if v.name in names],
                "noise": None,
                "prior": self.prior,
                "engine": "numpy",
                "prior_led": list(itertools.compress(labels, led.named)),
                "hierarchical": led.hierarchical,
                "counts": all(v.family and v.family.counts for v in graphs.observed),
                **({"family": "binomial"} if binomial else {}),
            },
            threaded=False,
            notes=notes,
            calibrator=calibrator,
            raw_may_serve=not (grouped or led.named.any() or graphs.potentials),
        )

    def _variable(self, name: str, density: Density) -> Variable:
        shape = self.shapes[name]
        variable = Variable(stored_name(name), self.labelling.dims(name, len(shape)), shape)
        if not any(
            v.direct and v.input is self.graphs.reported[name]
            for v in self.graphs.free
            if v.name == name
        ):
            return variable
        lower, upper = (
            ends[density.of({name})].reshape(shape) for ends in (density.lower, density.upper)
        )
        return variable._replace(lower=lower, upper=upper)


def _rules(density: Density, mode: Mode) -> Rules:
    """Refits are judged in the standard errors of the mode."""
    information, theta = mode.information[None], mode.theta[None]
    errors = np.sqrt(np.diag(covariance(mode.information, mode.held)).clip(min=0))
    anchor = anchor_at(
        mode.information[..., None], errors, unit_scale(information), np.ones(1), mode.held[None]
    )
    floor = rounding_floor(np.diag(mode.information)[:, None], theta.T)
    return Rules(mode.lower, density.upper, anchor=anchor, floor=floor)
