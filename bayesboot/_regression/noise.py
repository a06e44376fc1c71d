"""What the user says of the noise: its family, and the rows' trials, errors or covariance."""

from typing import Any, NamedTuple

import numpy as np

from bayesboot._arguments import check_choice
from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import message
from bayesboot._families import FAMILIES
from bayesboot._families.family import Family
from bayesboot._io.frame import Frame

_WHOLE = 1e-6  # distance from a whole number, as a proportion times its trials may have
_SINGULAR = 1e-12  # least eigenvalue of a correlation matrix, over the largest


class Noise(NamedTuple):
    """The arguments of `Model` about the noise, checked against each other."""

    family: Family
    rows: Any  # `sigma` or `trials`: a column, an array or a number; or None
    covariance: Array | None  # of all the user's rows; `rows` is then the root of its diagonal
    known: bool

    @property
    def role(self) -> str:
        """The keyword behind `rows`."""
        return role_of(self.family)


def role_of(family: Family) -> str:
    """The keyword that gives each row's precision."""
    return "trials" if family.counts else "sigma"


def read_noise(family: Any, trials: Any, sigma: Any, absolute_sigma: Any, data: Any) -> Noise:
    """Refuse arguments that the family has no use for."""
    chosen = FAMILIES[check_choice("family", family, FAMILIES)]
    if not isinstance(absolute_sigma, bool | np.bool_):
        raise TypeError(f"absolute_sigma must be True or False, not {absolute_sigma!r}.")
    # A grid of the data's own shape may be square too.
    gridded = hasattr(data, "data_vars") and any(v.shape == np.shape(sigma) for v in data.values())
    matrix = (
        not gridded
        and np.ndim(sigma) == 2
        and np.shape(sigma)[1] > 1
        and not hasattr(sigma, "dims")
    )
    mistakes = {
        "{trials=} is for {family='binomial'}, not {name!r}.": trials is not None
        and family != "binomial",
        "{family='binomial'} needs {trials=}: the column with each row's number of trials, or 1 "
        "for single outcomes. The left side of the formula counts the successes.": trials is None
        and family == "binomial",
        "The variance of {name} counts follows from their mean, so {sigma=} has no use. Leave it "
        "out.": sigma is not None and chosen.counts,
        "{absolute_sigma=True} is for {family='normal'}, not {name!r}.": absolute_sigma
        and not chosen.quadratic,
        "A covariance matrix as {sigma=} is for {family='normal'}, not {name!r}.": matrix
        and not chosen.quadratic,
    }
    for template, made in mistakes.items():
        if made:
            raise ValueError(message(template, name=family))
    known = chosen.counts or bool(absolute_sigma)
    if not matrix:
        return Noise(chosen, trials if chosen.counts else sigma, None, known)
    covariance = np.array(sigma, float)
    if covariance.shape[0] != covariance.shape[1]:
        raise ValueError(
            f"sigma has shape {covariance.shape}; it needs one value per row, or n × n covariances."
        )
    if (bad := np.flatnonzero(np.diag(covariance) <= 0)).size:
        raise ValueError(
            f"sigma is not positive definite: its diagonal is not positive at row {bad[0]}."
        )
    return Noise(chosen, np.sqrt(np.diag(covariance)), covariance, known)


def _refuse(frame: Frame, bad: Array, values: Array, text: str, remedy: str = "") -> None:
    if (rows := np.flatnonzero(bad)).size:
        raise ValueError(f"{text}, but is {values[rows[0]]:g} at {frame.rows(rows)}.{remedy}")


def relative_sd(frame: Frame, spec: Any, family: Family) -> Array | None:
    """Of each row: the checked values of `sigma`, or one over the root of the trials."""
    if spec is None:
        return None
    role = role_of(family)
    values, name = frame.numbers(spec, role), frame.series(spec, role)[0]
    if not family.counts:
        _refuse(frame, values <= 0, values, f"{name} must be positive")
        return values
    bad = (values < 0.5) | (np.abs(values - np.rint(values)) > _WHOLE)
    _refuse(frame, bad, values, f"{name} must be a whole number, at least 1")
    return np.rint(values) ** -0.5


def response_of(
    frame: Frame, name: str, observed: Array, family: Family, sd: Array | None
) -> Array:
    """The response that is fitted: for a binomial, the proportion."""
    subject = f"With family={family.name!r} the response {name!r}"
    if not family.counts:
        if family.support[0] == 0 and observed.sum() <= 0:
            raise ValueError(f"{subject} must be positive on the whole. Change its sign.")
        return observed
    _refuse(frame, observed < 0, observed, f"{subject} cannot be negative")
    remedy = " Give the counts themselves, not proportions, rates or means."
    fractional = np.abs(observed - np.rint(observed)) > _WHOLE
    _refuse(frame, fractional, observed, f"{subject} must be a whole number", remedy)
    if sd is None:
        return np.rint(observed)
    trials = np.rint(sd**-2)
    _refuse(frame, np.rint(observed) > trials, observed, f"{subject} cannot exceed the trials")
    return np.rint(observed) / trials


def checked_covariance(covariance: Array, frame: Frame) -> Array:
    """Of the rows that are fitted."""
    if frame.parted:
        raise ValueError("A complex response takes one sigma for each row, not a covariance.")
    kept = covariance[np.ix_(frame.kept, frame.kept)]
    correlation = kept / np.sqrt(np.outer(np.diag(kept), np.diag(kept)))
    faults = {"finite": ~np.isfinite(kept), "symmetric": np.abs(correlation - correlation.T) > 1e-8}
    for quality, bad in faults.items():
        if bad.any():
            raise ValueError(
                f"The covariance in sigma is not {quality} at {frame.rows(np.argwhere(bad)[0])}."
            )
    values, vectors = np.linalg.eigh(correlation)
    if values[0] <= _SINGULAR * values[-1]:
        size = np.abs(vectors[:, 0])
        raise ValueError(
            f"The covariance in sigma is not positive definite: a combination of "
            f"{frame.rows(np.flatnonzero(size > size.max() / 2))} has no positive variance. "
            "Correct it, or add each row's own variance to the diagonal."
        )
    return kept


def whitener(covariance: Array) -> Array:
    """What makes rows (..., n) uncorrelated and keeps their variances.

    The symmetric root, unlike Cholesky's, does not depend on the order of the rows.
    """
    sd = np.sqrt(np.einsum("...ii->...i", covariance))[..., None]
    values, vectors = np.linalg.eigh(covariance / (sd * sd.mT))
    return sd * ((vectors / np.sqrt(values)[..., None, :]) @ vectors.mT) / sd.mT
