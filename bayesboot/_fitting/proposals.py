"""Random starting values, on the scales that the data suggest.

A parameter's role is unknown, so each value is drawn in one of the roles that parameters have:
a place on a predictor, a width, a rate, a pure number, a size of the response, or the logarithm
of one of those.
"""

import numpy as np

from bayesboot._arrays import Array
from bayesboot._engine.problem import Problem


@np.errstate(all="ignore")
def propose(problem: Problem, parameter: int, size: int, rng: np.random.Generator) -> Array:
    """Draw `size` values within the bounds of one parameter of a single data set."""

    def decades(low: float, high: float) -> Array:
        return 10 ** rng.uniform(low, high, size)

    columns = problem.columns[:, 0] if len(problem.columns) else problem.y
    which = rng.integers(len(columns), size=size)
    low, high = columns.min(1)[which], columns.max(1)[which]
    largest = np.maximum(-low, high)
    span = np.where(high > low, high - low, largest)
    seen = columns[which, rng.integers(problem.n_rows, size=size)]
    response = rng.choice(problem.y[0], size)
    sign = rng.choice([1.0, -1.0], size, p=[0.7, 0.3])
    either = rng.choice([1.0, -1.0], size)
    order = rng.choice([1, 1, 2, 3], size)
    mixed = np.abs(response) * largest ** rng.choice([0, 0, 1, -1], size)
    roles = [
        (2, rng.uniform(low, high)),
        (1, seen * decades(-0.3, 0.3)),
        (2, sign * span * decades(-2.3, 0.3)),
        (1, sign * largest * decades(-0.5, 2.5)),
        (2, sign / span * decades(-1, 2.3)),
        (1, sign / np.abs(seen) * decades(-0.5, 0.5)),
        (1, sign / largest**order * decades(-1.5, 2)),
        (0.5, np.pi / span * rng.uniform(0, problem.n_rows, size)),
        (3, sign * decades(-1.2, 1.2)),
        (
            1,
            either * np.log(np.abs(seen)) / rng.choice([1, np.log(10)], size)
            + rng.normal(size=size),
        ),
        (0.5, either * np.log(mixed) + rng.normal(0, 2, size)),
        (1.5, sign * (mixed * decades(-0.7, 0.7)) ** either),
        (0.5, sign * decades(-9, 9)),
    ]
    chances = np.array([chance for chance, _ in roles])
    role = rng.choice(len(roles), size, p=chances / chances.sum())
    values = np.array([value for _, value in roles])[role, np.arange(size)]
    values = np.where(np.isfinite(values), values, decades(-1, 1))
    return _into_bounds(values, problem.lower[parameter], problem.upper[parameter], rng)


def _into_bounds(values: Array, lower: float, upper: float, rng: np.random.Generator) -> Array:
    values = np.where(values <= lower, lower + np.abs(values), values)
    values = np.where(values >= upper, upper - np.abs(values), values)
    if np.isfinite(upper - lower):
        redraw = (values <= lower) | (values >= upper) | (rng.random(values.size) < 0.2)
        values = np.where(redraw, rng.uniform(lower, upper, values.size), values)
    return values
