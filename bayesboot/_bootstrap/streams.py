"""The random numbers of each draw, as a function of the seed and the draw's number alone."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from bayesboot._arguments import check_choice, check_number
from bayesboot._arrays import Array, positions_by_code
from bayesboot._diagnostics.warning import quoted
from bayesboot._intervals.calibration import t_scale
from bayesboot._intervals.serial import Series
from bayesboot._io.frame import Labels
from bayesboot._parallel import released
from bayesboot.weights import (
    Dirichlet,
    Exponential,
    Multinomial,
    Scheme,
    _exponentials,
    _random_bits,
)

_CALIBRATION_STREAM = 2**32 - 1  # ends the key of calibrated draws; no block has that number
_LEAST_CONCENTRATION = 0.5  # of inflated weights in all; with less, one unit takes all the weight

SCHEMES: dict[str, Scheme] = {
    "dirichlet": Dirichlet(),
    "multinomial": Multinomial(),
    "exponential": Exponential(),
}


@dataclass(frozen=True)
class Units:
    """What gets a weight, within one independent fit."""

    count: int
    of_row: Array | None = None  # the cluster of each row; None if rows are the units
    stratum: Array | None = None  # of each unit
    key: tuple[int, ...] = ()  # sets this fit's random numbers apart from another's
    columns: Array | None = None  # of a given array of weights
    outcomes: Array | None = None  # (2n,), if each trial gets a weight: successes, then failures
    serial: tuple[Series, float] | None = None  # if neighbours get like weights, within this range

    @cached_property
    def strata(self) -> list[Array]:
        """The units of each stratum."""
        assert self.stratum is not None
        return positions_by_code(self.stratum, self.stratum.max() + 1)

    @property
    def n_strata(self) -> int:
        """The number of strata."""
        return 1 if self.stratum is None else len(self.strata)

    @property
    def dof(self) -> int:
        """How many of the weights are free to vary."""
        return self.count - self.n_strata

    @property
    def block(self) -> int:
        """How many draws share a generator. A change here changes what every seed gives."""
        return min(1024, 1 << max((2**16 // self.count).bit_length() - 1, 0))


def key_of(label: object) -> tuple[int, ...]:
    """A level's key. Coming from its label, it does not change when other levels come or go."""
    digest = hashlib.blake2b(str(label).encode(errors="replace"), digest_size=8).digest()
    return tuple(np.frombuffer(digest, "<u4").tolist())


