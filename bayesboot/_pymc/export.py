"""A regression as a `pm.Model`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesboot._arrays import Array
from bayesboot._curves.expression import SymbolicCurve
from bayesboot._diagnostics.warning import quoted, warn
from bayesboot._formula.graph import ARITHMETIC, NUMPY, Expression, with_derivatives
from bayesboot._optimize.optimum import Optima
from bayesboot._pymc.priors import (
    WIDTH,
    Gaussian,
    Prior,
    Whitened,
    default_noise_prior,
    default_prior,
    user_prior,
    whitened_variable,
)
from bayesboot._pymc.program import uncompiled
from bayesboot._regression.fit import optimum_of
from bayesboot._regression.regression import Regression
from bayesboot._regression.specification import by_parameter
from bayesboot._results.container import ROW_DIM, storable

_TESTS = {
    "less": pt.lt,
    "less_equal": pt.le,
    "greater": pt.gt,
    "greater_equal": pt.ge,
    "equal": pt.eq,
    "not_equal": pt.neq,
}
_RENAMED = {"power": "pow", "expit": "sigmoid", "digamma": "psi"}
_TREACHEROUS = {"where", "minimum", "maximum"}  # the unused branch may be NaN away from the fit


def _finite_or_zero(value: Any) -> Any:
    # With an exact zero, a rewrite would move factors into the switch, past its guard.
    return pt.switch(pt.isnan(value) | pt.isinf(value), np.float64(1e-300), value)


def _without_gradient(value: Any) -> Any:
    """The same number, as the product is whole. PyMC's rewrites remove `disconnected_grad`."""
    return pt.floor(value * np.float64(2.0**400)) * np.float64(2.0**-400)


def _operation(name: str) -> Callable[..., Any]:
    if name in _TESTS:
        return lambda a, b: _TESTS[name](a, b).astype("float64")
    special: dict[str, Callable[..., Any]] = {
        **ARITHMETIC,
        "where": lambda test, a, b: pt.switch(pt.neq(test, 0), a, b),
        "finite_or_zero": _finite_or_zero,
    }
    return special.get(name) or getattr(pt, _RENAMED.get(name, name))


def _emit(expression: Expression, inputs: Sequence[Any]) -> list[Any]:
    operations = {name: _operation(name) for name in NUMPY}
    return expression.evaluate(inputs, operations, lambda v: pt.constant(v, dtype="float64"))


def _is_plain(expression: Expression, at: Sequence[Array]) -> bool:
    """Whether the chain rule meets no ``0 * inf`` near the fit."""
    every = Expression(expression.nodes, tuple(range(len(expression.nodes))))
    values = every.evaluate(at)
    for (name, *operands), value in zip(expression.nodes, values, strict=True):
        singular = name in ("power", "sqrt") and np.any(values[operands[0]] == 0)
        if singular or name in _TREACHEROUS or not np.all(np.abs(value) < 1e60):
            return False
    return True


def mean_graph(
    expression: Expression, parameters: list[Any], columns: list[Any], at: Sequence[Array]
) -> Any:
    """The mean of each row. `at` holds the values of all the inputs at the fit."""
    if _is_plain(expression, at):
        return _emit(expression, [*parameters, *columns])[0]
    # PyTensor's own gradient would be NaN at 0**c, or in a branch that is not taken. So the value
    # is hidden from it, and joined by terms that are zero but have the right slopes.
    frozen = [_without_gradient(parameter) for parameter in parameters]
    mean, *slopes = _emit(with_derivatives(expression, range(len(frozen))), [*frozen, *columns])
    for slope, moving, still in zip(slopes, parameters, frozen, strict=True):
        mean = mean + _finite_or_zero(slope) * (moving - still)
    return mean


_NEAR = 4  # standard deviations, within which a bound shapes the posterior


class _Unknown(NamedTuple):
    """A parameter or the noise."""

    name: str
    scalars: Array  # positions among all the parameters and then the noise
    dims: tuple[str, ...]
    bounds: tuple[float, float]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scalars.shape if self.dims else ()


def to_pymc(regression: Regression, priors: Mapping[str, Any] | None) -> Any:
    """Do what `Model.to_pymc` documents."""
    if not isinstance(regression.curve, SymbolicCurve):
        raise TypeError(
            f"{regression.text} could not be traced, so it has no PyTensor form. Write it as a "
            "formula, or with elementwise NumPy functions alone (np.where in place of if, no math "
            "module, no loops over rows, no solvers), or build the pm.Model by hand."
        )
    unknowns = _unknowns(regression)
    if fixed := [
        name for name in regression.fixed if isinstance(priors, Mapping) and name in priors
    ]:
        raise ValueError(
            f"priors names {quoted(fixed)}, which is fixed. Remove it from one of them."
        )
    given = by_parameter("priors", priors, [u.name for u in unknowns], regression.predictors)
    optima, notes = optimum_of(regression)
    optimum, stored = optima[0], regression.stored_names
    gaussian = _approximation(regression, optimum)
    coords = {stored[name]: group.levels.tolist() for name, group in regression.groups.items()}
    coords[ROW_DIM] = regression.frame.kept.tolist()
    with uncompiled():
        chosen = {u.name: _prior(u, given, gaussian, coords) for u in unknowns}
        with pm.Model(coords=coords, model=None) as model:
            variables = _variables(unknowns, chosen, given, gaussian)
            _likelihood(regression, optimum, variables)
    messages = list(notes.values())
    if optimum.exact and regression.noise_name not in given:
        messages.append(
            "The curve fits the data exactly, so the posterior of the noise has no lower end and "
            f"NUTS will not converge. Give {regression.noise_name!r} a prior that excludes zero."
        )
    warn(*messages)
    return model


