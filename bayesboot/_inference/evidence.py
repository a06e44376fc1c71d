"""All that the interval methods draw on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesboot._arrays import Array
from bayesboot._inference.sandwich import Spread


def quantile(ordered: Array, level: Array | float) -> Array:
    """NumPy's default quantile of sorted draws (..., S), at levels that broadcast to (..., k)."""
    size = ordered.shape[-1]
    position = np.atleast_1d(np.asarray(level) * (size - 1))
    position = np.broadcast_to(position, ordered.shape[:-1] + position.shape[-1:])
    below = np.minimum(position.astype(np.intp), size - 1)
    low = np.take_along_axis(ordered, below, -1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, size - 1), -1)
    return low + (position - below) * (high - low)


@dataclass(frozen=True)
class Evidence:
    """About some quantities. Every array broadcasts against `estimate`; draws add a last axis."""

    draws: Array
    estimate: Array
    lower: Array  # bounds
    upper: Array
    tau: Array
    dof: Array  # classical
    unit_dof: Array  # the same, but at most the units less the strata
    spread: Spread
    of_noise: Array | int = 0  # ±1 for a rising or falling function of sigma alone
    tangent: Array | None = None  # of a function of the parameters: draws of its linear part
    linearized: bool = True  # if not, `spread` gives degrees of freedom but no scale

    @cached_property
    def ordered(self) -> Array:
        """The draws, sorted."""
        return np.sort(self.draws, axis=-1)

    def clip(self, values: Array) -> Array:
        """Bring values (..., k) within the bounds."""
        return np.clip(values, self.lower[..., None], self.upper[..., None])
