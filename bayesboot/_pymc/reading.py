"""Read a `pm.Model` as graphs of its coordinates, and refuse what has no weighted mode.

A coordinate is a scalar of a free variable itself if its support is a fixed interval, so that a
mode can lie on a bound. Otherwise (a simplex, an ordered vector) it is PyMC's transformed value.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import find_constants
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, replace_rvs_by_values
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from scipy import special

from bayesboot._arrays import Array
from bayesboot._diagnostics import of_pymc
from bayesboot._diagnostics.warning import Finding, listing, quoted, suggestion
from bayesboot._io.frame import Labels, as_labels, as_series
from bayesboot._pymc.program import evaluate, internal, split_inputs
from bayesboot._results.container import SAMPLE_DIMS, scalar_label, storable

_FIXED_SUPPORTS = {
    "LogTransform": (0.0, np.inf),
    "LogExpM1": (0.0, np.inf),
    "LogOddsTransform": (0.0, 1.0),
}
_BAMBI_ROWS = "__obs__"  # the dimension of the rows in a model that Bambi built
_CENTRED = 1e-9  # of a column's largest value, within which its mean is rounding
_MOST_NAMED = 8  # observations in a message
_LARGE_NU, _LARGE_ALPHA = 1e3, 1e6  # beyond these a difference cancels, and its series is used

#: The rows of R, with RᵀR the information of one observation, from the parameters' values.
Root = Callable[..., list[list[Array | float]]]
#: Graphs whose slopes are those rows, from the parameters' graphs and their values at the mode.
#: The first is the mean on its link scale, and a second grows with the scale of the noise.
Links = Callable[[list[Any], list[Array]], list[Any]]


class Likelihood(NamedTuple):
    """A distribution whose Fisher information is known."""

    root: Root
    links: Links
    mean: Callable[..., Array]  # or another centre, from the parameters' values
    glm: bool = False  # its curvature in the mean does not depend on the shape of the noise
    location: int | None = None  # positions among the parameters
    scale: int | None = None
    counts: bool = False  # its mean sets its variance, so the data can be overdispersed


def _student(nu: Array, mu: Array, sigma: Array) -> list[list[Array | float]]:
    of_scale = np.sqrt(2 * nu / (nu + 3))
    cross = -2 / ((nu + 1) * (nu + 3)) / of_scale
    own = (special.polygamma(1, nu / 2) - special.polygamma(1, (nu + 1) / 2)) / 4
    own -= (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
    rest = np.where(nu < _LARGE_NU, own - cross**2, 1.5 / nu**4)
    return [
        [0, np.sqrt((nu + 1) / (nu + 3)) / sigma, 0],
        [cross, 0, of_scale / sigma],
        [np.sqrt(rest), 0, 0],
    ]


def _gamma(alpha: Array, scale: Array) -> list[list[Array | float]]:
    rest = np.where(alpha < _LARGE_ALPHA, special.polygamma(1, alpha) - 1 / alpha, 0.5 / alpha**2)
    return [[alpha**-0.5, alpha**0.5 / scale], [-np.sqrt(rest), 0]]


def _negative_binomial(n: Array, p: Array) -> list[list[Array | float]]:
    """The mean's row is exact. The dispersion's is that of normal noise of the same variance."""
    return [[np.sqrt((1 - p) / n), -np.sqrt(n / (1 - p)) / p], [(p - 1) / n / np.sqrt(2), 0]]


def _normal_links(graphs: list[Any], at: list[Array]) -> list[Any]:
    return [graphs[0] / at[1], np.sqrt(2) * pt.log(graphs[1])]


def _student_links(graphs: list[Any], at: list[Array]) -> list[Any]:
    (nu, mu, sigma), (of_mean, of_scale, of_shape) = graphs, _student(*at)
    tails = -(at[0] ** 2) / nu  # the information about 1/nu is nearly constant
    log_scale = of_scale[0] * tails + of_scale[2] * at[2] * pt.log(sigma)
    return [of_mean[1] * mu, log_scale, of_shape[0] * tails]


def _gamma_links(graphs: list[Any], at: list[Array]) -> list[Any]:
    log_alpha, log_scale = map(pt.log, graphs)
    return [np.sqrt(at[0]) * (log_alpha + log_scale), _gamma(*at)[1][0] * at[0] * log_alpha]


def _negative_binomial_links(graphs: list[Any], at: list[Array]) -> list[Any]:
    (n, p), mean = graphs, at[0] * (1 - at[1]) / at[1]
    log_mean = pt.log(n) + pt.log1p(-p) - pt.log(p)
    return [np.sqrt(mean * at[1]) * log_mean, pt.log1p(mean / n) / np.sqrt(2)]


def _binomial_links(graphs: list[Any], at: list[Array]) -> list[Any]:
    trials, p = at[0] if len(at) > 1 else 1, graphs[-1]
    return [np.sqrt(trials * at[-1] * (1 - at[-1])) * (pt.log(p) - pt.log1p(-p))]


_NORMAL = Likelihood(
    lambda mu, sigma: [[1 / sigma, 0], [0, np.sqrt(2) / sigma]],
    *(_normal_links, lambda mu, sigma: mu, True, 0, 1),
)
_FAMILIES = {
    pm.Normal: _NORMAL,
    pm.LogNormal: _NORMAL,
    pm.Poisson: Likelihood(
        lambda mu: [[mu**-0.5]],
        lambda graphs, at: [np.sqrt(at[0]) * pt.log(graphs[0])],
        lambda mu: mu,
        glm=True,
        counts=True,
    ),
    pm.Bernoulli: Likelihood(
        lambda p: [[(p * (1 - p)) ** -0.5]], _binomial_links, lambda p: p, glm=True
    ),
    pm.Binomial: Likelihood(
        lambda n, p: [[0, np.sqrt(n / (p * (1 - p)))]],
        _binomial_links,
        np.multiply,
        glm=True,
        counts=True,
    ),
    pm.StudentT: Likelihood(_student, _student_links, lambda nu, mu, sigma: mu, False, 1, 2),
    pm.Exponential: Likelihood(
        lambda scale: [[1 / scale]], lambda graphs, at: [pt.log(graphs[0])], lambda scale: scale
    ),
    pm.Gamma: Likelihood(_gamma, _gamma_links, np.multiply),
    pm.NegativeBinomial: Likelihood(
        _negative_binomial, _negative_binomial_links, lambda n, p: n * (1 - p) / p
    ),
}


_QUANTILES = {pm.Laplace: 0, pm.AsymmetricLaplace: 2}  # the position of the location


def family_of(rv: Any) -> Likelihood | None:
    """The family of an observed variable, if it is a known one."""
    return next((f for kind, f in _FAMILIES.items() if isinstance(rv.owner.op, kind)), None)


def information_rows(family: Likelihood, values: Array, slopes: Array) -> Array:
    """Rows (B, p, k, n) from the parameters' values (B, q, n) and derivatives (B, p, q, n)."""
    with np.errstate(all="ignore"):
        rows = [
            sum(
                slopes[:, :, j] * entry[:, None]
                for j, entry in enumerate(row)
                if isinstance(entry, np.ndarray)
            )
            for row in family.root(*values.swapaxes(0, 1))
        ]
    # A probability that has rounded to 0 or 1 carries no information.
    return np.nan_to_num(np.stack(rows, axis=2), nan=0, posinf=0, neginf=0)


