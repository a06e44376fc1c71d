"""The circular functions and their inverses."""

from . import _coefficients
from ._ir import (
    Bits,
    Real,
    copysign,
    identity_near_zero,
    muladd,
    polynomial,
    sqrt,
    unary,
    where,
)
from ._quadrant import HALF_PI, HALF_PI_TAIL, reduce_angle


def _reduced_sin_cos(x: Real) -> tuple[Bits, Real, Real]:
    """Return the quadrant of ``|x|`` and the sine and cosine of its remainder.

    `sin`, `cos` and `tan` all emit these same instructions, so LLVM runs them once per argument.
    """
    quadrant, r, tail = reduce_angle(x)
    square = r * r
    sine_tail = muladd(square, -0.5 * tail, tail)
    sine = r + muladd(r * square, polynomial(square, _coefficients.SIN), sine_tail)
    quartic = muladd(square * square, polynomial(square, _coefficients.COS), -(r * tail))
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
    return t, t * square * polynomial(square, _coefficients.ARCSIN)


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
    excess = t * square * polynomial(square, _coefficients.ARCTAN)
    return copysign(_from_half_pi(where(steep, 1.0, where(middle, 0.5, 0.0)), t, excess), x)
