"""The calibrated draws of a PyMC model: least-squares refits to its working response plus noise.

The working response is that of a GLM's iteratively reweighted least squares: the distribution's
parameters on their link scales, each in units of its information. For a Normal mean it is the
response itself. A likelihood of no known family is taken as linear in the model's coordinates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import linalg, special

from bayesboot._arrays import Array, Basis, divide
from bayesboot._bootstrap.count_refits import CountRefits
from bayesboot._bootstrap.streams import Units, calibration_words
from bayesboot._intervals.calibration import ResponseNoise, t_scale
from bayesboot._intervals.sandwich import Sandwich
from bayesboot._optimize.refit import Draws, Evaluators, Refitter
from bayesboot._optimize.solver import Local, Solution
from bayesboot._pymc.density import Density, WeightedDensity, unit_scale
from bayesboot._pymc.mode import Mode, covariance
from bayesboot._pymc.program import split_inputs, uncompiled

_WORDS = 2**16  # the values of a random word
_CLEAR = 1.5  # standard errors above its bound, from which a coordinate moves by factors
_LEAST_LEFT = 0.1  # share of a scale's rows taken as not fitted, which bounds its correction
_LEAST_COUNT = 1e-4  # expected, in place of none: below Jeffreys' lower 95% limit
_ROUNDING = 1e-8  # relative


@dataclass(frozen=True)
class _UnitNoise:
    """One variate for each unit, times its adjusted residuals."""

    noise: ResponseNoise
    rows: Array  # the working rows that belong to a unit
    basis: Array  # of their span, in which the noise is given

    @classmethod
    def of(cls, sandwich: Sandwich, rows: Array, basis: Array) -> "_UnitNoise":
        unshaped = np.zeros(sandwich.residual.shape)
        noise = ResponseNoise.of(sandwich, unshaped, unshaped[None])
        # A row's own curvature grows with its residual, so its leverage understates its dof.
        dof = sandwich.variances(np.eye(sandwich.basis.left.shape[-1])[None]).dof
        noise = replace(noise, dof=np.full(noise.dof.shape, np.median(dof)), offset=None)
        return cls(noise, rows, basis)

    @property
    def width(self) -> int:
        return self.noise.width

    def draw(self, words: Array) -> Array:
        return self.noise.draw(words[None], np.zeros(1, np.intp))[0][0][:, self.rows] @ self.basis


@dataclass(frozen=True)
class _FamilyNoise:
    """A `Model`'s noise for the means, χ² for the scales, and normal noise for any other shape."""

    of_means: ResponseNoise
    role: Array  # of each working row: 0 for a mean, 1 for a scale, 2 for a shape
    scaled: Array  # for each row of a scale, the position of its mean
    basis: Array  # (rows of scales, k), orthonormal: the ways in which only the scales move
    left: Array  # for each mean, the share of its scale's rows that the means do not use up
    dof: float

    @classmethod
    def of(
        cls, whole: Basis, rows: "_Rows", units: Units, predictors: list[Array]
    ) -> "_FamilyNoise":
        means, scales = np.flatnonzero(rows.role == 0), np.flatnonzero(rows.role == 1)
        q = whole.left[:, means]
        leverage = (q[0] ** 2).sum(-1)
        own = rows.jacobian[scales][:, ~rows.jacobian[means].any(0)]
        own = divide(own, np.linalg.norm(own, axis=0))
        basis = linalg.orth(own, _ROUNDING) if own.size else np.zeros((scales.size, 0))
        scaled, left = rows.observation[scales], np.ones(means.size)
        left[scaled] = (1 - basis @ (basis.T @ leverage[scaled])).clip(_LEAST_LEFT, 1)
        residual = rows.residual[means] * np.sqrt(left)
        # Without a degree of freedom to check it, the likelihood's own variance stands.
        dof = max(float(means.size - leverage.sum()), 1.0)
        variance = (residual @ residual + dof - (means.size - leverage.sum())) / dof
        basis_of_means = whole._replace(left=q)
        sandwich = Sandwich(
            *(basis_of_means, residual[None], np.array([variance]), np.array([dof])),
            *(units.of_row, units.stratum),
        )
        mean, along = rows.mean[None], np.array(predictors or [rows.mean])[:, None]
        if not scales.size:  # the family's variance function is the only shape of its noise
            mean, along = 0 * mean, 0 * along
        noise = replace(ResponseNoise.of(sandwich, mean, along), offset=None)
        return cls(noise, rows.role, scaled, basis, left, dof)

    @property
    def width(self) -> int:
        return self.of_means.width + int((self.role > 0).sum())

    def draw(self, words: Array) -> Array:
        words, others = np.split(words.copy(), [self.of_means.width], axis=1)
        noise = np.empty((len(words), self.role.size))
        noise[:, self.role > 0] = special.ndtri((others + 0.5) / _WORDS)
        factor = np.ones((len(words), self.left.size))
        if self.basis.size:
            variates, basis = noise[:, self.role == 1], self.basis
            moves, leverage = variates @ basis, (basis**2).sum(1)
            # The scales' common move is the quantile that the means' noise takes for its size.
            common = divide(basis.sum(0), np.linalg.norm(basis.sum(0)))
            overall = (moves @ common)[:, None]
            words[:, 1:2] = (special.ndtr(overall) * _WORDS).clip(max=_WORDS - 1)
            moves, left = moves @ basis.T, self.left[self.scaled]
            level = divide(moves, np.sqrt(leverage))
            dof = divide(left, leverage, np.inf).clip(min=1)
            ratio = t_scale(dof, level) / t_scale(self.dof, overall)
            factor[:, self.scaled] = np.where(leverage > _ROUNDING, ratio, 1)
            trusted = dof * self.of_means.sigma_dof[0] / self.dof
            log_scale = np.log(t_scale(trusted, level) / np.sqrt(left))
            noise[:, self.role == 1] = variates - moves + np.sqrt(2) * log_scale
        of_means = self.of_means.draw(words[None], np.zeros(1, np.intp))[0][0]
        noise[:, self.role == 0] = of_means * factor / np.sqrt(self.left)
        return noise


