"""Read a `pm.Model` as graphs of its coordinates, and refuse what has no weighted mode.

A coordinate is a scalar of a free variable itself if its support is a fixed interval, so that a
mode can lie on a bound. Otherwise (a simplex, an ordered vector) it is PyMC's transformed value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, replace_rvs_by_values
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from bayesboot._arrays import Array
from bayesboot._errors import quoted
from bayesboot._pymc.families import Family, family_of
from bayesboot._pymc.program import evaluate, scalar_name

_FIXED_SUPPORTS = {
    "LogTransform": (0.0, np.inf),
    "LogExpM1": (0.0, np.inf),
    "LogOddsTransform": (0.0, 1.0),
}


class Free(NamedTuple):
    """A free variable. The arrays are flat, with an entry for each coordinate."""

    name: str
    input: Any
    start: Array
    lower: Array
    upper: Array
    direct: bool  # its coordinates are its own scalars


class Observed(NamedTuple):
    """An observed variable."""

    name: str
    data: Array
    shape: tuple[int, ...]  # of its independent rows
    logp: Any
    family: Family | None
    parameters: list[Any]  # of a known family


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
        """Those of the free variables."""
        return [variable.input for variable in self.free]

    def at_start(self, outputs: Sequence[Any]) -> list[Array]:
        """The values of some graphs at PyMC's initial point."""
        return evaluate(outputs, {v.input: v.start.reshape(v.input.type.shape) for v in self.free})

    def reaching(self, outputs: Sequence[Any]) -> set[str]:
        """The free variables that some graphs depend on."""
        found = set(ancestors(outputs))
        return {variable.name for variable in self.free if variable.input in found}

    def products(self) -> list[Any]:
        """The multiplications within the likelihood."""
        nodes = (v.owner for v in ancestors([v.logp for v in self.observed]) if v.owner)
        return [node for node in nodes if scalar_name(node) == "Mul"]


def _is_random(graphs: Sequence[Any]) -> bool:
    return any(isinstance(v.type, RandomType) for v in ancestors(graphs))


def support(rv: Any, transform: Any = None) -> tuple[Array, Array] | None:
    """The interval that a transform maps to, by default the distribution's; None if not fixed."""
    transform = transform or _default_transform(rv.owner.op, rv)
    ends: Any = getattr(transform, "support", _FIXED_SUPPORTS.get(type(transform).__name__))
    if transform is None:
        ends = (-np.inf, np.inf)
    elif hasattr(transform, "args_fn"):
        pairs = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
        ends = [pt.as_tensor(open_ if end is None else end) for end, open_ in pairs]
        ends = None if _is_random(ends) else evaluate(ends)
    return None if ends is None else (np.asarray(ends[0], float), np.asarray(ends[1], float))


def _check(model: Any) -> None:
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
        value = pt.tensor(rv.name, dtype=rv.dtype, shape=start.shape)
        free.append(Free(rv.name, value, start.ravel(), lower, upper, transforms[rv] is None))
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
    _check(model)
    free, transforms = _free(model)
    values = {rv: variable.input for rv, variable in zip(model.free_RVs, free, strict=True)}
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    mapping = {"rvs_to_values": values, "rvs_to_transforms": transforms}
    weighed = [*model.observed_RVs, *(model.free_RVs if prior else ())]
    logps = transformed_conditional_logp(weighed, jacobian=False, **mapping)
    terms = {("logp", rv.name): logp for rv, logp in zip(weighed, logps, strict=True)}
    plain: dict[Any, Any] = {("potential", v.name): v for v in model.potentials}
    plain |= {("value", v.name): v for v in (*model.free_RVs, *model.deterministics)}
    for rv in filter(family_of, model.observed_RVs):
        plain |= {(j, rv.name): v for j, v in enumerate(rv.owner.op.dist_params(rv.owner))}
    terms |= zip(plain, replace_rvs_by_values(list(plain.values()), **mapping), strict=True)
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
        graphs.observed.append(Observed(rv.name, data, density.shape, logp, family_of(rv), own))
    return graphs
