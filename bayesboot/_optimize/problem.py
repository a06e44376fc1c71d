"""A regression in arrays, and its weighted objective for the solver."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from bayesboot._arrays import DENSE, EPS, MOST_DENSE, Array, Arrow, Dense, divide, summing_matrix
from bayesboot._curves.curve import Curve
from bayesboot._families.family import Family
from bayesboot._kernels import numpy_sums
from bayesboot._kernels.numpy_sums import Pool
from bayesboot._parallel import released


class Cells(NamedTuple):
    """C cells of equally many rows. A cell is the rows that use the same parameters.

    That is all rows, unless parameters differ by group. The kernels take each cell of each data
    set as a data set of its own.
    """

    rows: Array | slice  # (C, rows)
    parameters: Array | slice  # (q, C)
    features: Array  # (k, D × C, rows): the curve's, and then the constants of the loss
    y: Array  # (D × C, rows)

    def cut(self, array: Array) -> Array:
        """From (..., D, n) to (..., D × C, rows)."""
        found = array[..., self.rows]
        count = int(np.prod(found.shape[array.ndim - 2 : -1]))
        return np.ascontiguousarray(found.reshape(*array.shape[:-2], count, found.shape[-1]))

    def points(self, theta: Array) -> Array:
        """From parameters (p, B) to the curve's arguments (q, C × B)."""
        found = theta[self.parameters]
        return found.reshape(len(found), -1)

    def members(self, sets: Array) -> Array:
        """From the data set of each member (B,) to its place for each cell (C × B,)."""
        if isinstance(self.rows, slice):
            return sets
        return (sets * len(self.rows) + np.arange(len(self.rows))[:, None]).ravel()


