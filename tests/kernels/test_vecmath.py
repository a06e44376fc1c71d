"""The vectorisable math functions against mpmath and NumPy."""

import functools
import math
import re
import sys

import mpmath
import numpy as np
import pytest
from llvmlite import binding
from numba import config, njit
from numba.core.errors import TypingError

from bayesboot._compile import exp_log
from bayesboot._compile.exp_log import exp, log, power
from bayesboot._compile.intrinsics import accumulate
from bayesboot._compile.source import VECTORISED
from bayesboot._compile.trigonometry import cos, sin

# The largest error allowed, in units in the last place.
ULPS = {
    "arccos": 1.5,
    "arcsin": 2.5,
    "arctan": 2.0,
    "cos": 1.5,
    "cosh": 2.0,
    "exp": 1.5,
    "expit": 2.5,
    "expm1": 2.0,
    "log": 1.5,
    "log1p": 1.5,
    "log2": 2.0,
    "log10": 2.0,
    "power": 1.5,
    "sin": 1.5,
    "sinh": 2.5,
    "tan": 3.0,
    "tanh": 3.0,
}
UNARY = [name for name in ULPS if name != "power"]
# NumPy's own SIMD routines promise no better.
NUMPY_ULPS = 4.0

LARGEST, SMALLEST_NORMAL, SMALLEST = sys.float_info.max, sys.float_info.min, 5e-324
NEAREST_TO_A_QUADRANT = math.ldexp(6381956970095103, 797)
# Its payload sits in the bits that the exponential reads as an exponent.
NAN_WITH_PAYLOAD = np.uint64(0x7FF8_0000_0000_0ABC).view(np.float64)

EXACT = {
    "arccos": mpmath.acos,
    "arcsin": mpmath.asin,
    "arctan": mpmath.atan,
    "expit": lambda x: 1 / (1 + mpmath.exp(-x)),
    "log2": lambda x: mpmath.log(x, 2),
}

needs_avx2 = pytest.mark.skipif(
    config.CPU_NAME is not None or not binding.get_host_cpu_features().get("avx2"),
    reason="Whether vectorising pays is LLVM's decision on other CPUs.",
)


@functools.cache
def compiled(name):
    function = VECTORISED.get(name) or getattr(exp_log, name)

    def unary(out, x):
        for i in range(x.size):
            out[i] = function(x[i])

    def binary(out, x, y):
        for i in range(x.size):
            out[i] = function(x[i], y[i])

    vector = "float64[::1]"
    if name == "power":
        return njit(f"void({vector}, {vector}, {vector})")(binary)
    return njit(f"void({vector}, {vector})")(unary)


def evaluate(name, *arguments):
    out = np.empty_like(arguments[0])
    compiled(name)(out, *arguments)
    return out


def from_numpy(name, *arguments):
    with np.errstate(all="ignore"):
        if name == "expit":
            (x,) = arguments
            return np.exp(np.minimum(x, 0)) / (1 + np.exp(-np.abs(x)))
        return getattr(np, name)(*arguments)


def both_signs(values):
    values = np.asarray(values, dtype=float)
    return np.concatenate([values, -values])


def with_neighbours(values):
    with np.errstate(over="ignore"):
        return np.concatenate([np.nextafter(values, 0), values, np.nextafter(values, np.inf)])


def any_float(rng, size):
    """Random bit patterns, which are log-uniform over the whole range in both signs."""
    return rng.integers(0, 2**64, size, dtype=np.uint64).view(np.float64)


def near_one(rng, size):
    return 1 + rng.uniform(-0.5, 0.5, size) * 2 ** rng.uniform(-50, 0, size)


def assert_matches_numpy(name, *arguments):
    actual, expected = evaluate(name, *arguments), from_numpy(name, *arguments)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~finite], expected[~finite])
    actual, expected = actual[finite], expected[finite]
    np.testing.assert_array_equal(np.signbit(actual), np.signbit(expected))
    ulp = np.spacing(np.minimum(np.abs(expected), LARGEST / 1.5))
    assert np.max(np.abs(actual - expected) / ulp, initial=0) <= ULPS[name] + NUMPY_ULPS