class Free(NamedTuple):
    """A free variable. The arrays are flat, with an entry for each coordinate."""

    name: str
    input: Any
    start: Array
    lower: Array
    upper: Array
    direct: bool  # its coordinates are its own scalars
    circular: bool  # an angle, whose coordinate may pass ±π


class Observed(NamedTuple):
    """An observed variable."""

    name: str
    data: Array
    shape: tuple[int, ...]  # of its independent rows
    logp: Any
    family: Likelihood | None
    parameters: list[Any]  # of a known family
    quantile: Any  # the location of a Laplace likelihood, which has a kink at each observation
    trials: Array | None  # of each row, if the likelihood is binomial or Bernoulli


@dataclass
class Graphs:
    """A model's terms, as functions of the `input` of each free variable."""

    free: list[Free]
    observed: list[Observed]
    priors: dict[str, Any]  # scalar log densities; none if the prior is left out
    potentials: dict[str, Any]
    reported: dict[str, Any]  # free variables, then deterministics

    @property
    def inputs(self) -> list[Any]:
        """The symbolic input of each free variable."""
        return [variable.input for variable in self.free]

    def at(self, theta: Array, outputs: Sequence[Any]) -> list[Array]:
        """The values of some graphs at a point, given as all the coordinates joined."""
        parts = split_inputs(theta, [v.type.shape for v in self.inputs])
        return evaluate(outputs, dict(zip(self.inputs, parts, strict=True)))

    def at_start(self, outputs: Sequence[Any]) -> list[Array]:
        """The values of some graphs at PyMC's initial point."""
        return self.at(np.concatenate([v.start for v in self.free]), outputs)

    def reaching(self, outputs: Sequence[Any]) -> set[str]:
        """The free variables that some graphs depend on."""
        found = set(ancestors(outputs))
        return {variable.name for variable in self.free if variable.input in found}