def generator(seed: int, *key: int) -> np.random.Generator:
    """An independent generator for each key. SFC64 is the fastest that NumPy has."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def _generators(seed: int, units: Units, first: int, count: int) -> dict[int, np.random.Generator]:
    """Of the blocks that hold these draws, by the number of each block's first draw."""
    begins = range(first - first % units.block, first + count, units.block)
    return {at: generator(seed, *units.key, at // units.block) for at in begins}


def _join_blocks(
    seed: int, units: Units, first: int, count: int, fill: Callable[..., Array], *, cut: bool
) -> Array:
    """Consecutive draws. The last block may be `cut` if its rows ignore how many follow."""
    block, end, parts = units.block, first + count, []
    for begin, rng in _generators(seed, units, first, count).items():
        drawn = fill(rng, min(block, end - begin) if cut else block)
        parts.append(drawn[max(first - begin, 0) : end - begin])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _for_calibration(units: Units) -> Units:
    return replace(units, key=(*units.key, _CALIBRATION_STREAM))


def calibration_words(seed: int, units: list[Units], first: int, count: int, width: int) -> Array:
    """Uniform 16-bit integers (fits, count, width) for consecutive calibrated draws."""

    def fill(rng: np.random.Generator, size: int) -> Array:
        return _random_bits(rng, size, (width + 1) // 2).view("<u2")[:, :width]

    streams = map(_for_calibration, units)
    return np.stack([_join_blocks(seed, u, first, count, fill, cut=True) for u in streams])


def calibration_draws(
    seed: int, units: Units, first: int, count: int, fill: Callable[..., Array]
) -> Array:
    """Consecutive calibrated draws of one fit, from ``fill(rng, size)``."""
    return _join_blocks(seed, _for_calibration(units), first, count, fill, cut=False)


def as_scheme(weights: Any) -> Scheme | None:
    """The scheme that `weights` names or is; None if it is neither."""
    if isinstance(weights, str):
        return SCHEMES[check_choice("weights", weights.lower(), SCHEMES)]
    if isinstance(weights, type):
        raise TypeError(f"weights needs an instance of a scheme: write {weights.__name__}().")
    return weights if isinstance(weights, Scheme) else None


def _is_builtin(scheme: Scheme) -> bool:
    return type(scheme) in (Dirichlet, Multinomial, Exponential)


def _check_values(weights: Array, whose: str) -> None:
    if (bad := np.argwhere(~(weights >= 0) | np.isinf(weights))).size:
        raise ValueError(
            f"{whose} must be finite and non-negative, but the one at {tuple(bad[0].tolist())} is "
            f"{weights[tuple(bad[0])]}."
        )


@dataclass(frozen=True)
class RandomWeights:
    """Weights from a scheme."""

    scheme: Scheme
    seed: int
    compiled: bool = False  # where Numba is in use anyway

    @property
    def name(self) -> str:
        """For the record."""
        return repr(self.scheme) if _is_builtin(self.scheme) else type(self.scheme).__name__

    @property
    def _within_strata(self) -> Scheme:
        # A stratum keeps its total, and exponential weights with a fixed total are Dirichlet.
        return Dirichlet() if type(self.scheme) is Exponential else self.scheme

    def variance(self, units: Units) -> float:
        """τ², averaged over the units."""
        if units.stratum is None or units.outcomes is not None:
            count = units.count if units.outcomes is None else int(units.outcomes.sum())
            value = check_number("The scheme's variance", self.scheme.variance(count))
        else:
            sizes = [stratum.size for stratum in units.strata]
            value = sum(n * self._within_strata.variance(n) for n in sizes) / units.count
        if not 0 < value < np.inf:
            raise ValueError(f"The variance of the weights must be positive, not {value}.")
        return value

    def check(self, units: Units) -> None:
        """Hold a user's scheme to its word: a wrong τ would go unnoticed into every interval."""
        if _is_builtin(self.scheme):
            return
        units = replace(units, outcomes=None)
        sample = self.draw(units, 0, max(2, 20_000 // units.count))
        mean, variance, claimed = sample.mean(), sample.var(), self.variance(units)
        error = np.sqrt((np.var((sample - mean) ** 2) + variance) / sample.size)
        if abs(mean - 1) > 0.02 + 6 * np.sqrt(variance / sample.size):
            raise ValueError(f"The scheme's weights must have mean 1, but have {mean:.3g}.")
        if abs(variance - claimed) > 0.25 * claimed + 6 * error:
            raise ValueError(
                f"The scheme's variance({units.count}) is {claimed:.3g}, but its weights have a "
                f"variance of {variance:.3g}. Correct one or the other."
            )

    def draw(self, units: Units, first: int, count: int) -> Array:
        """The weights (count, units) of consecutive draws, or their totals for each outcome."""
        if units.outcomes is not None or units.serial is not None:
            fill = partial(self._of_trials if units.serial is None else self._serial, units=units)
            return _join_blocks(self.seed, units, first, count, fill, cut=False)
        if units.stratum is None and self.scheme in (Dirichlet(), Exponential()):
            return self._exponentials(units, first, count, normalized=self.scheme != Exponential())
        cut = units.stratum is None and self.scheme == Multinomial()
        with released(count * units.count):
            return _join_blocks(
                self.seed, units, first, count, partial(self._block, units=units), cut=cut
            )

    def _exponentials(self, units: Units, first: int, count: int, *, normalized: bool) -> Array:
        if not self.compiled:
            bits = _join_blocks(
                self.seed, units, first, count, partial(_random_bits, n=units.count), cut=True
            )
            with released(bits.size):
                return _exponentials(bits, normalized=normalized)
        from bayesboot._kernels import compiled

        rngs, skipped = (
            list(_generators(self.seed, units, first, count).values()),
            first % units.block,
        )
        shape = units.block, skipped + count, units.count
        return compiled.exponentials(rngs, *shape, normalized=normalized)[skipped:]

    def _block(self, rng: np.random.Generator, size: int, units: Units) -> Array:
        if units.stratum is None:
            return self._checked(self.scheme, rng, size, units.count)
        weights = np.empty((size, units.count))
        for stratum in units.strata:
            weights[:, stratum] = self._checked(self._within_strata, rng, size, stratum.size)
        return weights

    def _of_trials(self, rng: np.random.Generator, size: int, units: Units) -> Array:
        """The built-in schemes' totals have closed forms, so no trial is drawn singly."""
        assert units.outcomes is not None
        totals, stratified = np.empty((size, units.outcomes.size)), units.stratum is not None
        scheme = self._within_strata if stratified else self.scheme
        for rows in units.strata if stratified else [np.arange(units.count)]:
            cells = np.r_[rows, rows + units.count]
            counts = units.outcomes[cells]
            n = int(counts.sum())
            if type(scheme) is Multinomial:
                drawn: Array = rng.multinomial(n, counts / n, size)
            elif _is_builtin(scheme):
                drawn = rng.standard_gamma(getattr(scheme, "alpha", 1) * counts, (size, cells.size))
                drawn *= 1 if type(scheme) is Exponential else n / drawn.sum(1, keepdims=True)
            else:
                running = np.c_[np.zeros(size), self._checked(scheme, rng, size, n).cumsum(1)]
                drawn = np.diff(running[:, np.r_[0, counts.cumsum()]])
            totals[:, cells] = drawn
        return totals

    def _serial(self, rng: np.random.Generator, size: int, units: Units) -> Array:
        """Exponential weights, joined by a normal copula."""
        assert units.serial is not None
        series, range_ = units.serial
        normal = series.correlated(rng.standard_normal((size, series.gaps.size)), range_)
        weights = -special.log_ndtr(normal)
        return weights if type(self.scheme) is Exponential else weights / weights.mean(1)[:, None]

    @staticmethod
    def _checked(scheme: Scheme, rng: np.random.Generator, size: int, n: int) -> Array:
        weights = np.asarray(scheme.draw(rng, size, n), dtype=np.float64)
        if not _is_builtin(scheme):
            if weights.shape != (size, n):
                raise ValueError(
                    f"The scheme's draw(rng, {size}, {n}) must return weights of shape "
                    f"{(size, n)}, not {weights.shape}."
                )
            _check_values(weights, "The scheme's weights")
        return weights


@dataclass(frozen=True)
class GivenWeights:
    """Weights from the user's array (chains, draws, units)."""

    array: Array
    normalized: bool  # to mean 1 in each draw, where the scale has no meaning
    name = "given"

    @classmethod
    def of(cls, weights: Any, *, normalized: bool) -> GivenWeights:
        """Check an array."""
        array = np.asarray(weights)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                "weights must be 'dirichlet', 'multinomial', 'exponential', an object with "
                f"draw(rng, size, n) and variance(n), or an array, not {type(weights).__name__}."
            )
        if array.ndim != 3 or not array.size:
            raise ValueError(
                f"An array of weights must have shape (chains, draws, n), not {array.shape}. "
                "These are the bootstrap's random weights; for unequal noise use Model(sigma=...)."
            )
        _check_values(array, "weights")
        return cls(array, normalized)

    def _of(self, units: Units, draws: slice) -> Array:
        weights = self.array.reshape(-1, self.array.shape[-1])[draws]
        return weights if units.columns is None else weights[:, units.columns]

    def variance(self, units: Units) -> float:
        """τ², as the array shows it; 1 if it does not vary."""
        weights = self._of(units, slice(None))
        squares = np.einsum("bi,bi->b", weights, weights, dtype=float, casting="unsafe")
        found = float(np.mean(squares / units.count / weights.mean(1, dtype=float) ** 2)) - 1
        return found if found > 1e-12 else 1.0

    def check(self, units: Units) -> None:
        """Refuse a draw in which nothing has weight."""
        if (empty := np.flatnonzero(~self._of(units, slice(None)).any(1))).size:
            chain, draw = divmod(int(empty[0]), self.array.shape[1])
            raise ValueError(f"All weights are zero in chain {chain}, draw {draw}.")

    def draw(self, units: Units, first: int, count: int) -> Array:
        """The weights (count, units) of consecutive draws."""
        weights = self._of(units, slice(first, first + count)).astype(np.float64)
        return weights / weights.mean(1, keepdims=True) if self.normalized else weights


Weights = RandomWeights | GivenWeights


@dataclass(frozen=True)
class InflatedWeights:
    """The weights of the calibrated draws of a statistic, which has no response to add noise to.

    They are Dirichlet, with a concentration that is drawn anew each time so that a weighted mean
    has Student's variance. Being positive, they keep a statistic within its natural range.
    """

    seed: int
    like: Scheme | None  # of the raw draws: a statistic may rely on counts, or on a free total

    def draw(self, units: Units, first: int, count: int) -> Array:
        """The weights (count, units) of consecutive draws."""
        return calibration_draws(self.seed, units, first, count, partial(self._block, units=units))

    def _block(self, rng: np.random.Generator, size: int, units: Units) -> Array:
        factor = t_scale(units.dof, rng.standard_normal((size, 1))) ** 2
        weights = np.empty((size, units.count))
        for members in [np.arange(units.count)] if units.stratum is None else units.strata:
            n, counts = members.size, type(self.like) is Multinomial
            variance = factor * n / (n - 1)  # of a weight, in units of the multinomial's
            if counts:  # picking adds the multinomial's own variance
                variance = np.maximum((variance - 1) * n / (n - 1), 1e-6)
            alpha = np.maximum(n / variance - 1, _LEAST_CONCENTRATION) / n
            drawn = rng.standard_gamma(alpha, (size, n)) / alpha + 1e-12
            if type(self.like) is not Exponential or units.stratum is not None:
                drawn /= drawn.mean(1, keepdims=True)
            weights[:, members] = rng.multinomial(n, drawn / n) if counts else drawn
        return weights


def row_weights(
    weights: Weights | InflatedWeights, units: list[Units], first: int, count: int
) -> Array:
    """The weights (fits, count, rows) of consecutive draws, for fits with equally many rows."""
    drawn = [(weights.draw(u, first, count), u.of_row) for u in units]
    rows = [w if of_row is None else w.take(of_row, axis=1) for w, of_row in drawn]
    return rows[0][None] if len(rows) == 1 else np.stack(rows)


@dataclass(frozen=True)
class Grouping:
    """The `cluster` and `strata` of all the rows."""

    n_rows: int
    cluster: Labels | None
    strata: Labels | None

    @property
    def n_units(self) -> int:
        """How many weights a draw has."""
        return self.n_rows if self.cluster is None else self.cluster.levels.size

    def units(self, rows: Array | None, label: object = None) -> Units:
        """The units of a fit to some `rows` (None: all), which is the level `label` of `by`."""
        some = slice(None) if rows is None else rows
        count, of_row, columns = self.n_rows if rows is None else rows.size, None, rows
        if self.cluster is not None:
            columns, of_row = np.unique(self.cluster.codes[some], return_inverse=True)
            count = columns.size
        if count < 2:
            unit = "row" if self.cluster is None else "cluster"
            raise ValueError(f"There is only one {unit}, and reweighting needs at least two.")
        key = () if rows is None else key_of(label)
        return Units(count, of_row, self._stratum(some, of_row, count), key, columns)

    def _stratum(self, rows: Array | slice, of_row: Array | None, count: int) -> Array | None:
        if self.strata is None:
            return None
        present, stratum = np.unique(self.strata.codes[rows], return_inverse=True)
        if of_row is not None and self.cluster is not None:
            by_row, stratum = stratum, np.zeros(count, np.intp)
            stratum[of_row] = by_row
            if (split := np.unique(self.cluster.codes[rows][stratum[of_row] != by_row])).size:
                raise ValueError(
                    f"Each cluster must lie within one stratum, but these span several: "
                    f"{quoted(self.cluster.levels[split])}. Give each cluster a label of its own."
                )
        if (lone := present[np.bincount(stratum) == 1]).size:
            unit = "row" if of_row is None else "cluster"
            raise ValueError(
                f"These strata hold a single {unit}, whose weight could never vary: "
                f"{quoted(self.strata.levels[lone])}. Merge each with another stratum."
            )
        return stratum if present.size > 1 else None
