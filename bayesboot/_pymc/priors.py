"""The priors of an exported model, and the transforms that whiten its posterior.

The variables keep the user's names and priors. Only the values that a sampler moves are whitened,
each given the variables before it, so that NUTS meets neither units nor correlations.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, walk

from bayesboot._arrays import Array
from bayesboot._pymc.program import evaluate
from bayesboot._pymc.reading import support, unchecked

WIDTH = 100  # of a parameter's default prior, in standard errors
NOISE_WIDTH = 10  # of the noise's, in residual standard deviations
_NEAR = 4  # standard deviations, within which a bound shapes the posterior
_NOISE_SOFTNESS = 4  # times its mean: the noise is nearer to normal on a logarithmic scale
_OFFSETS = np.geomspace(1e-9, 1e9, 1500)  # in standard errors: resolves a prior of any width
_LEAST_VARIANCE = 1e-12  # share that a sharp prior leaves, so the covariance stays regular
_JITTER = 1e-14  # keeps a correlation matrix invertible in rounding


class Unknown(NamedTuple):
    """A parameter or the noise."""

    name: str
    scalars: Array  # positions among all the parameters and then the noise
    dims: tuple[str, ...]
    bounds: tuple[float, float]
    is_sigma: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scalars.shape if self.dims else ()


@dataclass(frozen=True)
class Prior:
    """Independent priors for the scalars of one variable. `lower` and `upper` are flat."""

    dist: Any  # an unnamed distribution, of the variable's shape
    lower: Array
    upper: Array
    #: The distribution's own density where it cannot be truncated, to be cut off at the bounds.
    cut: bool = False

    def logp(self, value: Any) -> Any:
        """The log density of each scalar."""
        logp = pm.logp(self.dist, value, warn_rvs=False)
        if not self.cut:
            return logp
        return pt.switch((value < self.lower.min()) | (value > self.upper.max()), -np.inf, logp)

    def on_grid(self, grid: Array) -> Array:
        """The log density at points (k, scalars), or (k, 1) for a single number."""
        value = pt.tensor(dtype="float64", shape=grid.shape)
        return evaluate([unchecked(self.logp(value))], {value: grid})[0]

    @property
    def centre(self) -> Array:
        """A typical value of each scalar."""
        point = pm.distributions.distribution.support_point(self.dist)
        return np.broadcast_to(evaluate([point])[0], self.lower.shape)


def _default_prior(estimate: Array, error: Array, lower: float, upper: float) -> Prior:
    """Normal around the estimate, within the bounds."""
    dist = pm.Normal.dist(estimate, WIDTH * error)
    if np.isfinite([lower, upper]).any():
        ends = {"lower": lower, "upper": upper}
        finite = {side: np.float64(end) for side, end in ends.items() if np.isfinite(end)}
        dist = pm.TruncatedNormal.dist(estimate, WIDTH * error, **finite)
    return Prior(dist, np.full(estimate.size, lower), np.full(estimate.size, upper))


def _call_in_scratch_model(name: str, given: Any, coords: dict[str, Any]) -> tuple[Any, bool]:
    """What a callable makes, and whether that is one distribution with no variables of its own."""
    with pm.Model(coords=coords, model=None) as scratch:
        made = given(name)
    if not isinstance(made, pt.TensorVariable):
        raise TypeError(f"The prior of {name!r} must return a PyMC variable, not {made!r}.")
    if scratch.named_vars and scratch.named_vars.get(name) is not made:
        raise ValueError(f"The prior of {name!r} must return a variable of the name it is given.")
    simple = set(scratch.named_vars) <= {name} and not scratch.deterministics
    transform = scratch.rvs_to_transforms.get(made)
    if simple and transform is not None:  # an ordering, say, is part of the prior
        own, usual = support(made, transform), support(made)
        simple = own is not None and usual is not None and all(map(np.array_equal, own, usual))
    return made, simple


def _user_prior(unknown: Unknown, given: Any, coords: dict[str, Any]) -> Prior | None:
    """The user's prior within the bounds; None if it must enter the model as it is."""
    name, shape, bounds = unknown.name, unknown.shape, unknown.bounds
    dist, simple = given, True
    if isinstance(given, pt.TensorVariable):
        named = [v for v in ancestors([given]) if v.name and v.owner]
        if any(isinstance(v.owner.op, MeasurableOp) for v in named):
            raise ValueError(
                f"The prior of {name!r} is or uses a variable of another model. Write it with "
                ".dist(), or as lambda name: pm.Normal(name, ...)."
            )
    elif callable(given) and not isinstance(given, type):
        dist, simple = _call_in_scratch_model(name, given, coords)
    if simple and not isinstance(getattr(getattr(dist, "owner", None), "op", None), MeasurableOp):
        raise TypeError(
            f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), or a "
            f"function such as lambda name: pm.Normal(name, 0, 1), not {given!r}. To hold a "
            "parameter at a value, use fixed=."
        )
    if not dist.dtype.startswith("float"):
        raise ValueError(f"The prior of {name!r} is discrete; give it a continuous one.")
    symbolic_shape = rewrite_graph(dist.shape, include=("canonicalize", "ShapeOpt"))
    found = tuple(evaluate([symbolic_shape])[0].tolist())
    ends = support(dist) if simple and not getattr(dist.owner.op, "ndim_supp", 0) else None
    if found != shape and (ends is None or found not in ((), (1,) * len(shape))):
        raise ValueError(
            f"The prior of {name!r} has shape {found}, but needs shape {shape}. Give it "
            f"shape={shape}."
        )
    if ends is None:
        return None
    own = [np.broadcast_to(end, shape).ravel() for end in ends]
    lower, upper = np.maximum(own[0], bounds[0]), np.minimum(own[1], bounds[1])
    if np.any(lower >= upper):
        raise ValueError(f"The prior of {name!r} has no mass within its bounds {bounds}.")
    dist = change_dist_size(dist, shape)
    if np.array_equal(lower, own[0]) and np.array_equal(upper, own[1]):
        return Prior(dist, lower, upper)
    if not isinstance(dist.owner.op, pm.Flat | pm.HalfFlat):
        try:
            # In PyMC 5 Student's distribution function is NaN at infinity, which stops its draws.
            far = 1e100 if isinstance(dist.owner.op, pm.StudentT) else np.inf
            limits = (end if np.isfinite(end) else None for end in np.clip(bounds, -far, far))
            return Prior(pm.Truncated.dist(dist, *limits, size=shape), lower, upper)
        except NotImplementedError:
            pass
    return Prior(dist, lower, upper, cut=True)