def _is_random(graphs: Sequence[Any]) -> bool:
    return any(isinstance(v.type, RandomType) for v in ancestors(graphs))


def support(rv: Any, transform: Any = None) -> tuple[Array, Array] | None:
    """The interval that a transform maps to, by default the distribution's; None if not fixed."""
    default = internal("pymc.distributions.transforms", "_default_transform")
    transform = transform or default(rv.owner.op, rv)
    ends: Any = getattr(transform, "support", _FIXED_SUPPORTS.get(type(transform).__name__))
    if transform is None:
        ends = (-np.inf, np.inf)
    elif hasattr(transform, "args_fn"):
        pairs = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
        ends = [pt.as_tensor(open_ if end is None else end) for end, open_ in pairs]
        ends = None if _is_random(ends) else evaluate(ends)
    return None if ends is None else (np.asarray(ends[0], float), np.asarray(ends[1], float))


def _refuse_unsupported(model: Any) -> None:
    if not model.observed_RVs:
        raise ValueError(
            "The model has no observed variable, so there are no observations to weight. Give "
            "the likelihood observed=; one written as a Potential must become a pm.CustomDist."
        )
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to estimate.")
    if other := [v.name for v in model.basic_RVs if not isinstance(v.type, pt.TensorType)]:
        raise TypeError(
            f"Variables from pymc.dims are not supported: {quoted(other)}. Use pm.Normal and its "
            "like, with dims=."
        )
    stems = {v.name.removesuffix("_observed") for v in model.observed_RVs}
    if imputed := [s for s in sorted(stems) if f"{s}_unobserved" in model.named_vars]:
        raise ValueError(
            f"The data of {quoted(imputed)} have missing values, which PyMC imputes as "
            f"{quoted(f'{s}_unobserved' for s in imputed)}. A mode would fit them perfectly and "
            "understate the noise. Leave those rows out of the model."
        )
    if discrete := [v.name for v in model.free_RVs if not v.dtype.startswith("float")]:
        raise ValueError(
            f"The bootstrap follows gradients to a mode, so it cannot have discrete free "
            f"variables: {quoted(discrete)}. Marginalise them, as pm.Mixture does, fix them, or "
            "use pm.sample."
        )
    if batched := [v.name for v in model.observed_RVs if "Minibatch" in type(v.owner.op).__name__]:
        raise ValueError(f"{quoted(batched)} has total_size=. Give it all its rows instead.")
    nodes = (v.owner for v in ancestors([*model.basic_RVs, *model.potentials]) if v.owner)
    if any(type(node.op).__name__ == "DifferentialEquation" for node in nodes):
        raise TypeError(
            "pm.ode.DifferentialEquation is not supported: it solves for one draw at a time, in "
            "Python. Write the rates as a bayesboot.ODE, for bayesboot.Model(ode=), or use "
            "pm.sample."
        )


