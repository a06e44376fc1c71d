"""The figures of docs/coverage.md on questions: ``python -m tests.benchmarks.questions``."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import bayesboot as bb
from tests.benchmarks.common import begin, markdown
from tests.support import messages

HILL = "y ~ log_logistic(x, bottom, top, ec50, slope)"
DOSES = np.r_[0, np.geomspace(0.03, 30, 7)]
TIMES = np.array([0.25, 0.5, 1, 2, 4, 6, 9, 12])


def hill(x, bottom, top, ec50, slope):
    with np.errstate(divide="ignore"):
        return bottom + (top - bottom) / (1 + (ec50 / x) ** slope)


def reaches_optimum(number):
    """Whether a fit without a start is as good as one from the truth. EC50s pass the doses."""
    rng, x = np.random.default_rng([2027, number]), np.repeat(DOSES, 1 + number % 3)
    slope = rng.choice([-1, 1]) * np.exp(rng.uniform(-0.7, 1.3))
    truth = [rng.uniform(-5, 20), rng.uniform(60, 120), 10 ** rng.uniform(-1.7, 1.7), slope]
    data = {"x": x, "y": hill(x, *truth) + rng.normal(0, rng.uniform(1, 8), x.size)}

    def rss(start):
        try:
            with messages():
                return bb.Model(HILL, data, start=start).fit().rss
        except bb.FitError:
            return np.inf

    return rss(None) <= rss(truth) * (1 + 1e-4)


def covers(number):
    """On one assay of 16 or 24 rows, and on one study of 8 subjects."""
    rng, x = np.random.default_rng([2028, number]), np.repeat(DOSES, 2 + number % 2)
    truth = [5, 100, 1, (1.2, -1.5, 0.9)[number % 3]]
    model = bb.Model(HILL, {"x": x, "y": hill(x, *truth) + rng.normal(0, 4, x.size)})
    run = {"draws": 250, "random_seed": rng, "cores": 1, "progressbar": False}
    grid, rates = np.geomspace(0.03, 30, 25), rng.normal(0.3, 0.06, 8)
    y = 10 * np.exp(-np.outer(rates, TIMES)) + rng.normal(0, 0.3, (8, 8))
    subjects = {"t": np.tile(TIMES, 8), "y": y.ravel(), "g": np.arange(64) // 8}
    with messages():
        result = bb.sample(model, **run)
        doses = bb.interval(model.effective_dose(result, [10, 50]), var_names="ED")
        reading = hill(1.5, *truth) + rng.normal(0, 4)
        unknown = bb.interval(model.invert(result, reading, random_seed=rng), var_names="x")
        band = bb.interval(model.predict(result, {"x": grid}), var_names="y", simultaneous=True)
        each = bb.sample(bb.Model("y ~ exp_decay(t, a, k)", subjects), by="g", **run)
        mean = bb.interval(bb.population(each), var_names="k")

    def holds(table, value):
        return ((table.lower <= value) & (value <= table.upper)).all()

    return {
        "ED10": holds(doses[:1], 9 ** (-1 / abs(truth[3]))),
        "ED50": holds(doses[1:], 1),
        "unknown": holds(unknown, 1.5),
        "population mean": holds(mean, 0.3),
        "simultaneous band": holds(band, hill(grid, *truth)),
        "negative ED limits": (doses.lower < 0).any(),
    }


if __name__ == "__main__":
    begin()
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    with ProcessPoolExecutor() as pool:
        print(f"Self-starts: {sum(pool.map(reaches_optimum, range(count), chunksize=20))}/{count}")
        found = list(pool.map(covers, range(count), chunksize=20))
    markdown([{name: f"{np.mean([row[name] for row in found]):.3f}" for name in found[0]}])
