"""The slow jobs of docs/benchmarks.md: ``python -m tests.benchmarks.waits [PART ...]``.

The baseline is a loop over `curve_fit`, started at the estimate. It is linear in the draws, so it
is timed on a part of them and scaled.
"""

import math
import sys
import warnings
from contextlib import suppress

import numpy as np
from scipy import integrate, optimize, special

import bayesboot as bb
from tests.benchmarks import common
from tests.benchmarks.common import markdown, race, refits, seconds

DRAWS = 4000


def noisy(mean, sd):
    return mean + np.random.default_rng(0).normal(0, sd, np.shape(mean))


def loop(function, x, y, start, draws):
    for w in np.random.default_rng(1).standard_exponential((draws, y.size)):
        with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            optimize.curve_fit(function, x, y, start, sigma=w**-0.5)


def row(name, model, baseline, looped, draws=DRAWS, rounds=3, **options):
    t = race(
        {
            "loop": baseline,
            "refits": lambda: refits(model, draws, **options),
            "default": lambda: refits(model, draws, None, **options),
        },
        rounds,
    )
    theirs = t["loop"] * draws / looped
    return {
        "Case": name,
        "Loop, s": f"{theirs:.1f}",
        "Refits, s": f"{t['refits']:.3f}",
        "Times": f"{theirs / t['refits']:.1f}",
        "Default call, s": f"{t['default']:.3f}",
    }


def bent(x, x0, y0, k1, k2):
    return np.piecewise(x, [x < x0], [lambda z: y0 + k1 * (z - x0), lambda z: y0 + k2 * (z - x0)])


def voigt(x, area, centre, sigma, gamma):
    return area * special.voigt_profile(x - centre, sigma, gamma)


def lagged(x, a, k, lag):
    return 0.0 if x < lag else a * (1 - math.exp(-k * (x - lag)))


def eliminated(x, a, v, k):
    return optimize.brentq(lambda c: a - c + k * math.log(a / c) - v * x, 1e-12, 2 * a)


def bessel(x, a, k):
    return a * special.j0(k * x)


def convolved(x, a, tau):
    return np.convolve(np.exp(-(((x - 1.5) / 0.3) ** 2)), a * np.exp(-x / tau))[: len(x)]


def functions():
    """Functions as people write them, on one core."""
    cases = {
        "`np.piecewise`, traced": (bent, np.linspace(0, 9, 30), [4.4, 10, 1.3, 3], 0.5),
        "Voigt peak, traced": (voigt, np.linspace(-5, 5, 100), [10, 0.2, 0.7, 0.5], 0.05),
        "Scalars with `if`, traced": (lagged, np.linspace(0, 10, 20), [5, 0.5, 1.3], 0.1),
        "Bessel function, one call a batch": (bessel, np.linspace(0, 9, 30), [2, 1.1], 0.05),
        "`np.convolve`, one call a draw": (convolved, np.arange(80) / 8, [200, 1.8], 1),
        "`brentq`, one call a row": (eliminated, np.linspace(0, 12, 12), [20, 2, 5], 0.2),
    }
    rows = []
    for name, (function, x, truth, sd) in cases.items():
        whole = np.vectorize(function) if function in (lagged, eliminated) else function
        y = noisy(whole(x, *truth), sd)
        model = bb.Model(function, {"x": x, "y": y}, start=truth)
        case = whole, x, y, model.fit().estimate.to_numpy()
        rows.append(row(name, model, lambda case=case: loop(*case, 200), 200, cores=1))
    markdown(rows)


def michaelis_menten(t, v, k):
    return integrate.odeint(lambda c, _: -v * c / (k + c), 20, t, rtol=1e-8)[:, 0]


def epidemic(t, beta, gamma):
    def rates(y, _):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    return integrate.odeint(rates, [762, 1], t, rtol=1e-8)[:, 1]


def odes():
    """`bb.ODE` against `odeint`, and the largest distance between their estimates."""
    elimination = bb.ODE({"C": "-V*C/(K + C)"}, {"C": 20})
    sir = bb.ODE({"S": "-beta*S*C/763", "C": "beta*S*C/763 - gamma*C"}, {"S": 762, "C": 1})
    cases = {
        "Michaelis-Menten elimination": (michaelis_menten, elimination, {"V": 2, "K": 5}, 0.3),
        "SIR epidemic": (epidemic, sir, {"beta": 1.7, "gamma": 0.45}, 10),
    }
    rows, t = [], np.arange(15.0)
    for name, (function, ode, truth, sd) in cases.items():
        y = noisy(function(t, *truth.values()), sd)
        model = bb.Model("y ~ C", {"t": t, "y": y}, ode=ode, start=truth)
        theirs = optimize.curve_fit(function, t, y, list(truth.values()), epsfcn=1e-10)[0]
        fit, case = model.fit(), (function, t, y, theirs)
        rows.append(row(name, model, lambda case=case: loop(*case, 100), 100))
        rows[-1]["Apart, standard errors"] = (
            f"{((fit.estimate - theirs) / fit.std_error).abs().max():.0e}"
        )
    markdown(rows)


