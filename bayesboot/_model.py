"""`Model`, the public face of a regression."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from bayesboot._arguments import Seed
from bayesboot._diagnostics.warning import printable, warn
from bayesboot._formula.ode import ODE
from bayesboot._postprocess.inverse import effective_dose, invert
from bayesboot._postprocess.predict import predict
from bayesboot._regression.classical import lack_of_fit, profile
from bayesboot._regression.fit import Fit, check_model, fit_of, summarize
from bayesboot._regression.noise import read_noise
from bayesboot._regression.regression import build_regression
from bayesboot._results.container import Result


class Model:
    """A nonlinear regression: an immutable, picklable description with its own copy of the data.

    Parameters
    ----------
    spec : str or callable
        A formula, ``"y ~ a*exp(-k*x)"``, or a function as for `scipy.optimize.curve_fit`,
        ``f(x, a, k)`` or ``f(x, *p)``. Names of columns are predictors, and other names are
        parameters. ``Vm[state]`` in a formula is a parameter for each level of ``state``.
    data : DataFrame, dict of arrays or xarray.Dataset
        A pandas or Polars DataFrame will do.
    start : dict or list, optional
        Starting values by parameter name, or in the order of the parameters. Those that are
        missing are searched for. A dict by level serves a parameter with levels, or ``by``.
    response : str, default "y"
        The observed column, if `spec` is a function. It may be complex.
    bounds : dict, optional
        ``(low, high)`` by parameter name, with None for open; or a dict of them by level.
    fixed : dict, optional
        Values at which to hold parameters; ``{"k": {"control": 0}}`` holds one level.
    sigma : str or array, optional
        Relative standard deviations of the rows, or their n × n covariance, as in `curve_fit`.
    missing : {"raise", "drop"}, default "raise"
        What to do about rows with a missing value in a column that the model uses.
    family : str, default "normal"
        The noise: ``"normal"``; ``"proportional"`` to the mean, or a ``"power"`` of it;
        ``"huber"`` or ``"bisquare"``, which resist outliers; ``"poisson"`` or ``"binomial"``
        counts. The right side of the formula is always the mean, with no link: for
        ``"binomial"`` a probability, with the successes on the left.
    trials : str, array or int, optional
        For ``"binomial"``, each row's number of trials.
    absolute_sigma : bool, default False
        Whether `sigma` is the noise itself, so that intervals rest on it and not on the residuals.
    ode : ODE, optional
        Differential equations, whose states the right side of the formula may use.

    Raises
    ------
    ValueError, TypeError
        For bad input, naming the cause.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("rate ~ Vm[state]*conc/(K + conc)", bb.load_example("puromycin"))
    >>> model.fit().estimate.round(3).to_dict()
    {'Vm[treated]': 208.63, 'Vm[untreated]': 166.604, 'K': 0.058}
    """

    __slots__ = ("_regression",)

    def __init__(
        self,
        spec: str | Callable[..., Any],
        data: Any,
        *,
        start: Mapping[str, Any] | Sequence[float | None] | None = None,
        response: str = "y",
        bounds: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        sigma: Any = None,
        missing: str = "raise",
        family: str = "normal",
        trials: Any = None,
        absolute_sigma: bool = False,
        ode: ODE | None = None,
    ) -> None:
        noise = read_noise(family, trials, sigma, absolute_sigma, data)
        self._regression = build_regression(
            spec, data, start, response, bounds, fixed, noise, missing, ode
        )

    def __repr__(self) -> str:
        regression = self._regression
        parameters = [
            p.name + f"[{p.group}: {p.start.size} levels]" * (p.group is not None)
            for p in regression.parameters
        ]
        dropped = regression.frame.dropped
        lines = {
            "parameters": ", ".join(parameters),
            "family": "" if regression.family.quadratic else regression.family.name,
            "fixed": ", ".join(f"{name}={value:g}" for name, value in regression.fixed.items()),
            "predictors": ", ".join(regression.predictors),
            "rows": f"{regression.y.size}" + f" ({dropped} dropped as missing)" * (dropped > 0),
            "derivatives": "" if regression.curve.batched else "differences (not traceable)",
        }
        body = [f"  {name}: {printable(text)}" for name, text in lines.items() if text]
        return "\n".join([f"Model: {printable(' '.join(regression.text.split()))}", *body])

    def fit(self) -> Fit:
        """Fit: by least squares, or by the loss of another `family`.

        Returns
        -------
        Fit
            Estimates with classical standard errors.

        Raises
        ------
        FitError
            If there is no trustworthy optimum.

        Warns
        -----
        BootstrapWarning
            If another start was used, or the optimum needs a second look.
        """
        fits, notes = fit_of(self._regression)
        warn(*check_model(self._regression), *notes)
        return summarize(self._regression, fits)

    def predict(
        self,
        idata: Result,
        data: Any = None,
        *,
        kind: str = "mean",
        random_seed: Seed = None,
        log_likelihood: bool = False,
    ) -> Result:
        """Draw the curve, or new observations, at the fitted rows or at new ones.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The result of `sample` for this model, or of sampling `to_pymc`.
        data : DataFrame, dict of arrays or xarray.Dataset, optional
            New values of the predictors, with the columns of any groups and of `by`; for
            ``kind="response"`` also the column that `sigma` or `trials` names. By default,
            the fitted rows.
        kind : {"mean", "response"}, default "mean"
            ``"mean"`` is the curve at each draw: raw, unless `idata` is calibrated.
            ``"response"`` draws a reading of the family about each calibrated curve, which is what
            ArviZ's predictive checks expect. For a binomial it is a count, and the mean a
            probability.
        random_seed : int or numpy.random.Generator, optional
            For the noise.
        log_likelihood : bool, default False
            Also add the log likelihood of each fitted row, for `arviz.loo` and
            `arviz.compare`. It misleads, and says so, if the noise is unequal or clustered.

        Returns
        -------
        InferenceData or DataTree
            A copy of `idata` with ``posterior_predictive`` or, for new `data`, with
            ``predictions`` and ``predictions_constant_data``. `interval` gives bands from it.
        """
        return predict(self._regression, idata, data, kind, random_seed, log_likelihood)

    def effective_dose(
        self,
        idata: Result,
        percent: Any = 50,
        *,
        x: str | None = None,
        at: Mapping[str, Any] | None = None,
        name: str = "ED",
    ) -> Result:
        """Find the dose that gives a share of the whole effect, such as the ED50.

        The effect runs from the response at dose 0 to the far plateau, as in drc's ``ED``. A
        hormetic curve first moves the other way, so its root lies on the main limb. A predictor
        with negative values is taken for a logarithm of the dose, whose zero is at -∞.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The result of `sample` for this model, or of sampling `to_pymc`.
        percent : float or sequence of float, default 50
            Between 0 and 100. A sequence adds the dimension ``percent``.
        x : str, optional
            The dose, if several predictors vary.
        at : dict, optional
            The values of the other predictors.
        name : str, default "ED"
            Of the new variable.

        Returns
        -------
        InferenceData or DataTree
            A copy of `idata` with the variable, for each group and each level of `by`.

        Examples
        --------
        >>> import bayesboot as bb
        >>> model = bb.Model("rate ~ Vm*conc/(K + conc)", bb.load_example("puromycin"))
        >>> doses = model.effective_dose(bb.sample(model, calibrate=True, random_seed=1), [50, 90])
        >>> bb.interval(doses, var_names="ED")["estimate"].round(2).to_dict()
        {'ED[50]': 0.06, 'ED[90]': 0.54}
        """
        return effective_dose(self._regression, idata, percent, x, at, name)

    def invert(
        self,
        idata: Result,
        y: Any,
        *,
        random_seed: Seed = None,
        kind: str = "response",
        sigma: float | None = None,
        trials: int | None = None,
        x: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Result:
        """Read unknowns off the curve: find the x that gives a response.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The result of `sample` for this model, or of sampling `to_pymc`.
        y : float, sequence, dict or DataFrame
            A reading, or the replicates of one unknown. For several unknowns, a dict of those or
            a table with a row for each, which adds the dimension ``unknown``. For a binomial
            model, proportions.
        random_seed : int or numpy.random.Generator, optional
            For the readings' noise.
        kind : {"response", "mean"}, default "response"
            Whether `y` is a new reading, whose own noise counts, or a value of the curve.
        sigma, trials : float, optional
            Those of each reading, if the model's rows differ in them.
        x, at
            As for `effective_dose`.

        Returns
        -------
        InferenceData or DataTree
            A copy of `idata` with a variable under the predictor's name. A draw whose curve never
            reaches `y` is infinite, or 0 on the side of a dose of 0.

        Warns
        -----
        BootstrapWarning
            If a reading lies near or beyond a plateau, so that a limit is open; and if the curve
            has the value twice, of which the larger x is taken.
        """
        precision = {"sigma": sigma, "trials": trials}
        return invert(self._regression, idata, y, kind, precision, random_seed, x, at)

    def profile(self, prob: float = 0.95) -> pd.DataFrame:
        """Compute profile t intervals, as R's ``confint`` does.

        They follow the curve's nonlinearity, but assume independent rows with the family's noise.

        Parameters
        ----------
        prob : float, default 0.95
            The level.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper`` by parameter. An open side is infinite, or at
            its bound.
        """
        return profile(self._regression, prob)

    def lack_of_fit(self) -> pd.Series:
        """Test the curve against the scatter of the replicates.

        Returns
        -------
        pandas.Series
            ``F``, its degrees of freedom ``extra_dof`` and ``dof``, and the ``p_value``. Counts
            without replicates, and known noise, get Pearson's χ² test, with an infinite ``dof``.

        Raises
        ------
        ValueError
            If there are no replicates to go by.
        """
        return lack_of_fit(self._regression)

    def to_pymc(self, priors: Mapping[str, Any] | None = None) -> Any:
        """Build the same model in PyMC, with the family's likelihood; Student's t if robust.

        The default priors are proper, wide, and scaled from the least-squares fit, so they depend
        on the data: a normal around each estimate with 100 standard errors, and for the noise a
        half normal with 10 residual standard deviations. NUTS moves in coordinates that are
        whitened around the fit, and needs no settings. See docs/pymc.md.

        Parameters
        ----------
        priors : dict, optional
            Priors by name, the noise's (``"sigma"``) included, in place of the defaults. Each is
            a distribution, ``pm.Normal.dist(0, 1)``, or a function that makes the variable,
            ``lambda name: pm.Normal(name, 0, 1)``. Bounds truncate it.

        Returns
        -------
        pymc.Model
            With the same variable names, dims, bounds, fixed values and `sigma`.

        Raises
        ------
        TypeError
            If the model has an `ODE`, or is a function that could not be traced.
        FitError
            If there is no least-squares fit to scale from.
        """
        from bayesboot._pymc.export import to_pymc

        return to_pymc(self._regression, priors)
