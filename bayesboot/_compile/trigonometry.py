"""Trigonometric functions that LLVM can vectorise; see `intrinsics`.

Write a large angle as ``m 2**e``, with ``m`` an integer. Whole turns do not matter, so the number
of quadrants is ``m`` times ``2**e (2 / pi) mod 4``, and a table holds that factor for each ``e``.
No float64 lies closer than ``2**-62`` quadrants to a nonzero multiple of ``pi / 2``, so the factor
needs 53 + 62 + 53 bits, or four float64 pieces.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from bayesboot._compile.intrinsics import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    ROUNDER,
    Bits,
    Real,
    copysign,
    exact_product,
    exact_sum,
    identity_near_zero,
    lookup,
    muladd,
    polynomial,
    rint,
    sqrt,
    unary,
    where,
)

# Polynomial coefficients, lowest degree first, fitted as those of `exp_log` are.

# (sin(r) - r) / r**3 in r**2, for |r| <= pi / 4.
SIN = (
    -0.16666666666666666,
    0.008333333333330925,
    -0.00019841269836722418,
    2.755731608381636e-06,
    -2.5051127944014188e-08,
    1.5917848524808262e-10,
)

# (cos(r) - 1 + r**2 / 2) / r**4 in r**2, for |r| <= pi / 4.
COS = (
    0.041666666666666664,
    -0.0013888888888887382,
    2.480158729874307e-05,
    -2.7557317260008837e-07,
    2.0876143827993133e-09,
    -1.1382456778061306e-11,
)

# (arcsin(t) - t) / t**3 in t**2, for |t| <= 1 / 2.
ARCSIN = (
    0.16666666666666669,
    0.07499999999998411,
    0.04464285714640047,
    0.030381944134904228,
    0.022372173092238483,
    0.01735238907363553,
    0.013971268926651485,
    0.011478614420744116,
    0.010326580981628952,
    0.005440910449340162,
    0.01744713144728327,
    -0.014925759768723432,
    0.028809360730767213,
)

# (arctan(t) - t) / t**3 in t**2, for |t| <= 1 / 2.
ARCTAN = (
    -0.3333333333333333,
    0.19999999999999482,
    -0.14285714285598064,
    0.11111111100828136,
    -0.09090908616672476,
    0.07692294624749117,
    -0.06666434342670219,
    0.05879565110831652,
    -0.052400110557046846,
    0.04627637730505704,
    -0.03805581295690261,
    0.024989470619865874,
    -0.009203975768322404,
)

HALF_PI = math.pi / 2
HALF_PI_TAIL = 6.123233995736766e-17

_PIECES = 4
_FINITE_ROWS = 1024 - FRACTION_BITS
_FACTOR_BITS = 256


def _arctan_of_reciprocal(n: int, one: int) -> int:
    """Return ``arctan(1 / n)`` in fixed point, where `one` stands for 1."""
    total, term, order = 0, one // n, 1
    while term:
        total += term // order if order % 4 == 1 else -(term // order)
        term //= n * n
        order += 2
    return total


@functools.cache
def _factors() -> NDArray[np.float64]:
    """Return the table, flattened. Its last row is NaN, for angles that are not finite."""
    precision = _FINITE_ROWS + _FACTOR_BITS + 64
    one = 1 << precision
    # Machin's formula.
    pi = 16 * _arctan_of_reciprocal(5, one) - 4 * _arctan_of_reciprocal(239, one)
    two_over_pi = 2 * one * one // pi

    two = 2 << _FACTOR_BITS
    pieces = []
    for exponent in range(_FINITE_ROWS):
        rest = ((two_over_pi >> (precision - _FACTOR_BITS - exponent)) + two) % (2 * two) - two
        for _ in range(_PIECES):
            piece = float(rest)
            rest -= int(piece)
            pieces.append(math.ldexp(piece, -_FACTOR_BITS))
    return np.array(pieces + [math.nan] * _PIECES)


def reduce_angle(x: Real) -> tuple[Bits, Real, Real]:
    """Write ``|x|`` as ``quadrant * pi / 2 + head + tail``, up to whole turns.

    Returns
    -------
    quadrant : Bits
        Only the two lowest bits are meaningful.
    head, tail : Real
        The remainder, or NaN if `x` is not finite.
    """
    angle = abs(x)
    # Angles below 2**53 share the first row and are left unscaled. The row comes from 11 bits of
    # the exponent field, so it is inside the table whatever the angle.
    floor = 2.0**FRACTION_BITS
    first_field = EXPONENT_BIAS + FRACTION_BITS
    row = (where(angle < floor, floor, angle).bits() >> FRACTION_BITS) - first_field
    m = (angle.bits() - (row << FRACTION_BITS)).as_real()
    factor = [lookup("bayesboot.quadrants", _factors, (row << 2) + i) for i in range(_PIECES)]

    first, first_error = exact_product(m, factor[0])
    second, second_error = exact_product(m, factor[1])
    third, third_error = exact_product(m, factor[2])

    # Whole turns go first, because the product can be too large for its sum to keep a fraction.
    first = muladd(rint(0.25 * first), -4.0, first)
    rounded = (first + (first_error + second)) + ROUNDER
    first = first - (rounded - ROUNDER)

    # Any of these sums can cancel, so each keeps its rounding error.
    head, error_a = exact_sum(first, first_error)
    head, error_b = exact_sum(head, second)
    small, error_c = exact_sum(second_error, third)
    head, error_d = exact_sum(head, small)
    tail = (error_a + error_b) + (error_d + (error_c + muladd(m, factor[3], third_error)))

    radians, error = exact_product(head, HALF_PI)
    return rounded.bits(), radians, muladd(tail, HALF_PI, muladd(head, HALF_PI_TAIL, error))


def _reduced_sin_cos(x: Real) -> tuple[Bits, Real, Real]:
    """Return the quadrant of ``|x|`` and the sine and cosine of its remainder.

    `sin`, `cos` and `tan` all emit these same instructions, so LLVM runs them once per argument.
    """
    quadrant, r, tail = reduce_angle(x)
    square = r * r
    sine_tail = muladd(square, -0.5 * tail, tail)
    sine = r + muladd(r * square, polynomial(square, SIN), sine_tail)
    quartic = muladd(square * square, polynomial(square, COS), -(r * tail))
    return quadrant, sine, 1.0 + muladd(square, -0.5, quartic)


def _negate_if_odd(x: Real, count: Bits) -> Real:
    return (x.bits() ^ (count << 63)).as_real()


def _sign_bit(x: Real) -> Bits:
    return x.bits() >> 63


def _arcsin_parts(x: Real) -> tuple[Real, Real]:
    """Return ``t`` and ``arcsin(t) - t``, where ``t`` is at most 1/2.

    Up to 1/2, ``t = |x|``. Above, ``t = sqrt((1 - |x|) / 2)`` and ``arccos|x| = 2 arcsin(t)``.
    """
    outer = abs(x) > 0.5
    square = where(outer, muladd(abs(x), -0.5, 0.5), x * x)
    t = where(outer, sqrt(square), abs(x))
    return t, t * square * polynomial(square, ARCSIN)


def _from_half_pi(count: Real, head: Real, tail: Real) -> Real:
    """Return ``count * pi / 2 + head + tail``, for a `count` of zero or a power of two."""
    return muladd(count, HALF_PI, head) + muladd(count, HALF_PI_TAIL, tail)


@unary
def sin(x: Real) -> Real:
    """Return the sine of an angle in radians."""
    quadrant, sine, cosine = _reduced_sin_cos(x)
    value = where(quadrant.is_odd(), cosine, sine)
    return identity_near_zero(x, _negate_if_odd(value, (quadrant >> 1) ^ _sign_bit(x)))


@unary
def cos(x: Real) -> Real:
    """Return the cosine of an angle in radians."""
    quadrant, sine, cosine = _reduced_sin_cos(x)
    return _negate_if_odd(where(quadrant.is_odd(), sine, cosine), (quadrant + 1) >> 1)


@unary
def tan(x: Real) -> Real:
    """Return the tangent of an angle in radians."""
    quadrant, sine, cosine = _reduced_sin_cos(x)
    odd = quadrant.is_odd()
    ratio = where(odd, cosine, sine) / where(odd, sine, cosine)
    return identity_near_zero(x, _negate_if_odd(ratio, quadrant ^ _sign_bit(x)))


@unary
def arcsin(x: Real) -> Real:
    """Return the inverse sine, between ``-pi / 2`` and ``pi / 2``."""
    t, excess = _arcsin_parts(x)
    outer = abs(x) > 0.5
    scale = where(outer, -2.0, 1.0)
    return copysign(_from_half_pi(where(outer, 1.0, 0.0), scale * t, scale * excess), x)


@unary
def arccos(x: Real) -> Real:
    """Return the inverse cosine, between 0 and ``pi``."""
    t, excess = _arcsin_parts(x)
    outer = abs(x) > 0.5
    scale = _negate_if_odd(where(outer, 2.0, -1.0), _sign_bit(x))
    count = where(outer, where(x < 0.0, 2.0, 0.0), 1.0)
    return _from_half_pi(count, scale * t, scale * excess)


@unary
def arctan(x: Real) -> Real:
    """Return the inverse tangent, between ``-pi / 2`` and ``pi / 2``."""
    slope = abs(x)
    # Rotating back by pi / 4 or pi / 2 leaves a slope of at most 1/2, and slope - 1 is exact.
    middle, steep = slope > 0.5, slope > 2.0
    rise = where(steep, -1.0, where(middle, slope - 1.0, slope))
    run = where(steep, slope, where(middle, slope + 1.0, 1.0))
    t = rise / run
    square = t * t
    excess = t * square * polynomial(square, ARCTAN)
    return copysign(_from_half_pi(where(steep, 1.0, where(middle, 0.5, 0.0)), t, excess), x)
