"""What `sample` needs to know of a model, whatever its kind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayesboot._arrays import Array
from bayesboot._data.columns import Labels
from bayesboot._sampling.streams import Units


class Variable(NamedTuple):
    """A posterior variable, less its chain, draw and `by` dimensions."""

    name: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    @property
    def size(self) -> int:
        """The number of its scalars."""
        return int(np.prod(self.shape))


@dataclass
class Level:
    """One independent fit, with m scalars in all its variables, p parameters and k coordinates.

    The coordinates are the parameters and, for least squares, then the noise. The r *working
    rows* linearise the fit: JᵀJ is its curvature, and J times the residual, summed over a unit,
    is that unit's score. For least squares they are the rows of the data.
    """

    rows: Array | None  # of the data; None for all
    units: Units
    estimate: Array  # (m,)
    gradient: Array  # (m, k)
    jacobian: Array  # (r, p)
    residual: Array  # (r,)
    unit: Array  # (r,); -1 for a working row that takes no weight, such as a prior's
    scale: Array  # (p,), one over the lengths of the Jacobian's columns, times any one number
    step: Array  # (k,), small enough for differencing
    rank: int
    variance: float  # of the noise: 1 for a likelihood
    dof: float  # of that variance: infinite for a likelihood
    label: Any = None  # of `by`
    notes: dict[str, str] = field(default_factory=dict)  # warnings, by their kind


class Batch(NamedTuple):
    """Levels that have equally many rows, and what refits them.

    ``refit(weights, sets)`` is picklable. It takes row weights (sets, draws, rows) and positions
    in `levels`, and returns arrays that end in (sets, draws): ``values``, with the m scalars
    first and never NaN, and any number for ``sample_stats``, among them ``status``.
    """

    refit: Callable[[Array, Array], dict[str, Array]]
    levels: list[int]
    chunk_size: int  # refits in a task


@dataclass
class Prepared:
    """A model that is fitted, and ready for its refits."""

    variables: list[Variable]
    coords: dict[str, Any]
    levels: list[Level]
    batches: list[Batch]
    groups: dict[str, xr.Dataset]  # observed_data and constant_data
    settings: dict[str, Any]  # kind, engine, parameters (names), noise (a name), and any others
    threaded: bool  # whether refits release the interpreter and can share an object
    notes: list[str] = field(default_factory=list)  # warnings about the model as a whole
    averaging: bool = False  # a statistic that only the weights' ratios affect
    by: str | None = None  # the dimension of the levels
    failures: dict[Any, str] = field(default_factory=dict)  # levels that have no fit, and why


class Request(NamedTuple):
    """What `sample` was asked for, as far as a model has to know."""

    draws: int  # in all chains
    engine: str
    by: tuple[str, Labels] | None
    units: Callable[[Array | None, Any], Units]  # of some rows (None: all), and their label


class Target(Protocol):
    """A `Model`, a `Statistic` or a PyMC model."""

    @property
    def n_rows(self) -> int:
        """The number of observations."""

    @property
    def n_scalars(self) -> int:
        """The size of one draw of one level."""

    def labels(self, spec: Any, role: str) -> Labels:
        """The groups that `cluster`, `strata` or `by` names or gives."""

    def rows(self, which: Array) -> str:
        """Name some observations for a message."""

    def prepare(self, request: Request) -> Prepared:
        """Fit."""