def _unknowns(regression: Regression) -> list[_Unknown]:
    unknowns, first = [], 0
    for p in regression.parameters:
        dims = () if p.group is None else (regression.stored_names[p.group],)
        unknowns.append(_Unknown(p.name, first + np.arange(p.start.size), dims, (p.lower, p.upper)))
        first += p.start.size
    return [*unknowns, _Unknown(regression.noise_name, np.array([first]), (), (0.0, np.inf))]


def _approximation(regression: Regression, optimum: Optima) -> Gaussian:
    """The likelihood as a normal density, in units of the standard errors."""
    noise = max(np.sqrt(optimum.variance), 1e-8 * np.abs(regression.y).max()) or 1.0
    errors = noise * np.sqrt(np.diag(optimum.unit_cov))
    # An undetermined parameter has no standard error. Its default prior spans its own size.
    vague = np.maximum(np.abs(optimum.theta) / WIDTH, np.maximum(errors, optimum.scale))
    errors = np.where(optimum.undetermined, vague, errors)
    _, values, right = np.linalg.svd(scaled := optimum.jacobian * errors / noise, False)
    cov = np.zeros((errors.size + 1, errors.size + 1))
    cov[:-1, :-1] = (right.T / (values**2 + WIDTH**-2)) @ right
    cov[-1, -1] = 1 / (2 * optimum.dof)
    # At a bound the likelihood still slopes, and its own peak lies beyond.
    mean = cov[:, :-1] @ (scaled.T @ optimum.residual / noise)
    return Gaussian(np.r_[optimum.theta, noise], np.r_[errors, noise], mean, cov)


def _prior(
    unknown: _Unknown, given: dict[str, Any], gaussian: Gaussian, coords: dict[str, Any]
) -> Prior | None:
    name, scalars, _, bounds = unknown
    estimate, error = (a[scalars].reshape(unknown.shape) for a in (gaussian.origin, gaussian.unit))
    if name in given:
        prior = user_prior(name, given[name], unknown.shape, bounds, coords)
    elif scalars[0] == gaussian.origin.size - 1:
        prior = default_noise_prior(estimate)
    else:
        prior = default_prior(estimate, error, *bounds)
    if prior is not None and (name in given or np.isfinite(bounds).any()):
        gaussian.absorb(prior, scalars)
    return prior


def _variables(
    unknowns: list[_Unknown],
    priors: dict[str, Prior | None],
    given: dict[str, Any],
    gaussian: Gaussian,
) -> dict[str, Any]:
    """Add the free variables to the model in context."""
    mean = gaussian.origin + gaussian.unit * gaussian.mean
    sd = gaussian.unit * np.sqrt(np.diag(gaussian.cov))

    def turn(u: _Unknown) -> tuple[bool, bool]:
        """Those that a bound shapes come first. Levels are independent given shared parameters."""
        if (prior := priors[u.name]) is None:
            return False, False
        room = np.minimum(mean[u.scalars] - prior.lower, prior.upper - mean[u.scalars])
        return not np.any(room < _NEAR * sd[u.scalars]), bool(u.dims)

    variables: dict[str, Any] = {}
    before: list[_Unknown] = []
    for u in [*sorted(unknowns[:-1], key=turn), unknowns[-1]]:
        prior, is_noise = priors[u.name], u is unknowns[-1]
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
            # The noise's posterior is skewed, and nearer to normal on a logarithmic scale.
            softness = 4 * mean[u.scalars] if is_noise else sd[u.scalars]
            arrays = mean[u.scalars], spread, softness, prior.lower, prior.upper
            transform = Whitened(*(a.reshape(u.shape) for a in arrays))
            shift = shift if u.dims else shift[0]
            variables[u.name] = whitened_variable(u.name, prior, transform, shift, u.dims)
        before.append(u)
    return variables


def _as_given(unknown: _Unknown, prior: Any, is_noise: bool) -> Any:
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


def _likelihood(regression: Regression, optimum: Optima, variables: dict[str, Any]) -> None:
    """Add the data and the response to the model in context."""
    assert isinstance(regression.curve, SymbolicCurve)
    stored, model = regression.stored_names, pm.modelcontext(None)
    taken = {*stored.values(), *variables}

    def data(name: str, values: Array) -> Any:
        if name in model.coords:  # a column that is a predictor and has levels too
            name = storable(name, taken)
        if name not in model.named_vars:
            pm.Data(name, values.copy(), dims=ROW_DIM)
        return model[name]

    columns = [
        data(stored[k], v) for k, v in zip(regression.predictors, regression.columns, strict=True)
    ]
    arguments, at = [], []
    for p, unknown in zip(regression.parameters, _unknowns(regression), strict=False):
        variable, estimate = variables[p.name], optimum.theta[unknown.scalars]
        if p.group is not None:
            codes = regression.groups[p.group].codes
            index = data(storable(f"{stored[p.group]}_index", taken), codes)
            variable, estimate = variable[index], estimate[codes]
        arguments.append(variable)
        at.append(estimate)
    mean = mean_graph(regression.curve.expression, arguments, columns, [*at, *regression.columns])
    noise = variables[regression.noise_name]
    if regression.sigma is not None:
        column = regression.sigma_column
        name = storable("relative_sigma", taken) if column is None else stored[column]
        noise = noise * data(name, regression.sigma)
    response = stored[regression.response]
    if response in model.named_vars:  # also a predictor, or the column of sigma
        response = storable(response, taken)
    pm.Normal(response, mean, noise, observed=regression.y.copy(), dims=ROW_DIM)
