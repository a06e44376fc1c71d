"""A regression as a `pm.Model`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesboot._arrays import Array
from bayesboot._curves.dynamics import OdeCurve
from bayesboot._diagnostics import of_pymc
from bayesboot._diagnostics.warning import quoted, warn
from bayesboot._formula.faddeeva import elementary
from bayesboot._formula.graph import ARITHMETIC, COMPARISONS, NUMPY, Expression, with_derivatives
from bayesboot._optimize.optimum import Optima
from bayesboot._optimize.reweighting import Fits
from bayesboot._pymc.priors import WIDTH, Gaussian, Unknown, add_variables
from bayesboot._pymc.program import uncompiled
from bayesboot._regression.fit import fit_of
from bayesboot._regression.parameters import by_parameter
from bayesboot._regression.regression import Regression
from bayesboot._results.container import ROW_DIM, storable

_RENAMED = {"power": "pow", "expit": "sigmoid", "digamma": "psi"}  # in PyTensor
_TESTS = dict(zip(COMPARISONS, (pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq), strict=True))
_BRANCHING = {"where", "minimum", "maximum"}  # the unused branch may be NaN away from the fit
_HUGE = 1e60  # a value this large at the fit may overflow near it
_TINY = np.float64(1e-300)  # for 0, at which a rewrite would move factors past a switch's guard
_WHOLE = np.float64(2.0**400)  # any parameter times this is a whole number, and still finite
_LEAST_NOISE = 1e-8  # of the largest response, so that an exact fit has a scale


def _finite_or_zero(value: Any) -> Any:
    return pt.switch(pt.isnan(value) | pt.isinf(value), _TINY, value)


def _without_gradient(value: Any) -> Any:
    """The same number with no gradient. PyMC's rewrites would remove `disconnected_grad`."""
    return pt.floor(value * _WHOLE) * (1 / _WHOLE)


def _emit(expression: Expression, inputs: Sequence[Any]) -> list[Any]:
    """The results of an expression as PyTensor graphs."""
    own: dict[str, Callable[..., Any]] = {
        **ARITHMETIC,
        **{k: lambda a, b, test=test: test(a, b).astype("float64") for k, test in _TESTS.items()},
        "where": lambda test, a, b: pt.switch(pt.neq(test, 0), a, b),
        "finite_or_zero": _finite_or_zero,
    }
    expression = elementary(expression)
    used = {node[0] for node in expression.nodes} & NUMPY.keys()
    table = {name: own.get(name) or getattr(pt, _RENAMED.get(name, name)) for name in used}
    return expression.evaluate(inputs, table, lambda v: pt.constant(v, dtype="float64"))


def _is_plain(expression: Expression, at: Sequence[Array]) -> bool:
    """Whether the chain rule meets no ``0 * inf`` near the fit."""
    hazards = []

    def watch(name: str, *operands: Array) -> Array:
        value = NUMPY[name](*operands)
        singular = name in ("power", "sqrt") and np.any(operands[0] == 0)
        moderate = all(np.all(np.abs(a) < _HUGE) for a in (value, *operands))
        hazards.append(singular or name in _BRANCHING or not moderate)
        return value

    expression.evaluate(at, {name: partial(watch, name) for name in NUMPY})
    return not any(hazards)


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


def to_pymc(regression: Regression, priors: Mapping[str, Any] | None) -> Any:
    """Do what `Model.to_pymc` documents."""
    if isinstance(regression.curve, OdeCurve):
        raise TypeError(
            "A model with an ODE cannot be exported: its integrator is compiled code with no "
            "PyTensor form. Write the closed form as a formula, if there is one, or build the "
            "pm.Model by hand with pm.ode.DifferentialEquation."
        )
    if regression.curve.expression is None:
        raise TypeError(
            f"{regression.text} could not be traced, so it has no PyTensor form. Write it as a "
            "formula, or with elementwise NumPy functions alone (no sums over rows, no "
            "solvers, no `if` on a parameter), or build the pm.Model by hand."
        )
    unknowns = _unknowns(regression)
    named = priors if isinstance(priors, Mapping) else {}
    if fixed := [name for name in regression.fixed if name in named]:
        raise ValueError(
            f"priors names {quoted(fixed)}, which is fixed. Remove it from one of them."
        )
    given = by_parameter("priors", priors, [u.name for u in unknowns], regression.predictors)
    fits, notes = fit_of(regression)
    optimum, gaussian = fits.optima[0], _approximation(fits)
    coords = {dim: levels.tolist() for dim, levels in regression.coords.items()}
    coords[ROW_DIM] = regression.frame.coordinate.tolist()
    with uncompiled(), pm.Model(coords=coords, model=None) as model:
        variables = add_variables(unknowns, given, gaussian, coords)
        _likelihood(regression, optimum, variables)
    warn(*regression.notes, *notes)
    if optimum.exact and regression.noise_names[0] not in given:
        warn(of_pymc.EXACT_FIT_EXPORTED(noise=regression.noise_names[0]))
    return model


