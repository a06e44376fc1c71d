"""Exponentials, logarithms and powers that LLVM can vectorise; see `intrinsics`.

With ``x = 2**k (1 + f)`` and ``1 + f`` between ``sqrt(1/2)`` and ``sqrt(2)``, the series used is
``log(1 + f) = 2 atanh(s)``, where ``s = f / (2 + f)``.
"""

import math
import sys

import numpy as np

from bayesboot._compile.intrinsics import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    ROUNDER,
    Bits,
    Mask,
    Operand,
    Real,
    at_least,
    at_most,
    binary,
    copysign,
    exact_product,
    exact_sum,
    fma,
    identity_near_zero,
    muladd,
    polynomial,
    rint,
    unary,
    where,
)

# Polynomial coefficients, lowest degree first.
#
# Each tuple is ``mpmath.chebyfit`` (near-minimax) of the function named above it, at 80 digits and
# rounded to float64. The intervals were widened by 0.1% to cover rounding in the range reductions.

# (exp(r) - 1 - r) / r**2 in r, for |r| <= log(2) / 2.
EXP = (
    0.5000000000000001,
    0.16666666666666669,
    0.041666666666623824,
    0.008333333333330039,
    0.0013888888917367081,
    0.00019841269863171557,
    2.4801521057868204e-05,
    2.7557268276905696e-06,
    2.7620201591031547e-07,
    2.5100472505694996e-08,
)

# The same with one more term, because the leading 1 no longer dilutes the error.
EXPM1 = (
    0.5,
    0.1666666666666667,
    0.04166666666666667,
    0.008333333333326084,
    0.0013888888888883711,
    0.0001984126987500228,
    2.480158732567747e-05,
    2.7557255170000757e-06,
    2.7557273478710176e-07,
    2.510531272967668e-08,
    2.091475532900111e-09,
)

# (sinh(r) - r) / r**3 in r**2, for |r| <= log(2) / 2.
SINH = (
    0.16666666666666669,
    0.008333333333330039,
    0.00019841269863171557,
    2.7557268276905696e-06,
    2.5100472505694996e-08,
)

# (cosh(r) - 1) / r**2 in r**2, for |r| <= log(2) / 2.
COSH = (
    0.5,
    0.04166666666666668,
    0.0013888888888879004,
    2.480158733663095e-05,
    2.755726307730941e-07,
    2.091821231913398e-09,
)

# (2 atanh(s) - 2 s) / s**3 in s**2, for |s| <= 3 - 2 sqrt(2).
LOG = (
    0.666666666666667,
    0.3999999999989889,
    0.28571428626253836,
    0.22222211089379496,
    0.1818289243253687,
    0.15331611722055008,
    0.14617807153417325,
)

