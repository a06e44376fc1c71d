"""Chwirut1 by each peer that is installed: ``python -m tests.benchmarks.peers``."""

import shutil
import subprocess
from importlib import resources
from importlib.util import find_spec

import numpy as np
from scipy.optimize import curve_fit

from tests.benchmarks import common
from tests.benchmarks.common import DRAWS, markdown, race
from tests.support import draws_of

CASE = common.chwirut1()
START = CASE.model.fit().estimate.to_numpy()
R_LOOP = """
d <- read.csv(commandArgs(TRUE)[1], comment.char = "#"); x <- d$x; y <- d$y; set.seed(1)
res <- function(b, r) r * (exp(-b[1] * x) / (b[2] + b[3] * x) - y)
jac <- function(b, r) { u <- b[2] + b[3] * x; f <- r * exp(-b[1] * x) / u
                        cbind(-x * f, -f / u, -x * f / u) }
fit <- function(b, r) minpack.lm::nls.lm(b, fn = res, jac = jac, r = r)$par
b <- fit(c(0.1, 0.01, 0.02), 1)
t <- system.time(found <- replicate(10000, fit(b, sqrt(rexp(length(x))))))
cat(t[["elapsed"]], sd(found[1, ]))
"""


def _weights(draws):
    return np.random.default_rng(1).standard_exponential((draws, CASE.y.size))


def by_curve_fit(draws):
    return [
        curve_fit(common.chwirut, CASE.x, CASE.y, START, w**-0.5)[0][0] for w in _weights(draws)
    ]


def by_lmfit(draws):
    import lmfit

    model = lmfit.Model(common.chwirut)
    start = model.make_params(**dict(zip(model.param_names, START, strict=True)))
    return [
        model.fit(CASE.y, start, x=CASE.x, weights=w**0.5).params["b1"].value
        for w in _weights(draws)
    ]


def optimistix():
    import jax
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)

    def residual(b, root):
        return root * (jax.numpy.exp(-b[0] * CASE.x) / (b[1] + b[2] * CASE.x) - CASE.y)

    solver = optx.LevenbergMarquardt(rtol=1e-4, atol=1e-5)
    solve = jax.jit(
        jax.vmap(lambda root: optx.least_squares(residual, solver, START, root, throw=False).value)
    )
    return lambda draws: np.asarray(solve(np.sqrt(_weights(draws))))[:, 0]


if __name__ == "__main__":
    common.begin()
    # Each with the draws that it is timed on; the time of a loop is scaled to 10,000.
    peers = {
        "bayesboot, numba": (lambda n: draws_of(CASE.sample(n, engine="numba"), "b1"), DRAWS),
        "bayesboot, numpy": (lambda n: draws_of(CASE.sample(n, engine="numpy"), "b1"), DRAWS),
        "SciPy `leastsq`, analytic Jacobian": (lambda n: CASE.loop(n)[:, 0], 2000),
        "SciPy `curve_fit`": (by_curve_fit, 2000),
    }
    if find_spec("lmfit"):
        peers["lmfit"] = (by_lmfit, 400)
    if find_spec("optimistix"):
        peers["Optimistix under `vmap`, compiled"] = (optimistix(), DRAWS)
    # One after the other, since JAX's threads keep spinning after a call.
    times = {name: race({0: lambda f=f, n=n: f(n)}, 3)[0] for name, (f, n) in peers.items()}
    found = {name: (times[name] * DRAWS / n, np.std(f(n))) for name, (f, n) in peers.items()}
    if shutil.which("Rscript"):
        path = str(resources.files("bayesboot._io") / "data" / "chwirut1.csv")
        done = subprocess.run(["Rscript", "-e", R_LOOP, path], capture_output=True, text=True)
        if done.returncode == 0:
            found["R `minpack.lm`, analytic Jacobian"] = tuple(map(float, done.stdout.split()))
    markdown(
        [
            {"Tool": k, "seconds": f"{t:.3g}", "sd of b1": f"{sd:.4f}"}
            for k, (t, sd) in found.items()
        ]
    )
