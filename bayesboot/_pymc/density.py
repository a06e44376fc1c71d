"""A model's weighted negative log density and its curvatures, in the solver's layout."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph

from bayesboot._arrays import Array, divide
from bayesboot._diagnostics.warning import quoted
from bayesboot._pymc.program import NO_DERIVATIVE, Batched, Jacobian, gradient, operations
from bayesboot._pymc.reading import Graphs, Observed, information_rows

_KINKS = {"Abs", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip"}
_MOST_KINKED = 8  # coordinates; the solver holds each in turn, at the cost of two descents
MOST_ELEMENTS = 2**20  # in an array that grows with the batch: 8 MB


@dataclass(frozen=True)
class WeightedDensity:
    """The part that a worker needs. Points are (p, B), and weights (B, n)."""

    first: Batched
    second: Jacobian

    @classmethod
    def of(cls, loss: Any, inputs: list[Any], weights: list[Any], width: int) -> "WeightedDensity":
        """From the graph of a loss, whose largest arrays have `width` elements for each draw."""
        slopes = gradient(loss, inputs)
        return cls(
            Batched([*inputs, *weights], [loss, *slopes], width, derivatives=1),
            Jacobian(inputs, slopes, width, weights, symmetric=True),
        )

    def slope(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        found = self.first(np.hstack([theta.T, weights])).T
        return found[0].copy(), found[1:].copy()

    def hessian(self, theta: Array, weights: Array) -> Array:
        """The Hessians (p, p, B)."""
        return np.ascontiguousarray(self.second(np.hstack([theta.T, weights])).transpose(1, 2, 0))


def unit_scale(curvature: Array) -> Array:
    """The factors that scale matrices (..., p, p) to a unit diagonal."""
    return divide(1, np.sqrt(np.abs(np.einsum("...ii->...i", curvature))), 1.0)


def _positive(curvature: Array) -> Array:
    """Matrices (B, p, p) with their negative curvature reversed, so that steps go downhill."""
    scale = unit_scale(curvature)
    outer = scale[:, :, None] * scale[:, None]
    scaled = curvature * outer
    finite = np.isfinite(scaled).all((1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, scaled, 0))
    flipped = (vectors * values.clip(max=0)[:, None]) @ vectors.swapaxes(1, 2)
    return curvature - 2 * flipped / outer


def _weighted(weight: Any, logp: Any) -> Any:
    return pt.switch(pt.eq(weight, 0), 0, weight * logp).sum()


def _by_outcome(v: Observed, successes: Any, failures: Any) -> Any:
    """The log likelihood, given the total weights of each row's successes and failures."""
    if v.trials is None:
        return _weighted(successes + failures, v.logp)
    p = v.parameters[-1]
    logs = rewrite_graph([pt.log(p), pt.log1p(-p)], include=("stabilize",))
    invalid = pt.switch(pt.or_(pt.lt(p, 0), pt.gt(p, 1)), -np.inf, 0).sum()
    return _weighted(successes, logs[0]) + _weighted(failures, logs[1]) + invalid


