"""The exponential and the functions built on its reduction ``x = k log(2) + r``."""

import math

from . import _coefficients
from ._ir import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    ROUNDER,
    Bits,
    Real,
    at_least,
    at_most,
    copysign,
    identity_near_zero,
    muladd,
    polynomial,
    unary,
    where,
)

# The head has 40 bits, so its product with any exponent is exact even without FMA.
LN2_HEAD = 0.6931471805592082
LN2_TAIL = 7.371002565167799e-13

# Beyond these the result is 0 or infinite; clipping keeps k within reach of the exponent field.
_UNDERFLOW = -746.0
_OVERFLOW = 710.0
_HYPERBOLIC_OVERFLOW = 710.6
# Beyond this, exp(-x) vanishes next to 1.
_SATURATION = 40.0


def _reduce(x: Real, bias: int) -> tuple[Bits, Real]:
    """Return ``k + bias``, in the low bits of an integer, and ``r``."""
    rounded = muladd(x, 1 / math.log(2), ROUNDER + bias)
    k = rounded - (ROUNDER + bias)
    return rounded.bits(), muladd(k, -LN2_TAIL, muladd(k, -LN2_HEAD, x))


def _power_of_two(biased_exponent: Bits) -> Real:
    return (biased_exponent << FRACTION_BITS).as_real()


def _exp(x: Real, tail: Real | None = None) -> Real:
    """Return ``exp(x + tail)`` for an `x` that is already clipped."""
    exponent, r = _reduce(x, 2 * EXPONENT_BIAS)
    if tail is not None:
        r = r + tail
    mantissa = muladd(r * r, polynomial(r, _coefficients.EXP), r) + 1.0
    # 2**k may not be a normal number, but each half is, and only the last product rounds.
    half = exponent >> 1
    return mantissa * _power_of_two(half) * _power_of_two(exponent - half)


def exp_of_sum(head: Real, tail: Real) -> Real:
    """Return ``exp(head + tail)``, where `tail` holds the digits that `head` has no room for."""
    # Out of range the tail can be huge or NaN, and does not matter.
    tail = where(abs(head) < -_UNDERFLOW, tail, 0.0)
    return _exp(at_most(at_least(head, _UNDERFLOW), _OVERFLOW), tail)


def _half_expm1(x: Real) -> Real:
    """Return ``expm1(x) / 2`` for a clipped `x`; halving keeps ``2**k`` finite."""
    exponent, r = _reduce(x, EXPONENT_BIAS - 1)
    scale = _power_of_two(exponent)
    linear = muladd(scale, r, scale - 0.5)
    return muladd(scale * (r * r), polynomial(r, _coefficients.EXPM1), linear)


def _hyperbolic_parts(x: Real) -> tuple[Real, Real, Real, Real]:
    """Return ``sinh(k log 2) / 2``, ``cosh(k log 2) / 2``, ``sinh(r)`` and ``cosh(r) - 1``."""
    exponent, r = _reduce(at_most(abs(x), _HYPERBOLIC_OVERFLOW), EXPONENT_BIAS - 2)
    rising = _power_of_two(exponent)
    # Negating the exponent field gives 2**(-k - 2), until it wraps long after ceasing to matter.
    mirrored = _power_of_two((exponent ^ -1) + (2 * (EXPONENT_BIAS - 2) + 1))
    falling = where(abs(x) < _SATURATION, mirrored, 0.0)
    square = r * r
    odd = muladd(r * square, polynomial(square, _coefficients.SINH), r)
    even = square * polynomial(square, _coefficients.COSH)
    return rising - falling, rising + falling, odd, even


@unary
def exp(x: Real) -> Real:
    """Return ``e**x``."""
    return _exp(at_most(at_least(x, _UNDERFLOW), _OVERFLOW))


@unary
def expm1(x: Real) -> Real:
    """Return ``e**x - 1``, accurate near zero."""
    return identity_near_zero(x, 2.0 * _half_expm1(at_most(at_least(x, -_SATURATION), _OVERFLOW)))


@unary
def expit(x: Real) -> Real:
    """Return the logistic function ``1 / (1 + e**-x)``, accurate in both tails."""
    decay = _exp(at_least(-abs(x), _UNDERFLOW))
    return where(x < 0.0, decay, 1.0) / (1.0 + decay)


@unary
def sinh(x: Real) -> Real:
    """Return the hyperbolic sine."""
    sinh_k, cosh_k, odd, even = _hyperbolic_parts(x)
    half = muladd(sinh_k, even, muladd(cosh_k, odd, sinh_k))
    return identity_near_zero(x, copysign(2.0 * half, x))


@unary
def cosh(x: Real) -> Real:
    """Return the hyperbolic cosine."""
    sinh_k, cosh_k, odd, even = _hyperbolic_parts(x)
    return 2.0 * (cosh_k + muladd(sinh_k, odd, cosh_k * even))


@unary
def tanh(x: Real) -> Real:
    """Return the hyperbolic tangent."""
    half = _half_expm1(at_most(2.0 * abs(x), _SATURATION))
    return identity_near_zero(x, copysign(half / (half + 1.0), x))
