"""Logarithms and powers.

With ``x = 2**k (1 + f)`` and ``1 + f`` between ``sqrt(1/2)`` and ``sqrt(2)``, the series used is
``log(1 + f) = 2 atanh(s)``, where ``s = f / (2 + f)``.
"""

import math
import sys

import numpy as np

from . import _coefficients
from ._exponential import LN2_HEAD, LN2_TAIL, exp_of_sum
from ._ir import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    Mask,
    Operand,
    Real,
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
    return s * muladd(square, polynomial(square, _coefficients.LOG), -f)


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
    higher = muladd(square, polynomial(square, _coefficients.LOG_EXTENDED), _TWO_THIRDS[1])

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