@dataclass(frozen=True)
class _Rows:
    """The working rows of known families, in the order of their graphs."""

    fitted: list[Any]  # for each link of each variable, a graph that is zero at the mode
    jacobian: Array  # (r, p), their slopes there
    residual: Array
    role: Array
    observation: Array
    mean: Array  # of each observation


def _family_rows(density: Density, mode: Mode) -> _Rows:
    graphs, parts, fitted = density.graphs, [], []
    means: list[Array] = []
    scores = np.split(density.scores(mode.theta), np.cumsum(density.sizes)[:-1])
    scale, fishers = unit_scale(mode.information), density.fisher_rows(mode.theta[:, None])
    for v, fisher, score in zip(graphs.observed, fishers, scores, strict=True):
        assert v.family is not None
        rows = fisher[0].T  # (n, k, p)
        at = [
            np.broadcast_to(a, v.shape).astype(float) for a in graphs.at(mode.theta, v.parameters)
        ]
        kept = np.flatnonzero(rows.any((0, 2)) | (np.arange(rows.shape[1]) == 0))
        with np.errstate(all="ignore"):
            links = v.family.links(v.parameters, at)
        links = rewrite_graph([links[k] for k in kept], include=("stabilize",))
        rows, first = rows[:, kept], sum(mean.size for mean in means)
        values = graphs.at(mode.theta, links)
        for link, value, informative in zip(links, values, rows.any(2).T, strict=True):
            fitted.append(pt.switch(informative.reshape(v.shape), link - value, 0))
        residual = working_residuals(rows * scale, score * scale)
        observation = first + np.arange(len(rows))
        for k, number in enumerate(kept):
            parts.append((rows[:, k], residual[:, k], np.full(len(rows), number), observation))
        means.append(v.family.mean(*at).ravel())
    jacobian, residual, role, observation = map(np.concatenate, zip(*parts, strict=True))
    mean = np.nan_to_num(np.concatenate(means), posinf=0)
    return _Rows(fitted, jacobian, residual, role, observation, mean)


def working_residuals(rows: Array, scores: Array) -> Array:
    """The multiples (n, k) of each observation's rows (n, k, p) that add up to its score."""
    lengths = np.linalg.norm(rows, axis=-1)
    inverse = np.linalg.pinv(divide(rows, lengths[..., None]), 1e-10)
    return divide(np.einsum("np,npk->nk", scores, inverse), lengths)