def assert_matches_mpmath(name, *arguments):
    function = EXACT.get(name) or getattr(mpmath, name)
    with mpmath.workprec(120):
        for actual, *point in zip(evaluate(name, *arguments), *arguments, strict=True):
            exact = function(*map(mpmath.mpf, point))
            if math.isinf(float(exact)):
                assert actual == float(exact), point
            else:
                assert abs(mpmath.mpf(actual) - exact) / math.ulp(float(exact)) <= ULPS[name], point


def is_vectorised(kernel):
    return bool(re.search(r"fmuladd\.v\d+f64", kernel.inspect_llvm(kernel.signatures[0])))


def test_exports():
    assert set(VECTORISED) == set(ULPS)


def test_the_unchecked_logarithm_is_the_logarithm_on_normal_numbers():
    rng = np.random.default_rng(0)
    x = np.abs([*any_float(rng, 5000), *near_one(rng, 500), SMALLEST_NORMAL, LARGEST])
    x = x[(x >= SMALLEST_NORMAL) & (x <= LARGEST)]
    np.testing.assert_array_equal(evaluate("log_of_normal", x), evaluate("log", x))


@pytest.mark.parametrize("name", UNARY)
def test_hard_points(name):
    rng = np.random.default_rng(1)
    seams = [2.0**-54, 0.5, 1, 2, 20, 40, 2.0**52, 2.0**53, math.sqrt(0.5), math.sqrt(2)]
    seams += [math.sqrt(2) - 1, 1 - math.sqrt(0.5)]
    seams += [k * math.log(2) / 4 for k in range(1, 7)] + [k * math.pi / 4 for k in range(1, 9)]
    limits = [708.3964185322641, 709.782712893384, 710.4758600739439, 745.1332191019411]
    x = both_signs(
        [
            *with_neighbours([*seams, *limits, SMALLEST_NORMAL]),
            SMALLEST,
            *near_one(rng, 30),
            *rng.uniform(0, 2, 60),
            *rng.uniform(700, 746, 20),
        ]
    )
    if name in ("arcsin", "arccos"):
        x = x[np.abs(x) <= 1]
    elif name.startswith("log"):
        x = x[x > (-1 if name == "log1p" else 0)]
    assert_matches_mpmath(name, x)


