"""`sample`, the entry point for every kind of model."""

import sys
from typing import Any

from bayesboot._arguments import Seed
from bayesboot._execution.runner import Runner
from bayesboot._model import Model, regression_of
from bayesboot._results.container import Result
from bayesboot._sampling.least_squares import LeastSquaresTarget
from bayesboot._sampling.run import bootstrap
from bayesboot._sampling.statistic import Statistic, StatisticTarget
from bayesboot._sampling.target import Target


def sample(
    model: Any = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    weights: Any = "dirichlet",
    cluster: Any = None,
    strata: Any = None,
    by: Any = None,
    random_seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    engine: str = "auto",
    progressbar: bool = True,
    prior: bool = True,
) -> Result:
    """Refit a model under random weights, and return the refits as posterior draws.

    Parameters
    ----------
    model : Model, Statistic or pymc.Model, optional
        By default, the PyMC model of the enclosing ``with`` block.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        Draws are independent; they are dealt out to chains because ArviZ expects several.
    weights : str, scheme or array, default "dirichlet"
        ``"dirichlet"``, ``"multinomial"``, ``"exponential"``, a scheme of `bayesboot.weights` or
        your own, or an array of shape ``(chains, draws, n)``, which sets both counts. With
        `cluster`, n counts the clusters, in sorted order.
    cluster : str or array, optional
        A column, or a label for each row. Rows with one label share a weight.
    strata : str or array, optional
        Likewise. Weights are drawn within each stratum, which keeps its total.
    by : str or array, optional
        Likewise. Each level gets a fit and weights of its own, and the result a dimension. A
        level that cannot be fitted is left out, with a warning. Not for PyMC models.
    random_seed : int or numpy.random.Generator, optional
        The seed in use is recorded in ``attrs["random_seed"]``, also if none is given.
    cores : int, optional
        Threads; by default those available, up to 8. The draws do not depend on it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the refits in place of the threads, with the same draws.
    engine : {"auto", "numpy", "numba"}, default "auto"
        How a `Model` is evaluated. ``"auto"`` compiles if the job is large enough to repay it.
    progressbar : bool, default True
        Show progress on standard error, once a run has taken a second.
    prior : bool, default True
        For a PyMC model: keep the prior as a penalty, or leave it out.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The installed ArviZ's own container. After Ctrl-C it holds the draws finished so far.

    Raises
    ------
    FitError
        If the model has no trustworthy optimum.
    MemoryError
        If the result would not fit in memory.

    Warns
    -----
    BootstrapWarning
        For whatever needs a second look: see docs/troubleshooting.md.

    See Also
    --------
    interval : Intervals that keep their level on few rows.

    Examples
    --------
    >>> import bayesboot as bb
    >>> model = bb.Model("y ~ exp(-b1*x) / (b2 + b3*x)", bb.load_example("chwirut1"))
    >>> idata = bb.sample(model, random_seed=1)
    >>> idata["posterior"]["b1"].shape
    (4, 1000)
    """
    runner = Runner(cores, executor, progressbar)
    return bootstrap(
        _target(model, prior),
        runner,
        draws=draws,
        chains=chains,
        weights=weights,
        cluster=cluster,
        strata=strata,
        by=by,
        random_seed=random_seed,
        engine=engine,
        scale_free=isinstance(model, Model),
    )


def _target(model: Any, prior: bool) -> Target:
    if not isinstance(prior, bool):
        raise TypeError(f"prior must be True or False, not {prior!r}.")
    if isinstance(model, Model):
        return LeastSquaresTarget(regression_of(model))
    if isinstance(model, Statistic):
        return StatisticTarget(model)
    pymc = sys.modules.get("pymc")  # whoever has a PyMC model has imported it
    if pymc is not None and model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if pymc is None or not isinstance(model, pymc.Model):
        given = "No model was given" if model is None else f"Got {type(model).__name__}"
        raise TypeError(
            f"{given}: sample needs a bayesboot.Model, a Statistic or a pymc.Model, or must be "
            "called inside 'with pm.Model():'."
        )
    from bayesboot._pymc.target import PyMCTarget

    return PyMCTarget(model, prior=prior)