def _free(model: Any) -> tuple[list[Free], dict[Any, Any]]:
    """The free variables, and the transforms of those that keep theirs."""
    point = model.initial_point(random_seed=0)
    given = {value: point[value.name] for value in model.value_vars}
    natural = evaluate(model.replace_rvs_by_values(model.free_RVs), given)
    free, transforms = [], {}
    for rv, own in zip(model.free_RVs, natural, strict=True):
        transform = model.rvs_to_transforms[rv]
        ends = support(rv, transform)
        transforms[rv] = transform if ends is None else None
        start = np.asarray(own if transforms[rv] is None else given[model.rvs_to_values[rv]], float)
        lower, upper = (np.broadcast_to(e, start.shape).ravel() for e in ends or (-np.inf, np.inf))
        value = pt.tensor(dtype=rv.dtype, shape=start.shape)
        value.name = rv.name  # given above, a name such as "half" would be taken for a dtype
        kind = transforms[rv] is None, type(transform).__name__ == "CircularTransform"
        free.append(Free(rv.name, value, start.ravel(), lower, upper, *kind))
    return free, transforms


def unchecked(graphs: Any) -> Any:
    """Log densities that are -inf for invalid parameters, where PyMC's would raise."""
    checks = in2out(local_check_parameter_to_ninf_switch)
    return rewrite_graph(graphs, include=(), custom_rewrite=checks)


def _frozen(graphs: list[Any]) -> list[Any]:
    """With the data as constants, -inf for invalid parameters, and stable forms of logarithms."""
    shared = [v for v in ancestors(graphs) if isinstance(v, SharedVariable)]
    constants = {v: pt.constant(v.get_value()) for v in shared if isinstance(v.type, pt.TensorType)}
    try:
        graphs = clone_replace(graphs, constants, rebuild_strict=False)
    except ValueError as problem:
        shapes = ", ".join(f"{v.name!r} {c.data.shape}" for v, c in constants.items() if v.name)
        raise ValueError(
            f"The shapes of the model's data do not fit together: {shapes}. After pm.set_data for "
            "predictions, set the fitted data again."
        ) from problem
    return list(rewrite_graph(unchecked(graphs), include=("stabilize",)))


def read(model: Any, prior: bool) -> Graphs:
    """The graphs of a model, which is left as it is."""
    _refuse_unsupported(model)
    free, transforms = _free(model)
    values = {rv: variable.input for rv, variable in zip(model.free_RVs, free, strict=True)}
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    mapping = {"rvs_to_values": values, "rvs_to_transforms": transforms}
    scored = [*model.observed_RVs, *(model.free_RVs if prior else ())]
    logps = transformed_conditional_logp(scored, jacobian=False, **mapping)
    terms = {("logp", rv.name): logp for rv, logp in zip(scored, logps, strict=True)}
    plain: dict[Any, Any] = {("potential", v.name): v for v in model.potentials}
    for rv in filter(family_of, model.observed_RVs):
        plain |= {(j, rv.name): v for j, v in enumerate(rv.owner.op.dist_params(rv.owner))}
    for rv, (kind, position) in itertools.product(model.observed_RVs, _QUANTILES.items()):
        if isinstance(rv.owner.op, kind):
            plain["quantile", rv.name] = rv.owner.op.dist_params(rv.owner)[position]
    terms |= zip(plain, replace_rvs_by_values(list(plain.values()), **mapping), strict=True)
    # Angles are reported unwrapped, so that their draws stay about the estimate.
    angles = {rv: None for rv, v in zip(model.free_RVs, free, strict=True) if v.circular}
    shown = [*model.free_RVs, *model.deterministics]
    found = replace_rvs_by_values(shown, **mapping | {"rvs_to_transforms": transforms | angles})
    terms |= {("value", v.name): graph for v, graph in zip(shown, found, strict=True)}
    terms = dict(zip(terms, _frozen(list(terms.values())), strict=True))
    if random := {name for (_, name), term in terms.items() if _is_random([term])}:
        raise ValueError(
            f"{quoted(sorted(random))} depends on random numbers that are no variables of the "
            "model, as from pm.Simulator, pm.Minibatch or a .dist(), so it has no fixed mode."
        )
    graphs = Graphs(
        free,
        [],
        {rv.name: terms["logp", rv.name].sum() for rv in model.free_RVs if prior},
        {v.name: terms["potential", v.name].sum() for v in model.potentials},
        {name: term for (kind, name), term in terms.items() if kind == "value"},
    )
    for rv in model.observed_RVs:
        logp = terms["logp", rv.name]
        data, density = graphs.at_start([values[rv], logp])
        if not np.isfinite(data).all():
            raise ValueError(f"The data of {rv.name!r} are not all finite. Leave those rows out.")
        own = [t for (kind, name), t in terms.items() if name == rv.name and isinstance(kind, int)]
        trials = np.ones(density.shape) if isinstance(rv.owner.op, pm.Bernoulli) else None
        if isinstance(rv.owner.op, pm.Binomial) and not graphs.reaching(own[:1]):
            trials = np.broadcast_to(graphs.at_start(own[:1])[0], density.shape).astype(float)
        facts = family_of(rv), own, terms.get(("quantile", rv.name)), trials
        observed = Observed(rv.name, data, density.shape, logp, *facts)
        graphs.observed.append(observed)
    return graphs


