"""The Fisher information of common likelihoods, in their own parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from bayesboot._arrays import Array

#: The rows of R, with RᵀR the information of one observation, from the parameters' values.
Root = Callable[..., list[list[Array | float]]]


class Family(NamedTuple):
    """A likelihood whose information is known."""

    root: Root
    linear: bool = False  # its curvature in the mean does not depend on the shape of the noise
    location: int | None = None  # positions among the parameters
    scale: int | None = None


def _student(nu: Array, mu: Array, sigma: Array) -> list[list[Array | float]]:
    of_scale = np.sqrt(2 * nu / (nu + 3))
    cross = -2 / ((nu + 1) * (nu + 3)) / of_scale
    own = (special.polygamma(1, nu / 2) - special.polygamma(1, (nu + 1) / 2)) / 4
    own -= (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))
    rest = np.where(nu < 1e3, own - cross**2, 1.5 / nu**4)  # the difference cancels for large nu
    return [
        [0, np.sqrt((nu + 1) / (nu + 3)) / sigma, 0],
        [cross, 0, of_scale / sigma],
        [np.sqrt(rest), 0, 0],
    ]


def _gamma(alpha: Array, scale: Array) -> list[list[Array | float]]:
    rest = np.where(alpha < 1e6, special.polygamma(1, alpha) - 1 / alpha, 0.5 / alpha**2)
    return [[alpha**-0.5, alpha**0.5 / scale], [np.sqrt(rest), 0]]


def _negative_binomial(n: Array, p: Array) -> list[list[Array | float]]:
    """The mean's row is exact. The dispersion's is that of normal noise of the same variance."""
    return [[np.sqrt((1 - p) / n), -np.sqrt(n / (1 - p)) / p], [(1 - p) / n / np.sqrt(2), 0]]


_NORMAL = Family(lambda mu, sigma: [[1 / sigma, 0], [0, np.sqrt(2) / sigma]], True, 0, 1)
_FAMILIES = {
    pm.Normal: _NORMAL,
    pm.LogNormal: _NORMAL,
    pm.Poisson: Family(lambda mu: [[mu**-0.5]], True),
    pm.Bernoulli: Family(lambda p: [[(p * (1 - p)) ** -0.5]], True),
    pm.Binomial: Family(lambda n, p: [[0, np.sqrt(n / (p * (1 - p)))]], True),
    pm.StudentT: Family(_student, False, 1, 2),
    pm.Exponential: Family(lambda scale: [[1 / scale]]),
    pm.Gamma: Family(_gamma),
    pm.NegativeBinomial: Family(_negative_binomial),
}


def family_of(rv: Any) -> Family | None:
    """The family of an observed variable, if it is a known one."""
    return next((f for kind, f in _FAMILIES.items() if isinstance(rv.owner.op, kind)), None)


def information_rows(family: Family, values: Array, slopes: Array) -> Array:
    """Rows (B, p, k, n) from the parameters' values (B, q, n) and derivatives (B, p, q, n)."""
    with np.errstate(all="ignore"):
        rows = [
            sum(
                slopes[:, :, j] * entry[:, None]
                for j, entry in enumerate(row)
                if isinstance(entry, np.ndarray)
            )
            for row in family.root(*values.swapaxes(0, 1))
        ]
    # A probability that has rounded to 0 or 1 carries no information.
    return np.nan_to_num(np.stack(rows, axis=2), nan=0, posinf=0, neginf=0)