def log_room(density: Density, mode: Mode) -> Array:
    """How far above its bound each coordinate lies that moves by factors; infinite for the rest."""
    errors = np.sqrt(np.diag(covariance(mode.information, mode.held)).clip(min=0))
    room = mode.theta - density.lower
    return np.where(np.isinf(density.upper) & (room > _CLEAR * errors), room, np.inf)


def _linear(matrix: Array, density: Density, mode: Mode) -> Any:
    """A matrix times θ less the mode, with a positive coordinate on a logarithmic scale."""
    room = log_room(density, mode)
    positive = np.isfinite(room)
    room, total = np.where(positive, room, 1.0), 0.0
    for v in density.graphs.free:  # one by one, since joining graphs would not be batched
        own, shape = density.of({v.name}), v.input.type.shape
        start, size, logged = (a[own].reshape(shape) for a in (mode.theta, room, positive * 1.0))
        moved = v.input - start
        moved = moved * (1 - logged) + size * pt.log1p(moved * (logged / size))
        terms = pt.constant(matrix[:, own].reshape(len(matrix), *shape)) * moved
        total = total + (terms.sum(tuple(range(1, terms.ndim))) if shape else terms)
    return total


@dataclass(frozen=True)
class _WorkingLoss:
    """Half the sum of squares of the working residuals plus noise, and the priors' penalty."""

    squares: WeightedDensity  # takes the noise for its weights
    curvature: Array
    reporting: Any  # the `Loss` of the raw draws

    def evaluators(self, draws: Draws) -> Evaluators:
        noise = draws.noise
        assert noise is not None

        def approximate(theta: Array, members: Array) -> Local:
            curvature = np.repeat(self.curvature[..., None], theta.shape[1], axis=-1)
            return *self.squares.slope(theta, noise[members]), curvature

        def exact(theta: Array, members: Array) -> Local:
            own = noise[members]
            return *self.squares.slope(theta, own), self.squares.hessian(theta, own)

        return Evaluators(exact, approximate=approximate)

    def report(self, draws: Draws, found: Solution) -> dict[str, Array]:
        values: dict[str, Array] = self.reporting.report(draws, found)
        return values


@dataclass(frozen=True)
class WorkingRefits:
    """The `Calibrator` of a PyMC model."""

    refitter: Refitter
    noise: _FamilyNoise | _UnitNoise
    seed: int

    def __call__(self, units: list[Units], sets: Array, first: int, count: int) -> dict[str, Array]:
        """Consecutive draws: ``values`` and ``status``, as from a `Batch`."""
        words = calibration_words(self.seed, units, first, count, self.noise.width)[0]
        return self.refitter.with_noise(self.noise.draw(words)[None], sets)


