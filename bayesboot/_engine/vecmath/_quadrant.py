"""Reduction of any float64 angle to a quadrant and a remainder of at most ``pi / 4``.

Write a large angle as ``m 2**e``, with ``m`` an integer. Whole turns do not matter, so the number
of quadrants is ``m`` times ``2**e (2 / pi) mod 4``, and a table holds that factor for each ``e``.
No float64 lies closer than ``2**-62`` quadrants to a nonzero multiple of ``pi / 2``, so the factor
needs 53 + 62 + 53 bits, or four float64 pieces.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ._ir import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    ROUNDER,
    Bits,
    Real,
    exact_product,
    exact_sum,
    lookup,
    muladd,
    rint,
    where,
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