@dataclass
class Gaussian:
    """An approximate posterior: `origin` plus `unit` times a normal of `mean` and `cov`."""

    origin: Array
    unit: Array
    mean: Array
    cov: Array

    def absorb(self, prior: Prior, scalars: Array) -> None:
        """Multiply by a prior, matching the mean and variance of each scalar in turn."""
        origin, unit = self.origin[scalars], self.unit[scalars]
        around = np.r_[-_OFFSETS, 0, _OFFSETS][:, None] * unit
        marks = [origin + unit * self.mean[scalars], prior.centre, prior.lower, prior.upper]
        grid = np.concatenate([np.where(np.isfinite(m), m, origin) + around for m in marks])
        grid = np.sort(grid.clip(prior.lower, prior.upper), axis=0)
        grid, widths = (grid[1:] + grid[:-1]) / 2, np.diff(grid, axis=0)
        with np.errstate(all="ignore"):
            masses = prior.on_grid(grid) + np.log(widths)
        for j, points, mass in zip(scalars, ((grid - origin) / unit).T, masses.T, strict=True):
            variance = self.cov[j, j]
            weight = mass - (points - self.mean[j]) ** 2 / (2 * variance)
            if not (finite := np.isfinite(weight)).any():
                continue
            points, weight = points[finite], np.exp(weight[finite] - weight[finite].max())
            weight /= weight.sum()
            mean = weight @ points
            narrowed = max(weight @ (points - mean) ** 2, _LEAST_VARIANCE * variance)
            slope = self.cov[j] / variance
            self.mean = self.mean + slope * (mean - self.mean[j])
            self.cov = self.cov - np.outer(slope, slope) * (variance - narrowed)

    def conditional(self, scalars: Array, given: Array) -> tuple[Array, Array]:
        """The regression of some scalars on others, and their remaining standard deviations."""
        sd = np.sqrt(np.diag(self.cov))
        correlation = self.cov / np.outer(sd, sd) + _JITTER * np.eye(sd.size)
        cross = correlation[np.ix_(given, scalars)]
        slopes = np.linalg.solve(correlation[np.ix_(given, given)], cross)
        rest = np.sqrt((1 - (slopes * cross).sum(0)).clip(min=_JITTER))
        sd = sd * self.unit
        return (slopes * sd[scalars] / sd[given, None]).T, rest * sd[scalars]