def _unknowns(regression: Regression) -> list[Unknown]:
    unknowns, first = [], 0
    for p in regression.parameters:
        dims = () if p.group is None else (regression.dims[p.name],)
        if len({*zip(p.lower, p.upper, strict=True)}) > 1:
            raise ValueError(
                f"The levels of {p.name!r} have different bounds, which to_pymc cannot export. "
                "Give them the same bounds, and put the difference into priors=."
            )
        bounds = float(p.lower[0]), float(p.upper[0])
        unknowns.append(Unknown(p.name, first + np.arange(p.start.size), dims, bounds))
        first += p.start.size
    for j, name in enumerate(regression.noise_names):
        unknowns.append(
            Unknown(name, np.array([first + j]), (), (-np.inf if j else 0.0, np.inf), not j)
        )
    return unknowns


def _approximation(fits: Fits) -> Gaussian:
    """The likelihood as a normal density, in units of the standard errors."""
    optimum, p, slopes = fits.optima[0], fits.given.n_parameters, fits.noise_slopes[0]
    least = _LEAST_NOISE * np.abs(fits.given.y).max() * bool(optimum.exact)
    noise = max(np.sqrt(optimum.variance), least) or 1.0
    errors = noise * np.sqrt(np.diag(optimum.unit_cov))
    # An undetermined parameter has no standard error. Its default prior spans its own size.
    vague = np.maximum(np.abs(optimum.theta) / WIDTH, np.maximum(errors, optimum.scale))
    errors = np.where(optimum.undetermined, vague, errors)
    _, values, right = np.linalg.svd(scaled := optimum.jacobian * errors / noise, False)
    cov = np.diag(
        np.r_[np.zeros(p), 1 / (2 * optimum.dof) + slopes[:1] ** 2, np.ones(slopes[1:].size)]
    )
    cov[:p, :p] = (right.T / (values**2 + WIDTH**-2)) @ right
    # At a bound the likelihood still slopes, and its own peak lies beyond.
    mean = cov[:, :p] @ (scaled.T @ optimum.residual / noise) * fits.given.family.quadratic
    sigma, power = np.split(fits.noise[0], [1])
    sigma = sigma * 0 + noise if optimum.exact else sigma
    return Gaussian(np.r_[optimum.theta, sigma, power], np.r_[errors, sigma, slopes[1:]], mean, cov)


def _likelihood(regression: Regression, optimum: Optima, variables: dict[str, Any]) -> None:
    """Add the data and the response to the model in context."""
    assert regression.curve.expression is not None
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
            codes = p.slot[regression.groups[p.group].codes]
            index = data(storable(f"{regression.dims[p.name]}_index", taken), codes)
            variable, estimate = variable[index], estimate[codes]
        arguments.append(variable)
        at.append(estimate)
    mean = mean_graph(regression.curve.expression, arguments, columns, [*at, *regression.columns])
    noise, family, relative = (
        [variables[k] for k in regression.noise_names],
        regression.family,
        None,
    )
    if regression.sigma is not None and regression.covariance is None:
        column, own = regression.sigma_column, "trials" if family.counts else "relative_sigma"
        values = np.rint(regression.sigma**-2).astype(int) if family.counts else regression.sigma
        relative = data(storable(own, set(variables)) if column is None else stored[column], values)
    response = stored[regression.response]
    if response in model.named_vars:  # also a predictor, or the column of sigma
        response = storable(response, taken)
    distribution, options = family.pymc_likelihood(mean, relative, noise)
    if regression.covariance is not None:
        root = options["sigma"] * np.linalg.cholesky(regression.covariance)
        distribution, options = pm.MvNormal, {"mu": mean * np.ones(len(regression.y)), "chol": root}
    observed = np.rint(regression.observed).astype(int) if family.counts else regression.observed
    distribution(response, **options, observed=observed.copy(), dims=ROW_DIM)