class Density:
    """Everything that the search for a mode and its linearisation evaluate."""

    def __init__(self, graphs: Graphs) -> None:
        self.graphs, inputs, observed = graphs, graphs.inputs, graphs.observed
        self.start, self.lower, self.upper = (
            np.concatenate([getattr(v, name) for v in graphs.free])
            for name in ("start", "lower", "upper")
        )
        self.owner = np.repeat([v.name for v in graphs.free], [v.start.size for v in graphs.free])
        self.circular = self.of({v.name for v in graphs.free if v.circular})
        self.sizes = [int(np.prod(v.shape)) for v in observed]
        self.n_rows = sum(self.sizes)
        self.width = width = sum(v.data.size for v in observed) + self.start.size
        weights = [pt.tensor(dtype="float64", shape=v.shape) for v in observed]
        unweighted = [*graphs.priors.values(), *graphs.potentials.values()]
        penalty = -sum(unweighted, pt.constant(0.0, dtype="float64"))
        self.penalty = loss = penalty
        for w, v in zip(weights, observed, strict=True):
            loss = loss - _weighted(w, v.logp)
        try:
            slopes = gradient(loss, inputs)
        except NO_DERIVATIVE as problem:
            raise TypeError(
                f"The log density of the model of {quoted(v.name for v in observed)} has no "
                f"gradient ({problem}). Give the operation one, use a bayesboot.Model, which "
                "takes any function, or use pm.sample."
            ) from problem
        # These have no second derivative, and run in Python for each element: hours for a model.
        if operations(slopes, "ScalarLoop"):
            raise TypeError(
                f"The model of {quoted(v.name for v in observed)} needs the derivative of an "
                "incomplete gamma or beta function in its shape, as a censored or truncated Gamma, "
                "Beta, Student t or negative binomial does, which PyTensor sums too slowly. Fix "
                "the shape parameter, use a Weibull or LogNormal, or use pm.sample."
            )
        self.weighted = WeightedDensity.of(loss, inputs, weights, width)
        logps = [v.logp for v in observed]
        self._terms = Batched(inputs, [penalty, *logps], width)
        self._scores = Jacobian(inputs, logps, width)
        self._penalty = Jacobian(inputs, gradient(penalty, inputs), self.start.size, symmetric=True)
        parameters = [
            pt.broadcast_to(parameter.astype("float64"), v.shape)
            for v in observed
            for parameter in v.parameters
        ]
        #: Whether every likelihood's Fisher information is known.
        self.has_fisher = all(v.family for v in observed)
        #: Whether a likelihood has a kink at each observation, and no curvature between them.
        self.has_quantile = any(
            graphs.reaching([v.quantile]) for v in observed if v.quantile is not None
        )
        if self.has_fisher:
            self._parameters = Batched(inputs, parameters, width)
            self._parameter_slopes = Jacobian(inputs, parameters, width)
        bends = [node.outputs[0] for node in operations([loss], *_KINKS)]
        bends += [node.inputs[0] for node in operations(parameters, "Switch")]
        #: The coordinates that move a kink.
        self.kinked = tuple(np.flatnonzero(self.of(graphs.reaching(bends)))[:_MOST_KINKED].tolist())

    @cached_property
    def trials(self) -> Array:
        """Of each row: 1 unless it is binomial."""
        parts = [np.ones(v.shape) if v.trials is None else v.trials for v in self.graphs.observed]
        return np.concatenate([part.ravel() for part in parts])

    @cached_property
    def successes(self) -> Array:
        """Of each row: 1 unless it is binomial."""
        parts = [np.ones(v.shape) if v.trials is None else v.data for v in self.graphs.observed]
        return np.concatenate([part.ravel() for part in parts])

    @cached_property
    def by_outcome(self) -> WeightedDensity:
        """Its weights are the totals of each row's successes, and then those of its failures."""
        observed, loss = self.graphs.observed, self.penalty
        won, lost = ([pt.tensor(dtype="float64", shape=v.shape) for v in observed] for _ in "wl")
        for v, successes, failures in zip(observed, won, lost, strict=True):
            loss = loss - _by_outcome(v, successes, failures)
        return WeightedDensity.of(loss, self.graphs.inputs, [*won, *lost], 2 * self.width)

    def of(self, names: set[str]) -> Array:
        """Which coordinates belong to some free variables."""
        return np.isin(self.owner, list(names))

    def names(self, which: Array) -> list[str]:
        """The variables that some coordinates belong to."""
        return list(dict.fromkeys(self.owner[which].tolist()))

    def value(self, theta: Array) -> Array:
        """The negative log density with equal weights; infinite where it is not a number."""
        with np.errstate(all="ignore"):
            terms = self._terms(theta.T)
            value = terms[:, 0] - terms[:, 1:].sum(1)
        return np.where(np.isfinite(value), value, np.inf)

    def slope(self, theta: Array) -> tuple[Array, Array]:
        """The value and the gradient, with equal weights."""
        return self.weighted.slope(theta, np.ones((theta.shape[1], self.n_rows)))

    def hessian(self, theta: Array) -> Array:
        """The Hessians (p, p, B), with equal weights."""
        return self.weighted.hessian(theta, np.ones((theta.shape[1], self.n_rows)))

    def scores(self, theta: Array) -> Array:
        """The gradient of each row's log likelihood at one point, (n, p)."""
        return self._scores(theta[None])[0].T

    def penalty_curvature(self, theta: Array) -> Array:
        """The Hessians (B, p, p) of the priors and potentials."""
        return self._penalty(theta.T)

    def prior_curvature(self, theta: Array) -> Array:
        """The Hessians (B, p, p) of the priors alone."""
        if not self.graphs.potentials:
            return self.penalty_curvature(theta)
        inputs = self.graphs.inputs
        penalty = -sum(self.graphs.priors.values(), pt.constant(0.0, dtype="float64"))
        return Jacobian(inputs, gradient(penalty, inputs), len(theta), symmetric=True)(theta.T)

    def fisher_rows(self, theta: Array) -> list[Array]:
        """For each observed variable, rows (B, p, k, n) of its information, if `has_fisher`."""
        values, slopes = self._parameters(theta.T), self._parameter_slopes(theta.T)
        rows, first = [], 0
        for v, n in zip(self.graphs.observed, self.sizes, strict=True):
            assert v.family is not None
            part = slice(first, first + n * len(v.parameters))
            own = [a[..., part].reshape(*a.shape[:-1], -1, n) for a in (values, slopes)]
            rows.append(information_rows(v.family, *own))
            first = part.stop
        return rows

    def information(self, theta: Array) -> Array:
        """A curvature (p, p, B) that is never negative: Fisher's if it is known."""
        with np.errstate(all="ignore"):
            if not self.has_fisher:
                return _positive(self.hessian(theta).transpose(2, 0, 1)).transpose(1, 2, 0).copy()
            total = _positive(self.penalty_curvature(theta))
            size = max(MOST_ELEMENTS // (self.width * len(theta)), 1)
            for b in range(0, len(total), size):
                for rows in self.fisher_rows(theta[:, b : b + size]):
                    flat = rows.reshape(*rows.shape[:2], -1)
                    total[b : b + size] += flat @ flat.swapaxes(1, 2)
        return total.transpose(1, 2, 0).copy()