# (2 atanh(s) - 2 s - 2 s**3 / 3) / s**5 in s**2, for |s| <= 3 - 2 sqrt(2).
LOG_EXTENDED = (
    0.4,
    0.2857142857142937,
    0.22222222221652765,
    0.18181818336099848,
    0.1538459488700718,
    0.1333480879881234,
    0.11706126464563398,
    0.11724327060846747,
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
    mantissa = muladd(r * r, polynomial(r, EXP), r) + 1.0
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
    return muladd(scale * (r * r), polynomial(r, EXPM1), linear)


def _hyperbolic_parts(x: Real) -> tuple[Real, Real, Real, Real]:
    """Return ``sinh(k log 2) / 2``, ``cosh(k log 2) / 2``, ``sinh(r)`` and ``cosh(r) - 1``."""
    exponent, r = _reduce(at_most(abs(x), _HYPERBOLIC_OVERFLOW), EXPONENT_BIAS - 2)
    rising = _power_of_two(exponent)
    # Negating the exponent field gives 2**(-k - 2), until it wraps long after ceasing to matter.
    mirrored = _power_of_two((exponent ^ -1) + (2 * (EXPONENT_BIAS - 2) + 1))
    falling = where(abs(x) < _SATURATION, mirrored, 0.0)
    square = r * r
    odd = muladd(r * square, polynomial(square, SINH), r)
    even = square * polynomial(square, COSH)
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


# Each pair sums to the constant in about twice the working precision.
_LOG2_E = (1.4426950408889634, 2.0355273740931033e-17)
_LOG10_E = (0.4342944819032518, 1.098319650216765e-17)
_TWO_THIRDS = (0.6666666666666666, 3.700743415417188e-17)
# The head has 40 bits, so its product with any exponent is exact.
_LOG10_2 = (0.301029995663157, 8.241712586023572e-13)

_INTEGER_SCALE = 2.0**FRACTION_BITS


def _bits_of(x: float) -> int:
    return int(np.float64(x).view(np.int64))


def _split_normal(x: Real, bias: Operand = EXPONENT_BIAS) -> tuple[Real, Real]:
    """Return ``k`` and ``1 + f`` for a positive normal number."""
    lowest = _bits_of(math.sqrt(0.5))
    # The offset carries into the exponent field exactly when the mantissa reaches sqrt(2).
    shifted = x.bits() + (_bits_of(1.0) - lowest)
    # Converting through the bits of 2**52 + n vectorises on CPUs with no int64 conversion.
    field = ((shifted >> FRACTION_BITS) | _bits_of(_INTEGER_SCALE)).as_real()
    mantissa = ((shifted & (2**FRACTION_BITS - 1)) + lowest).as_real()
    return field - (_INTEGER_SCALE + bias), mantissa


def _split(x: Real) -> tuple[Real, Real]:
    """Return ``k`` and ``f`` for a positive finite number."""
    subnormal = x < sys.float_info.min
    k, mantissa = _split_normal(
        x * where(subnormal, _INTEGER_SCALE, 1.0),
        where(subnormal, EXPONENT_BIAS + FRACTION_BITS, EXPONENT_BIAS),
    )
    return k, mantissa - 1.0


def _curvature(f: Real) -> Real:
    """Return ``log(1 + f) - f``, which is small enough to hide the rounding of ``s``."""
    s = f / (2.0 + f)
    square = s * s
    return s * muladd(square, polynomial(square, LOG), -f)


def _with_limits(x: Real, logarithm: Real) -> Real:
    """Replace the logarithm of an `x` that is not positive and finite."""
    outside = where(x.equals(0.0), -math.inf, math.nan)
    return where(x > 0.0, where(x < math.inf, logarithm, x), outside)


def _natural(k: Real, f: Real) -> Real:
    return muladd(k, LN2_HEAD, f + muladd(k, LN2_TAIL, _curvature(f)))


def _extended_log(x: Real) -> tuple[Real, Real]:
    """Return ``log(x)`` as a head and a tail, with a relative error near ``2**-64``.

    A power multiplies this error by up to 745, so the first two terms of the series are carried
    in twice the working precision.
    """
    k, f = _split(x)
    reciprocal = 1.0 / (2.0 + f)
    s = f * reciprocal
    linear = s + s
    s_tail = fma(-s, f, f - linear) * reciprocal

    square, square_tail = exact_product(s, s)
    cube, cube_tail = exact_product(square, s)
    cubic, tail = exact_product(cube, _TWO_THIRDS[0])
    tail = muladd(muladd(square_tail, s, cube_tail), _TWO_THIRDS[0], tail)
    # The derivative of the series, 2 / (1 - s**2), carries the tail of s into the result.
    tail = muladd(s_tail + s_tail, muladd(square, square, square) + 1.0, tail)
    higher = muladd(square, polynomial(square, LOG_EXTENDED), _TWO_THIRDS[1])

    head, first_error = exact_sum(k * LN2_HEAD, linear)
    head, second_error = exact_sum(head, cubic)
    tail = muladd(k, LN2_TAIL, tail + (first_error + second_error))
    return exact_sum(head, muladd(cube, higher, tail))


def _is_integer(x: Real) -> Mask:
    return rint(x).equals(x)


@unary
def log(x: Real) -> Real:
    """Return the natural logarithm."""
    return _with_limits(x, _natural(*_split(x)))


@unary
def log_of_normal(x: Real) -> Real:
    """Return `log`, sooner, for an `x` known to be positive, finite and not subnormal."""
    k, mantissa = _split_normal(x)
    return _natural(k, mantissa - 1.0)


@unary
def log1p(x: Real) -> Real:
    """Return ``log(1 + x)``, accurate near zero."""
    total = 1.0 + x
    k, mantissa = _split_normal(total)
    # The mantissa and the total differ only in their exponent fields, by k.
    scale = (mantissa.bits() - total.bits() + _bits_of(1.0)).as_real()
    lost = where(total < _INTEGER_SCALE, (x - (total - 1.0)) * scale, 0.0)
    return identity_near_zero(x, _with_limits(total, _natural(k, (mantissa - 1.0) + lost)))


@unary
def log2(x: Real) -> Real:
    """Return the logarithm to base 2."""
    k, f = _split(x)
    small = muladd(_curvature(f), _LOG2_E[0], f * _LOG2_E[1])
    return _with_limits(x, k + muladd(f, _LOG2_E[0], small))


@unary
def log10(x: Real) -> Real:
    """Return the logarithm to base 10."""
    k, f = _split(x)
    small = muladd(_curvature(f), _LOG10_E[0], muladd(k, _LOG10_2[1], f * _LOG10_E[1]))
    return _with_limits(x, muladd(k, _LOG10_2[0], muladd(f, _LOG10_E[0], small)))


@binary
def power(x: Real, y: Real) -> Real:
    """Return ``x**y``, with the special cases of C's ``pow``.

    A result that float64 could hold exactly, such as ``3**2``, can still be off in the last place.
    """
    base = abs(x)
    log_head, log_tail = _extended_log(base)
    head, tail = exact_product(y, _with_limits(base, log_head))
    result = exp_of_sum(head, muladd(y, log_tail, tail))

    integer = _is_integer(y)
    result = where(integer & ~_is_integer(0.5 * y), copysign(result, x), result)
    result = where((x < 0.0) & (x > -math.inf) & ~integer, math.nan, result)
    one = y.equals(0.0) | x.equals(1.0) | (x.equals(-1.0) & abs(y).equals(math.inf))
    return where(one, 1.0, result)
