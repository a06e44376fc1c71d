"""What the rest of the package may ask of a model's mean."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from bayesboot._arrays import Array
from bayesboot._formula.graph import Expression
from bayesboot._formula.parser import Call


class Accuracy(NamedTuple):
    """How far a curve's values and derivatives let an optimum be located."""

    tolerance: float  # of a fit, in standard errors
    slack: float  # what still counts as converged once progress has stopped, likewise
    rank_cutoff: float  # relative singular values of the Jacobian below this count as zero


#: Exact derivatives. The cutoff is as far as the normal equations of the refits can be trusted.
ANALYTIC = Accuracy(tolerance=1e-8, slack=1e-3, rank_cutoff=1e-7)
#: A function that integrates or iterates has noise of its own, far above rounding.
NUMERICAL = Accuracy(tolerance=1e-6, slack=2e-2, rank_cutoff=1e-6)


class Curve(Protocol):
    """A mean and its Jacobian for a batch, as a function of `size` arguments and some columns."""

    size: int
    accuracy: Accuracy
    elementwise: bool  # a row's value depends on that row alone: rows can be pooled, cut or new
    batched: bool  # many points cost one pass through Python, and threads can share the work
    kinked: tuple[int, ...]  # arguments in which it may not be smooth
    known_kinks: tuple[int, ...]  # those in which it is known not to be
    calls: tuple[Call, ...]  # of named curves, in the same terms as the `expression`
    refusal: str  # why it cannot be evaluated on all the rows at once, if so

    @property
    def expression(self) -> Expression | None:
        """Of the arguments and then the columns, if the curve can be compiled and exported."""

    @property
    def linear(self) -> tuple[int, ...]:
        """Arguments that linear algebra can solve for, given the others."""

    @property
    def linear_only(self) -> Curve:
        """The same curve, which may give 0 for the derivatives outside `linear`."""

    @property
    def for_refits(self) -> Curve:
        """The same curve, with derivatives that may be less exact but cheaper."""

    @property
    def angles(self) -> Expression | None:
        """The arguments of the sines, cosines and tangents that parameters move, if any."""

    def body(self, with_slopes: bool) -> Expression | None:
        """The `expression`, and its derivatives, in terms of the arguments and the `features`."""

    def for_search(self, start: Array, columns: Array) -> Curve:
        """The curve, made safe to evaluate at the extreme values that a search tries."""

    def features(self, columns: Array) -> Array:
        """What `value` and `jet` need of the columns (k, ...), computed once."""

    def value(self, theta: Array, features: Array) -> Array:
        """The mean, for `theta` (q, B, 1) and `features` (k, B or 1, n).

        An `elementwise` curve takes any shapes that broadcast.
        """

    def jet(self, theta: Array, features: Array) -> list[Array]:
        """The mean, then its derivatives, in which a value that is not finite stands for 0."""