def screen_of(wells):
    rng, x = np.random.default_rng(0), np.linspace(-9, -4.5, 10)
    top = np.where(np.arange(wells) % 5 < 2, rng.uniform(0, 8, wells), rng.uniform(60, 100, wells))
    truth = np.column_stack(
        [0 * top, top, rng.uniform(-7.5, -6, wells), rng.uniform(0.3, 0.6, wells)]
    )
    y = np.array([common.logistic(x, *t) for t in truth]) + rng.normal(0, 4, (wells, 10))
    data = {"x": np.tile(x, wells), "y": y.ravel(), "well": np.repeat(np.arange(wells), 10)}
    start = {"A": 0, "B": 80, "xmid": -7, "scal": 0.5}
    return bb.Model(common.LOGISTIC, data, start=start), x, y


def screen():
    """500 ten-point curves, two in five barely responding, with 1,000 draws each."""
    model, x, y = screen_of(500)
    fits = refits(model, 4, by="well")["least_squares"]
    starts = np.column_stack([fits[name] for name in common.LOGISTIC_START])

    def theirs():
        for d in np.flatnonzero(np.isfinite(starts).all(1)):
            loop(common.logistic, x, y[d], starts[d], 4)

    markdown([row("Screen", model, theirs, 4, 1000, rounds=1, by="well")])


def counts():
    """Counts, against a loop over `scipy.optimize.minimize` with the gradient."""
    rng, x = np.random.default_rng(0), np.repeat(np.linspace(-2, 2, 6), 2)
    design, rows = np.vstack([x**0, x]), []
    cases = {
        "binomial": ("expit", special.expit, lambda z: np.logaddexp(0, z), 20),
        "poisson": ("exp", np.exp, np.exp, 1),
    }
    for family, (link, mean, cumulant, n) in cases.items():
        y = rng.binomial(n, mean(x)) if n > 1 else rng.poisson(mean(3 + x / 2))
        trials = n if n > 1 else None
        model = bb.Model(f"y ~ {link}(a + b*x)", {"x": x, "y": y}, family=family, trials=trials)

        def loss(theta, w, y=y, n=n, mean=mean, cumulant=cumulant):
            z = theta @ design
            return w @ (n * cumulant(z) - y * z), design @ (w * (n * mean(z) - y))

        def theirs(loss=loss, model=model):
            start = model.fit().estimate.to_numpy()
            for w in rng.standard_exponential((200, x.size)):
                optimize.minimize(loss, start, (w,), jac=True)

        rows.append(row(family.capitalize(), model, theirs, 200))
    markdown(rows)


def groups():
    """`Vm[g]` with eight rows a level, and 1,000 draws."""
    rng, rows = np.random.default_rng(0), []
    for levels in (20, 20, 200, 2000):
        c = np.tile([0.02, 0.06, 0.11, 0.22, 0.56, 1.1, 2, 4], levels)
        g = np.repeat(np.arange(levels), 8)
        data = {"c": c, "g": g, "y": noisy(rng.uniform(150, 250, levels)[g] * c / (0.1 + c), 5)}
        model = bb.Model("y ~ Vm[g]*c/(K + c)", data, start={"Vm": 200, "K": 0.1})
        jobs = {
            "Fit, s": model.fit,
            "Refits, s": lambda model=model: refits(model, 1000),
            "Default call and `interval`, s": lambda m=model: bb.interval(refits(m, 1000, None)),
        }
        rows.append({"Levels": f"{levels:,}"} | {k: f"{seconds(f):.3f}" for k, f in jobs.items()})
    markdown(rows[1:])  # the first run imports


PARTS = {part.__name__: part for part in (functions, odes, screen, counts, groups)}

if __name__ == "__main__":
    common.begin()
    for name in sys.argv[1:] or PARTS:
        print(PARTS[name].__doc__, end="\n\n")
        PARTS[name]()