@dataclass(frozen=True)
class WorkingModel:
    """A fitted PyMC model, from which calibrated draws are prepared if they are wanted."""

    density: Density
    mode: Mode
    jacobian: Array  # of the working rows, which begin with those of the observations
    residual: Array
    weighted: Array  # which of them belong to an observation
    units: Units
    predictors: list[Array]  # along which the noise may grow
    refitter: Refitter  # of the raw draws
    binomial: bool  # whether the rows are counts of independent trials, which are drawn anew

    def calibrator(self, sandwich: Sandwich, seed: int) -> WorkingRefits | CountRefits:
        """Given the sandwich of the working rows."""
        with uncompiled():
            return (self._counts if self.binomial else self._calibrator)(sandwich, seed)

    def centring_slope(self) -> Array:
        """The linear term with which a refit without noise would stay at the mode, unpressed.

        A `Model` shifts its response for that, but here the residuals also balance the priors.
        """
        density, theta = self.density, self.mode.theta[:, None]
        if self.binomial:  # counts drawn anew have no residuals, so only the priors have a slope
            slope = density.weighted.slope(theta, np.zeros((1, density.n_rows)))[1][:, 0]
        else:
            slope = np.where(self.mode.on_bound, density.slope(theta)[1][:, 0], 0)
        return np.where(np.isfinite(slope), -slope, 0)

    def _counts(self, sandwich: Sandwich, seed: int) -> CountRefits:
        density, n = self.density, self.density.n_rows
        graphs, left = density.graphs, sandwich.basis.left[:, :n]
        chances = [pt.broadcast_to(v.parameters[-1], v.shape) for v in graphs.observed]
        mean = np.concatenate([p.ravel() for p in graphs.at(self.mode.theta, chances)])[None]
        dof = np.maximum(n - (left**2).sum((1, 2)), 1)
        residual, trials = sandwich.residual[:, :n], density.trials[None]
        rows = Sandwich(
            sandwich.basis._replace(left=left), residual, (residual**2).sum(1) / dof, dof
        )
        columns = np.reshape(self.predictors, (-1, 1, n))
        y = divide(density.successes, trials)
        refits = CountRefits.about(self.refitter, y, mean, trials, columns, rows, seed)
        return self._off_the_edge(refits) if (mean * (1 - mean) == 0).any() else refits

    def _off_the_edge(self, refits: CountRefits) -> CountRefits:
        """A chance of 0 or 1 has no leverage and admits no other count, so look just inside."""
        density, theta = self.density, self.mode.theta
        span = np.minimum(density.upper - density.lower, 1) * self.mode.on_bound
        step = _LEAST_COUNT / density.trials.sum() * span
        rules = replace(
            self.refitter.rules, lower=self.mode.lower + step, upper=density.upper - step
        )
        inside = theta.clip(rules.lower, rules.upper)[:, None]
        rows = [part[0, :, -1].T for part in density.fisher_rows(inside)]
        left = linalg.orth(np.vstack([*rows, self.jacobian[~self.weighted]]))
        leverage = (left[None, : density.n_rows] ** 2).sum(-1)
        refitter = replace(self.refitter, theta=inside, rules=rules)
        return replace(refits, refitter=refitter, leverage=leverage)

    def _calibrator(self, sandwich: Sandwich, seed: int) -> WorkingRefits:
        density, mode, jacobian = self.density, self.mode, self.jacobian[self.weighted]
        noise: _FamilyNoise | _UnitNoise
        if density.has_fisher:
            rows = _family_rows(density, mode)
            # Under 1 if the rows were shrunk to fit within the observed curvature.
            share = float(divide((jacobian**2).sum(), (rows.jacobian**2).sum(), 1.0))
            left = (np.sqrt(share) * rows.jacobian @ sandwich.basis.right[0])[None]
            whole = sandwich.basis._replace(left=left)
            noise = _FamilyNoise.of(whole, rows, self.units, self.predictors)
            fitted, residual = rows.fitted, rows.residual
        else:
            basis, triangle = np.linalg.qr(jacobian)
            noise = _UnitNoise.of(sandwich, self.weighted, basis)
            fitted, share = [_linear(triangle, density, mode)], 1.0
            residual = self.residual[self.weighted] @ basis
        shapes = [value.shape for value in density.graphs.at(mode.theta, fitted)]
        added, loss = [pt.tensor(dtype="float64", shape=shape) for shape in shapes], density.penalty
        for own, seen, more in zip(fitted, split_inputs(residual, shapes), added, strict=True):
            loss = loss + (own * (share * own / 2 - seen - more)).sum()
        unweighted = self.jacobian[~self.weighted]
        missing = unweighted.T @ unweighted - density.penalty_curvature(mode.theta[:, None])[0]
        scale = unit_scale(mode.information)
        values, vectors = np.linalg.eigh(missing * np.outer(scale, scale))
        if (kept := values > _ROUNDING).any():  # curvature that neither rows nor priors supply
            root = (vectors[:, kept] * np.sqrt(values[kept])).T / scale
            loss = loss + (_linear(root, density, mode) ** 2).sum() / 2
        inputs, width = (
            density.graphs.inputs,
            density.width + residual.size + scale.size * int(kept.sum()),
        )
        width += 0 if density.has_fisher else scale.size**2
        squares = WeightedDensity.of(loss, inputs, added, width)
        working = _WorkingLoss(squares, self.jacobian.T @ self.jacobian, self.refitter.loss)
        return WorkingRefits(replace(self.refitter, loss=working), noise, seed)