@dataclass(frozen=True, eq=False)
class Problem:
    """D data sets of n rows, a curve of q arguments, and p parameters that feed them."""

    curve: Curve
    family: Family
    columns: Array  # (k, D, n)
    y: Array  # (D, n)
    precision: Array | None  # (D, n), one over the relative variance of each row
    lower: Array  # (p,)
    upper: Array  # (p,)
    argument: Array  # (p,), the argument of the curve that each parameter feeds
    index: Array | None = None  # (q, n), the parameter behind each argument, where that varies
    constants: Array | None = None  # (constants, D, n), of the family's loss
    known_noise: bool = False  # `precision` and the family give the variance itself
    whitener: Array | None = None  # (D, n, n), which has made `y` uncorrelated, as it does the mean

    @property
    def n_sets(self) -> int:
        """The number of data sets."""
        return self.y.shape[0]

    @property
    def n_rows(self) -> int:
        """The number of rows in each data set."""
        return self.y.shape[1]

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self.lower.size

    @cached_property
    def kinked(self) -> tuple[int, ...]:
        """The parameters in which the curve may not be smooth."""
        return tuple(j for j, a in enumerate(self.argument) if a in self.curve.kinked)

    @cached_property
    def root_precision(self) -> Array:
        """What puts residuals on one scale."""
        return np.ones((self.n_sets, 1)) if self.precision is None else np.sqrt(self.precision)

    @cached_property
    def size(self) -> Array:
        """The norm of each response."""
        return np.linalg.norm(self.y * self.root_precision, axis=-1)

    @cached_property
    def floor(self) -> Array:
        """The sum of squares that rounding the responses can produce."""
        return (4 * EPS * self.size) ** 2

    @cached_property
    def cells(self) -> list[Cells]:
        """The rows, grouped by the parameters that they use."""
        features = np.ascontiguousarray(self.curve.features(self.columns))
        if self.constants is not None:
            features = np.concatenate([features, self.constants])
        if self.index is None:
            return [Cells(slice(None), slice(None), features, np.ascontiguousarray(self.y))]
        order, sizes = np.argsort(self.cell_of_row, kind="stable"), np.bincount(self.cell_of_row)
        found = []
        for size in np.unique(sizes):
            rows = order[(sizes.cumsum()[sizes == size] - size)[:, None] + np.arange(size)]
            cells = Cells(rows, self.index[:, rows[:, 0]], features, self.y)
            found.append(cells._replace(features=cells.cut(features), y=cells.cut(self.y)))
        return found

    @cached_property
    def cell_parameters(self) -> Array:
        """The parameter (q, cells) behind each argument of each cell."""
        if self.index is None:
            return np.arange(self.n_parameters)[:, None]
        return self.index[:, np.unique(self.cell_of_row, return_index=True)[1]]

    @cached_property
    def layout(self) -> Dense:
        """How the solver holds a curvature: as an arrow if there are many levels."""
        if self.index is None or self.whitener is not None or self.n_parameters <= MOST_DENSE:
            return DENSE
        _, first, counts = np.unique(self.argument, return_index=True, return_counts=True)
        codes = self.index - first[:, None]
        alike = (counts == counts.max()) & (codes == codes[counts.argmax()]).all(1)
        own = first[alike, None] + np.arange(counts.max())
        return Arrow(own, np.setdiff1d(np.arange(self.n_parameters), own))

    @cached_property
    def summing(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """For each of the `cells`, what sums their gradients, and their curvatures."""
        p, found = self.n_parameters, []
        for cells in self.cells:
            used = np.asarray(cells.parameters)
            entries = self.layout.position(p, used[:, None], used).ravel()
            size = int(np.prod(self.layout.shape(p)))
            found.append((summing_matrix(used.ravel(), p), summing_matrix(entries, size)))
        return found

    def gram(self, jacobian: Array) -> Array:
        """JᵀJ (..., D), as the `layout` holds it, from Jacobians (D, n, p)."""
        if self.layout == DENSE:
            return (jacobian.mT @ jacobian).transpose(1, 2, 0).copy()
        total = 0.0
        for cells, (_, summing) in zip(self.cells, self.summing, strict=True):
            slopes = jacobian[:, cells.rows, np.asarray(cells.parameters)[..., None]]
            products = np.einsum("djcr,dkcr->jkcd", slopes, slopes)
            total = total + summing @ products.reshape(-1, len(jacobian))
        return np.asarray(total)

    @cached_property
    def cell_of_row(self) -> Array:
        """The number of each row's cell."""
        if self.index is None:
            return np.zeros(self.n_rows, np.intp)
        codes = np.zeros(self.n_rows, np.intp)
        for used in self.index:
            codes = np.unique(codes * self.n_parameters + used, return_inverse=True)[1]
        return codes

    def sets(self, which: Array | list[int]) -> Problem:
        """Some of the data sets."""
        return replace(
            self,
            columns=self.columns[:, which],
            y=self.y[which],
            precision=None if self.precision is None else self.precision[which],
            constants=None if self.constants is None else self.constants[:, which],
            whitener=None if self.whitener is None else self.whitener[which],
        )

    def rows(self, which: Array) -> Problem:
        """Some rows of every data set, without any whitening."""
        return replace(
            self,
            columns=self.columns[..., which],
            y=self.y[:, which],
            precision=None if self.precision is None else self.precision[:, which],
            index=None if self.index is None else self.index[:, which],
            constants=None if self.constants is None else self.constants[..., which],
            whitener=None,
        )

    def _curve_inputs(self, cells: Cells, theta: Array, owner: Array | None) -> tuple[Array, Array]:
        count = len(cells.features) - (0 if self.constants is None else len(self.constants))
        features = cells.features[:count]
        if len(cells.y) > 1 and (owner is not None or self.index is not None):
            sets = np.arange(len(theta)) % self.n_sets if owner is None else owner % self.n_sets
            features = features[:, cells.members(sets)]
        return cells.points(theta.T)[..., None], features

    def _by_row(self, cells: Cells, values: Array | float, size: int) -> Array | float:
        """From what the curve gives for `size` points to (size, C, rows)."""
        if isinstance(cells.rows, slice):
            return values
        count, height = cells.rows.shape
        return (
            np.broadcast_to(values, (count * size, height))
            .reshape(count, size, height)
            .swapaxes(0, 1)
        )

    def _whitened(self, rows: Array, owner: Array | None) -> Array:
        """Of (B, k, n)."""
        if self.whitener is None:
            return rows
        if self.n_sets == 1:
            return (rows.reshape(-1, self.n_rows) @ self.whitener[0].T).reshape(rows.shape)
        return rows @ self.whitener[slice(None) if owner is None else owner].mT

    def mean(self, theta: Array, owner: Array | None = None) -> Array:
        """The curve (B, n) at `theta` (B, p): a point per data set, or many for a single one.

        With `owner`, any number of points, each for the data set that it names.
        """
        out = np.empty((len(theta), self.n_rows))
        for cells in self.cells:
            value = self.curve.value(*self._curve_inputs(cells, theta, owner))
            out[:, cells.rows] = self._by_row(cells, value, len(theta))
        return self._whitened(out[:, None], owner)[:, 0]

    def linearize(self, theta: Array, owner: Array | None = None) -> tuple[Array, Array]:
        """The curve (B, n) and its Jacobian (B, n, p), at points as for `mean`."""
        mean = np.empty((len(theta), 1, self.n_rows))
        jacobian = np.zeros((len(theta), self.n_parameters, self.n_rows))
        for cells in self.cells:
            found = self.curve.jet(*self._curve_inputs(cells, theta, owner))
            value, *slopes = (self._by_row(cells, part, len(theta)) for part in found)
            mean[:, 0, cells.rows] = value
            used = (
                range(len(slopes))
                if self.index is None
                else np.asarray(cells.parameters)[..., None]
            )
            for j, slope in zip(used, slopes, strict=True):
                jacobian[:, j, cells.rows] = np.where(np.isfinite(slope), slope, 0)
        return self._whitened(mean, owner)[:, 0], self._whitened(jacobian, owner).swapaxes(1, 2)


_POOLED_ROWS = range(30, 20_001)  # fewer gain nothing, and more make the product too large
_MOST_DISTINCT = 64  # NumPy pools by a dense product with twice as many columns


_POOLS: WeakKeyDictionary[Problem, Pool | None] = WeakKeyDictionary()


def pool_of(problem: Problem) -> Pool | None:
    """The pooled rows of a problem, if pooling them pays."""
    if problem not in _POOLS:
        _POOLS[problem] = _pool(problem)
    return _POOLS[problem]


def _pool(problem: Problem) -> Pool | None:
    n = problem.n_rows
    single = problem.n_sets == 1 and problem.index is None and problem.whitener is None
    if not (
        single and problem.curve.elementwise and problem.family.quadratic and n in _POOLED_ROWS
    ):
        return None
    features, y = problem.cells[0].features[:, 0], problem.y[0]
    if not len(features) or np.unique(features[0]).size > _MOST_DISTINCT:
        return None
    distinct, codes = np.unique(features, axis=1, return_inverse=True)
    if distinct.shape[1] > min(_MOST_DISTINCT, n // 4):
        return None
    codes = codes.ravel()
    centre = np.bincount(codes, y) / np.bincount(codes)
    return Pool(np.ascontiguousarray(distinct[:, None]), codes, centre, y - centre[codes])


ENGINES = ("auto", "numpy", "numba")

# Costs, in operations of NumPy on one element. Compiling takes longer than in proportion to the
# statements of a kernel: twice as long as that at `_LONG_KERNEL`.
_STARTING_NUMBA, _COMPILING_STATEMENT, _LONG_KERNEL = 1.2e9, 4e6, 500
_LANES, _MOST_PADDED = 4, 100  # rows in a pass of a vectorised loop; with more the rest is little
_ITERATIONS = 5  # of a usual refit
_SOLVER_OPERATIONS = 100  # for each parameter, in one iteration of one refit


def choose_engine(problem: Problem, engine: str, refits: int, *, levels: int = 0) -> str:
    """Settle "auto", from the size of the job alone, so that a seed always gives one answer.

    With `levels`, the rows are split among that many fits.
    """
    body = problem.curve.body(True)
    if body is None:
        if engine == "numba" and not problem.curve.batched:
            raise ValueError(
                "engine='numba' needs a formula, or a function of elementwise operations. "
                "This function cannot be traced: use engine='auto'."
            )
        return "numpy"
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        if engine == "numba":
            raise ValueError(
                "engine='numba' cannot compile while NUMBA_DISABLE_JIT is set. Unset that "
                "variable, or use engine='auto'."
            )
        return "numpy"
    if engine != "auto":
        return engine
    pool, q = None if levels else pool_of(problem), problem.curve.size
    rows = problem.n_rows if pool is None else pool.centre.size
    statements = len(body.nodes) + q * (q + 3) // 2
    work = rows * statements + _SOLVER_OPERATIONS * q * max(levels, 1)
    compiling = _COMPILING_STATEMENT * statements * (1 + statements / _LONG_KERNEL)
    return "numba" if _ITERATIONS * refits * work > _STARTING_NUMBA + compiling else "numpy"


def evaluator(engine: str) -> ModuleType:
    """The module with the engine's `sums`, `pooled` and `scaled_noise`."""
    return numpy_sums if engine == "numpy" else import_module("bayesboot._kernels.compiled")


def _whitened_sums(
    problem: Problem, slopes: bool, theta: Array, _: Array, owner: Array, *data: Array
) -> tuple[Array, Array, Array]:
    """As `numpy_sums.sums`, for correlated rows."""
    y, y_of, weights, weights_of = data
    mean, jacobian = problem.linearize(theta.T, owner)
    residual, w = mean - y[y_of], weights[weights_of]
    weighted = (jacobian * w[..., None]).mT
    gradient, curvature = (weighted @ residual[..., None])[..., 0], weighted @ jacobian
    return (w * residual**2).sum(-1) / 2, gradient.T.copy(), curvature.transpose(1, 2, 0).copy()


def _padded(cell: Cells, weights: Array) -> tuple[Cells, Array]:
    """With weightless copies of a row, so that a compiled loop has no rows to take singly."""
    n = weights.shape[1]
    if n > _MOST_PADDED or not n % _LANES:
        return cell, weights
    rows = np.arange(n + -n % _LANES).clip(max=n - 1)
    padded = np.zeros((len(weights), rows.size))
    padded[:, :n] = weights
    return cell._replace(features=cell.features.take(rows, -1), y=cell.y.take(rows, -1)), padded


class Objective:
    """Half the weighted deviance, for a batch whose member b fits data set ``owner[b]``.

    Parameters
    ----------
    problem : Problem
        The curve and the data sets.
    owner : ndarray
        The data set of each member.
    weights : ndarray, optional
        A row of weights for each member. By default every weight is 1.
    noise : ndarray, optional
        A row for each member to add to the response, on the scale of the residuals.
    engine : {"numpy", "numba"}
        What computes the sums.
    """

    def __init__(
        self,
        problem: Problem,
        owner: Array,
        weights: Array | None = None,
        engine: str = "numpy",
        noise: Array | None = None,
    ) -> None:
        kernels = evaluator(engine)
        self._problem = problem
        self._sums = partial(kernels.sums, problem.curve, problem.family)
        self._owner = self._y_of = self._weights_of = owner
        if weights is None:
            weights = np.ones(problem.y.shape) if problem.precision is None else problem.precision
        else:
            self._weights_of = np.arange(len(weights))
            if problem.precision is not None:
                shared = problem.n_sets == 1
                weights = weights * (problem.precision if shared else problem.precision[owner])
        self._offset = None
        pool = pool_of(problem)
        if problem.whitener is not None:  # all the rows at once, whatever their groups
            self._sums = partial(_whitened_sums, problem)
            self._cells = [(Cells(slice(None), slice(None), problem.columns, problem.y), weights)]
        elif pool is None:
            self._cells = [(c, c.cut(weights)) for c in problem.cells]
        else:
            mass, y, self._offset = kernels.pooled(pool, weights)
            cell = Cells(slice(None), slice(None), pool.features, y)
            self._cells, self._y_of = [(cell, mass)], self._weights_of
        if noise is not None:
            self._add_noise(problem, pool, noise)
        if engine == "numba" and problem.whitener is None:
            self._cells = [_padded(*cell) for cell in self._cells]

    def _add_noise(self, problem: Problem, pool: Pool | None, noise: Array) -> None:
        """Give each member a response of its own. Pooled scatter is left, as it moves nothing."""
        root = problem.root_precision
        if pool is not None:
            share = np.eye(pool.centre.size)[pool.codes] * root.T / self._cells[0][1]
            with released(noise.size):
                noise = noise @ share
        elif problem.precision is not None:
            noise = noise * divide(1, root if problem.n_sets == 1 else root[self._owner])
        for i, (cell, weights) in enumerate(self._cells):
            y = cell.y.reshape(problem.n_sets, -1)
            y = cell.cut(noise).reshape(len(noise), -1) + (y if len(y) == 1 else y[self._owner])
            self._cells[i] = cell._replace(y=y.reshape(-1, cell.y.shape[1])), weights
        self._y_of = np.arange(len(noise))

    def arrays(self, members: Array) -> tuple[tuple[Array, ...], list[Array], Array | float]:
        """Of a single cell: features, y and weights; each member's row of each; its constant."""
        ((cell, weights),) = self._cells
        rows = [a[members] for a in (self._owner, self._y_of, self._weights_of)]
        offset = 0.0 if self._offset is None else self._offset[rows[2]]
        return (cell.features, cell.y, weights), rows, offset

    def _by_cells(
        self, theta: Array, members: Array, slopes: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        places = [a[members] for a in (self._owner, self._y_of, self._weights_of)]
        for cells, weights in self._cells:
            owner, y_of, weights_of = map(cells.members, places)
            data = (cells.features, owner, cells.y, y_of, weights, weights_of)
            with np.errstate(all="ignore"):
                local = self._sums(slopes, cells.points(theta), *data)
            if self._offset is not None:
                local[0][:] += self._offset[weights_of]
            yield local

    def __call__(self, theta: Array, members: Array) -> tuple[Array, Array, Array]:
        """Evaluate, as the solver's `Evaluator`."""
        found, problem, size = self._by_cells(theta, members, True), self._problem, members.size
        if isinstance(self._cells[0][0].parameters, slice):
            return next(found)
        value = gradient = curvature = np.zeros(())
        with np.errstate(all="ignore"):
            for local, summing in zip(found, problem.summing, strict=True):
                value = value + local[0].reshape(-1, size).sum(0)
                gradient = gradient + summing[0] @ local[1].reshape(-1, size)
                curvature = curvature + summing[1] @ local[2].reshape(-1, size)
        return value, gradient, curvature.reshape(*problem.layout.shape(len(theta)), size)

    def value(self, theta: Array) -> Array:
        """The objective alone, for the whole batch."""
        size = theta.shape[1]
        found = self._by_cells(theta, np.arange(size), False)
        return np.sum([local[0].reshape(-1, size).sum(0) for local in found], axis=0)