class _Shift(Op):
    """Holds a transform's shift, which a variable takes as a parameter through this one's shape.

    PyMC's graph of a model does not follow shapes, so it draws no arrow between independent priors.
    """

    __props__ = ()

    def make_node(self, shift: Any) -> Apply:
        return Apply(self, [shift], [pt.vector(dtype="float64")])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.zeros(1)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


class Whitened(Transform):
    """``bend(centre + (shift + spread * value) / slope)``; `shift` comes from a `_Shift`.

    The bend is the identity, except within about `softness` of a bound, which it approaches
    exponentially. A logarithm would curve the straight valleys of parameters far from their bound.
    """

    name = "whitened"

    def __init__(
        self, mean: Array, spread: Array, softness: Array, lower: Array, upper: Array
    ) -> None:
        self.support, self.softness, self.spread = (lower, upper), softness, spread
        # Each finite bound, with the sign of the way inwards.
        self.ends = [(e, s) for e, s in ((lower, 1), (upper, -1)) if np.isfinite(e).any()]
        centre = self._unbend(pt.as_tensor(mean))
        self.centre, log_slope = evaluate([centre, self._log_slope(centre)])
        self.slope = np.exp(log_slope)

    def _depths(self, x: Any) -> list[tuple[Any, int]]:
        return [(sign * (x - end) / self.softness, sign) for end, sign in self.ends]

    def _unbend(self, x: Any) -> Any:
        return x + sum(s * self.softness * pt.log1mexp(-depth) for depth, s in self._depths(x))

    def _log_slope(self, t: Any) -> Any:
        span = (self.support[1] - self.support[0]) / self.softness
        constant = pt.zeros_like(t) + np.log(-np.expm1(-span))
        return constant - sum(pt.softplus(-depth) for depth, _ in self._depths(t))

    def _shift(self, inputs: tuple[Any, ...]) -> Any:
        # Breadth first, so this variable's comes before those of the variables that it follows.
        found = walk(inputs, lambda v: v.owner.inputs if v.owner else None, bfs=True)
        return next(v for v in found if v.owner and isinstance(v.owner.op, _Shift)).owner.inputs[0]

    def _straight(self, value: Any, inputs: tuple[Any, ...]) -> Any:
        return self.centre + (self._shift(inputs) + self.spread * value) / self.slope

    def backward(self, value: Any, *inputs: Any) -> Any:
        """The variable, from the value that the sampler moves."""
        t = self._straight(value, inputs)
        depths = self._depths(t)
        pushes = [s * self.softness * pt.softplus(-depth) for depth, s in depths]
        x = t + sum(pushes)
        # Beyond a bound that sum cancels, so measure from the bound itself.
        for k, ((depth, sign), (end, _)) in enumerate(zip(depths, self.ends, strict=True)):
            near = np.where(np.isfinite(end), end, 0) + sign * self.softness * pt.softplus(depth)
            x = pt.switch(depth < 0, near + sum(pushes[:k] + pushes[k + 1 :]), x)
        return x.astype(value.dtype)  # which follows floatX

    def forward(self, value: Any, *inputs: Any) -> Any:
        """The value that the sampler moves, from the variable."""
        straight = self._unbend(value)
        moved = ((straight - self.centre) * self.slope - self._shift(inputs)) / self.spread
        return moved.astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """The log derivative of `backward`, for each scalar."""
        return self._log_slope(self._straight(value, inputs)) + np.log(self.spread / self.slope)


