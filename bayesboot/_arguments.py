"""Checks of the arguments that several public functions share."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import quoted, suggestion

Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return a whole number that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_number(name: str, value: object) -> float:
    """Return one real number, which may be infinite but is not NaN."""
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} is NaN; give a number.")
    return float(array.item())


def check_prob(prob: object) -> float:
    """Return the level of an interval."""
    value = check_number("prob", prob)
    if not 0 < value < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {prob}.")
    return value


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"Unknown {name} {value!r}; the choices are {quoted(choices)}."
            + suggestion(value, choices)
        )
    return value


def resolve_seed(seed: Seed) -> int:
    """Reduce a seed to one integer that can be recorded and passed again."""
    if seed is None:
        seed = np.random.SeedSequence()
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(16), "little")
    if isinstance(seed, str) and seed.isdecimal():  # as a result's attrs hold it
        return int(seed)
    return check_count("random_seed", seed, 0)


def check_direction(c: Any, labels: Sequence[str]) -> Array:
    """Return a direction in parameter space, from a dict by label or a sequence."""
    if hasattr(c, "items"):
        given = dict(c.items())
        for name in given:
            check_choice("parameter", name, labels)
        values = [given.get(label, 0) for label in labels]
    elif np.shape(c) == (len(labels),):
        values = list(c)
    else:
        raise ValueError(f"c must be a dict by name, or one number for each of {quoted(labels)}.")
    direction = np.array([check_number("Each entry of c", value) for value in values])
    if not np.isfinite(direction).all() or not direction.any():
        raise ValueError(f"c must be finite and not all zero, not {c!r}.")
    return direction