@functools.cache
def angles_near_quadrants():
    """For each exponent, a mantissa that continued fractions put next to a multiple of pi / 2."""
    with mpmath.workprec(1400):
        two_over_pi = int(mpmath.ldexp(2 / mpmath.pi, 1300))
    angles = [NEAREST_TO_A_QUADRANT, LARGEST]
    for exponent in range(-52, 972):
        a, b = 1 << 1300, (two_over_pi << (exponent + 52) >> 52) % (1 << 1300)
        previous, mantissa = 0, 1
        while (following := a // b * mantissa + previous) < 2**53:
            previous, mantissa, a, b = mantissa, following, b, a % b
        angles.append(math.ldexp(mantissa, exponent))
    return np.array(angles)


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_angles_near_multiples_of_half_pi(name):
    assert_matches_mpmath(name, angles_near_quadrants())


@pytest.mark.parametrize("name", UNARY)
def test_whole_range(name):
    rng = np.random.default_rng(2)
    size = 40_000
    samples = [any_float(rng, 2 * size), 2 ** rng.uniform(-60, 70, size), near_one(rng, size)]
    samples += [rng.uniform(0, limit, size) for limit in (2, 50, 760)]
    assert_matches_numpy(name, both_signs(np.concatenate(samples)))


@pytest.mark.parametrize("name", UNARY)
def test_special_values(name):
    exact = both_signs([0, np.inf, np.nan, NAN_WITH_PAYLOAD])
    np.testing.assert_array_equal(evaluate(name, exact), from_numpy(name, exact))
    x = np.concatenate([exact, both_signs([SMALLEST, SMALLEST_NORMAL, 1, 800, 1e300, LARGEST])])
    # The copies reach both the vector body of the loop and its scalar remainder.
    assert_matches_numpy(name, x[:3].copy())
    assert_matches_numpy(name, np.tile(x, 11))


@pytest.mark.parametrize(
    "name", ["expm1", "log1p", "sin", "tan", "arcsin", "arctan", "sinh", "tanh"]
)
def test_tiny_arguments_are_returned_unchanged(name):
    x = both_signs([SMALLEST, 3 * SMALLEST, 1e-310, SMALLEST_NORMAL, 1e-200, 1e-20])
    np.testing.assert_array_equal(evaluate(name, x), x)


def test_logarithms_of_powers_of_the_base_are_exact():
    twos, tens = np.arange(-1074, 1024), np.arange(-307, 309)
    np.testing.assert_array_equal(evaluate("log2", np.ldexp(1.0, twos)), twos)
    np.testing.assert_array_equal(
        evaluate("log10", np.array([float(f"1e{n}") for n in tens])), tens
    )


def bases_and_exponents(size):
    """Pairs whose powers run from underflow to overflow."""
    rng = np.random.default_rng(3)
    x = np.concatenate([any_float(rng, size), near_one(rng, size), rng.uniform(0.6, 1.5, size)])
    x = np.abs(x[np.isfinite(x)])
    x = x[x != 1]
    return x, rng.uniform(-750, 715, x.size) / np.log(x)


def test_power_hard_points():
    assert_matches_mpmath("power", *bases_and_exponents(300))


def test_power_whole_range():
    x, y = bases_and_exponents(50_000)
    assert_matches_numpy("power", x, y)
    assert_matches_numpy("power", -x, np.rint(y))
    assert_matches_numpy("power", *any_float(np.random.default_rng(4), (2, 100_000)))


def test_power_special_values():
    values = [0, SMALLEST, 0.5, 1 - 2.0**-53, 1, 1 + 2.0**-52, 2, 2.5, 3, 1074, 1075]
    values += [2.0**52 - 0.5, 2.0**52 + 1, 2.0**53 - 1, 2.0**53, 1e300, LARGEST, np.inf, np.nan]
    x, y = (grid.ravel() for grid in np.meshgrid(both_signs(values), both_signs(values)))
    assert_matches_numpy("power", x, y)
    expected = from_numpy("power", x, y)
    exact = (np.abs(x) == 1) | (y == 0) | (expected == 0)
    np.testing.assert_array_equal(evaluate("power", x, y)[exact], expected[exact])


def test_integers_and_float32_are_cast():
    @njit
    def kernel(n, x):
        return exp(0), power(2, -3), power(n, 2), cos(0), log(x), accumulate(1, n, True)

    assert kernel(-4, np.float32(3)) == pytest.approx((1, 0.125, 16, 1, math.log(3), -3), rel=1e-15)


def test_complex_arguments_are_refused():
    with pytest.raises(TypingError):
        njit(lambda z: exp(z))(1j)


@needs_avx2
@pytest.mark.parametrize("name", ULPS)
def test_loops_vectorise(name):
    assert is_vectorised(compiled(name))


@njit(nogil=True, error_model="numpy")
def weighted_sums(x, w, a):
    first = second = 0.0
    for i in range(x.size):
        t = exp(-a * x[i]) + power(x[i], a) + sin(a * x[i])
        first = accumulate(first, w[i], t)
        second = accumulate(second, w[i] * t, cos(a * x[i]))
    return first, second


@pytest.mark.parametrize("size", [0, 1, 7, 33, 1000])
def test_accumulate_sums(size):
    x, w = np.random.default_rng(5).uniform(0, 1, (2, size))
    t = np.exp(-1.5 * x) + x**1.5 + np.sin(1.5 * x)
    expected = (w @ t, (w * t) @ np.cos(1.5 * x))
    assert weighted_sums(x, w, 1.5) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("weight", [np.inf, -np.inf, np.nan])
def test_accumulate_keeps_values_that_are_not_finite(weight):
    w = np.ones(100)
    w[5] = weight
    np.testing.assert_array_equal(weighted_sums(np.full(100, 0.5), w, 1.5), [weight, weight])


@needs_avx2
def test_sums_vectorise():
    weighted_sums(np.ones(1), np.ones(1), 1.5)
    assert is_vectorised(weighted_sums)
