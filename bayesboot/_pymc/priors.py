"""The priors of an exported model: the user's, checked and truncated, or wide defaults."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from bayesboot._arrays import Array
from bayesboot._pymc.program import evaluate
from bayesboot._pymc.reading import support, unchecked

WIDTH = 100  # of a parameter's default prior, in standard errors
NOISE_WIDTH = 10  # of the noise's, in residual standard deviations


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


def default_prior(estimate: Array, error: Array, lower: float, upper: float) -> Prior:
    """Normal around the estimate, within the bounds."""
    dist = pm.Normal.dist(estimate, WIDTH * error)
    if np.isfinite([lower, upper]).any():
        ends = {"lower": lower, "upper": upper}
        finite = {side: np.float64(end) for side, end in ends.items() if np.isfinite(end)}
        dist = pm.TruncatedNormal.dist(estimate, WIDTH * error, **finite)
    return Prior(dist, np.full(estimate.size, lower), np.full(estimate.size, upper))


def default_noise_prior(estimate: Array) -> Prior:
    """Half normal."""
    return Prior(pm.HalfNormal.dist(NOISE_WIDTH * estimate), np.zeros(1), np.full(1, np.inf))


def _trial(name: str, given: Any, coords: dict[str, Any]) -> tuple[Any, bool]:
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


def user_prior(
    name: str,
    given: Any,
    shape: tuple[int, ...],
    bounds: tuple[float, float],
    coords: dict[str, Any],
) -> Prior | None:
    """The user's prior within the bounds; None if it must enter the model as it is."""
    dist, simple = given, True
    if isinstance(given, pt.TensorVariable):
        if any(
            v.name and v.owner and isinstance(v.owner.op, MeasurableOp) for v in ancestors([given])
        ):
            raise ValueError(
                f"The prior of {name!r} is or uses a variable of another model. Write it with "
                ".dist(), or as lambda name: pm.Normal(name, ...)."
            )
    elif callable(given) and not isinstance(given, type):
        dist, simple = _trial(name, given, coords)
    if simple and not isinstance(getattr(getattr(dist, "owner", None), "op", None), MeasurableOp):
        raise TypeError(
            f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), or a "
            f"function such as lambda name: pm.Normal(name, 0, 1), not {given!r}. To hold a "
            "parameter at a value, use fixed=."
        )
    if not dist.dtype.startswith("float"):
        raise ValueError(f"The prior of {name!r} is discrete; give it a continuous one.")
    found = tuple(
        evaluate([rewrite_graph(dist.shape, include=("canonicalize", "ShapeOpt"))])[0].tolist()
    )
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