def _whitened_variable(
    name: str, prior: Prior, transform: Whitened, shift: Any, dims: tuple[str, ...]
) -> Any:
    """Add a free variable with exactly this prior to the model in context.

    A transform sees only its variable's parameters. So `shift`, which depends on the variables
    before it, is a parameter that the distribution ignores.
    """
    shape = np.shape(transform.spread)
    return pm.CustomDist(
        name,
        _Shift()(shift).shape[0],
        dist=lambda shift, size: change_dist_size(
            prior.dist, shape if rv_size_is_none(size) else size
        ),
        logp=lambda value, shift: prior.logp(value),
        support_point=lambda rv, size, shift: transform.backward(pt.zeros(shape, rv.dtype), shift),
        class_name=type(prior.dist.owner.op).__name__.removesuffix("RV"),
        default_transform=transform,
        shape=shape,
        dims=dims or None,
    )


def _prior(
    unknown: Unknown, given: dict[str, Any], gaussian: Gaussian, coords: dict[str, Any]
) -> Prior | None:
    name, scalars, _, bounds, _ = unknown
    estimate, error = (a[scalars].reshape(unknown.shape) for a in (gaussian.origin, gaussian.unit))
    if name in given:
        prior = _user_prior(unknown, given[name], coords)
    elif unknown.is_sigma:
        prior = Prior(pm.HalfNormal.dist(NOISE_WIDTH * estimate), np.zeros(1), np.full(1, np.inf))
    else:
        prior = _default_prior(estimate, error, *bounds)
    if prior is not None and (name in given or np.isfinite(bounds).any()):
        gaussian.absorb(prior, scalars)
    return prior


def add_variables(
    unknowns: list[Unknown], given: dict[str, Any], gaussian: Gaussian, coords: dict[str, Any]
) -> dict[str, Any]:
    """Add the free variables to the model in context. `given` holds the user's priors."""
    priors = {u.name: _prior(u, given, gaussian, coords) for u in unknowns}
    mean = gaussian.origin + gaussian.unit * gaussian.mean
    sd = gaussian.unit * np.sqrt(np.diag(gaussian.cov))

    def position(u: Unknown) -> tuple[bool, bool]:
        """Those that a bound shapes come first. Levels are independent given shared parameters."""
        if (prior := priors[u.name]) is None:
            return False, False
        room = np.minimum(mean[u.scalars] - prior.lower, prior.upper - mean[u.scalars])
        return not np.any(room < _NEAR * sd[u.scalars]), bool(u.dims)

    variables: dict[str, Any] = {}
    before: list[Unknown] = []
    for u in sorted(unknowns, key=lambda u: (u.is_sigma, position(u))):
        prior, is_noise = priors[u.name], u.is_sigma
        if prior is None:
            variables[u.name] = _as_given(u, given[u.name], is_noise)
        else:
            parents = [] if is_noise else before
            known = np.concatenate([np.zeros(0, int), *(b.scalars for b in parents)])
            slopes, spread = gaussian.conditional(u.scalars, known)
            shift = pt.zeros(u.scalars.shape, "float64")
            for b in parents:
                gap = pt.atleast_1d(variables[b.name]) - mean[b.scalars]
                shift = shift + (slopes[:, np.isin(known, b.scalars)] * gap).sum(-1)
            softness = _NOISE_SOFTNESS * mean[u.scalars] if is_noise else sd[u.scalars]
            arrays = mean[u.scalars], spread, softness, prior.lower, prior.upper
            transform = Whitened(*(a.reshape(u.shape) for a in arrays))
            shift = shift if u.dims else shift[0]
            variables[u.name] = _whitened_variable(u.name, prior, transform, shift, u.dims)
        before.append(u)
    return variables


def _as_given(unknown: Unknown, prior: Any, is_noise: bool) -> Any:
    """A multivariate or hierarchical prior, which keeps PyMC's own transform and start."""
    model, name = pm.modelcontext(None), unknown.name
    if np.isfinite(unknown.bounds).any() and not is_noise:
        raise ValueError(
            f"The prior of {name!r} is multivariate or has variables of its own, so it cannot be "
            "truncated by the bounds. Leave out the bounds, and build them into the prior."
        )
    variable = prior if isinstance(prior, pt.TensorVariable) else prior(name)
    if name not in model.named_vars:
        return model.register_rv(variable.owner.clone().default_output(), name, dims=unknown.dims)
    if unknown.dims:
        model.named_vars_to_dims[name] = unknown.dims
    return variable