def centred_intercepts(model: Any, graphs: Graphs) -> list[Finding]:
    """Warn if this is the PyMC model inside a Bambi model that centred its predictors."""
    intercepts = [v.name for v in graphs.free if v.name.endswith("Intercept")]
    if _BAMBI_ROWS not in model.coords or not intercepts:
        return []
    arrays = (v.data for v in ancestors(model.observed_RVs) if isinstance(v, Constant))
    for design in (a for a in arrays if np.ndim(a) == 2 and a.dtype.kind == "f" and a.any()):
        if (np.abs(design.mean(0)) <= _CENTRED * np.abs(design).max(0)).all():
            return [of_pymc.CENTRED_INTERCEPT(names=intercepts)]
    return []


def _coordinate(values: Any) -> Array:
    index = pd.Index(list(values), tupleize_cols=False)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
    return index.to_numpy() if plain else np.array([str(value) for value in values])


def stored_name(name: str) -> str:
    """A variable's name in the result: its own, unless netCDF or the result cannot hold that."""
    stored = storable(name)
    return name if name and name not in SAMPLE_DIMS and stored == f"{name}_" else stored


class Labelling:
    """Names the axes and the observations of a model."""

    def __init__(self, model: Any, observed: list[Observed]) -> None:
        self.model, self.observed = model, observed
        self.named_dims = dict(model.named_vars_to_dims)
        self.first = np.cumsum([0, *(np.prod(v.shape, dtype=int) for v in observed)])

    def dims(self, name: str, ndim: int) -> tuple[str, ...]:
        """The dimensions of a variable."""
        given = [*self.named_dims.get(name, ()), *[None] * ndim]
        return tuple(given[i] or f"{stored_name(name)}_dim_{i}" for i in range(ndim))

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
        found = {stored_name(k): (self.dims(k, a.ndim), a.copy()) for k, a in arrays.items()}
        return xr.Dataset(found, coords)

    def groups(self) -> dict[str, xr.Dataset]:
        """The observed and the constant data."""
        constants = {name: np.asarray(a) for name, a in find_constants(self.model).items()}
        return {
            "observed_data": self._dataset({v.name: v.data for v in self.observed}),
            "constant_data": self._dataset(constants),
        }

    def rows(self, which: Array) -> str:
        """Name some observations for a message."""
        names = [""] * which.size  # a listing only counts those after the first few
        for i, row in enumerate(which[:_MOST_NAMED]):
            k = np.searchsorted(self.first, row, side="right") - 1
            cell = np.unravel_index(row - self.first[k], self.observed[k].shape)
            names[i] = scalar_label(self.observed[k].name, cell)
        return listing(names, _MOST_NAMED)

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
        elif np.ndim(spec) > 1 and [np.shape(spec)] == [v.shape for v in self.observed]:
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
