"""Arithmetic notation for LLVM IR, and the decorators that turn it into Numba intrinsics.

A function written over `Real` runs once, at compile time, and leaves straight-line instructions
in its caller. No instruction has a fast-math flag, so LLVM keeps the order written.

A call to the C library stops a loop from vectorising. The functions of `exp_log` and
`trigonometry` expand in place to
branch-free arithmetic instead. They are within a few units in the last place over the whole
float64 range, and treat infinities, NaN, signed zeros and subnormal numbers as NumPy does.

They can be called only from compiled code, and cast real arguments to float64. The caller must
not set ``fastmath``, which would reorder the range reductions; `accumulate` lets sums vectorise
without it. On a CPU without fused multiply-add, `power`, `sin`, `cos` and `tan` are as accurate
but much slower.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

_DOUBLE = ir.DoubleType()
_INT64 = ir.IntType(64)

FRACTION_BITS = 52
EXPONENT_BIAS = 1023
# Adding this to a number below 2**51 rounds it to an integer, held in the low bits of the sum.
ROUNDER = 1.5 * 2.0**FRACTION_BITS


class _Value:
    """An IR value and the builder that appends to its block."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value


class Mask(_Value):
    """The result of a comparison."""

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("A Mask has no value at compile time; use where().")


class Bits(_Value):
    """An unsigned 64-bit integer with wrapping arithmetic."""

    def _apply(self, operation: Any, other: Bits | int) -> Bits:
        operand = other.value if isinstance(other, Bits) else _INT64(other)
        return Bits(self.builder, operation(self.value, operand))

    def __add__(self, other: Bits | int) -> Bits:
        return self._apply(self.builder.add, other)

    def __sub__(self, other: Bits | int) -> Bits:
        return self._apply(self.builder.sub, other)

    def __and__(self, other: Bits | int) -> Bits:
        return self._apply(self.builder.and_, other)

    def __or__(self, other: Bits | int) -> Bits:
        return self._apply(self.builder.or_, other)

    def __xor__(self, other: Bits | int) -> Bits:
        return self._apply(self.builder.xor, other)

    def __lshift__(self, count: int) -> Bits:
        return self._apply(self.builder.shl, count)

    def __rshift__(self, count: int) -> Bits:
        return self._apply(self.builder.lshr, count)

    def is_odd(self) -> Mask:
        """Test the lowest bit."""
        return Mask(self.builder, self.builder.icmp_unsigned("!=", (self & 1).value, _INT64(0)))

    def as_real(self) -> Real:
        """Reinterpret as a float64."""
        return Real(self.builder, self.builder.bitcast(self.value, _DOUBLE))


class Real(_Value):
    """A float64. Every comparison with NaN is false."""

    def _apply(self, operation: Any, other: Operand) -> Real:
        return Real(self.builder, operation(self.value, _unwrap(other)))

    def _compare(self, operator: str, other: Operand) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered(operator, self.value, _unwrap(other)))

    def __add__(self, other: Operand) -> Real:
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: Operand) -> Real:
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: Operand) -> Real:
        return self._apply(self.builder.fmul, other)

    def __truediv__(self, other: Operand) -> Real:
        return self._apply(self.builder.fdiv, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Real:
        return Real(self.builder, _unwrap(other)) - self

    def __rtruediv__(self, other: float) -> Real:
        return Real(self.builder, _unwrap(other)) / self

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Real:
        return _call("fabs", self)

    def __lt__(self, other: Operand) -> Mask:
        return self._compare("<", other)

    def __gt__(self, other: Operand) -> Mask:
        return self._compare(">", other)

    def equals(self, other: Operand) -> Mask:
        """Test for equality."""
        return self._compare("==", other)

    def bits(self) -> Bits:
        """Reinterpret as an integer."""
        return Bits(self.builder, self.builder.bitcast(self.value, _INT64))


Operand = Real | float


def _unwrap(x: Operand) -> Any:
    return x.value if isinstance(x, Real) else _DOUBLE(float(x))


def _call(name: str, first: Real, *rest: Operand) -> Real:
    arguments = [first.value, *map(_unwrap, rest)]
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(arguments))
    function = cgutils.get_or_insert_function(first.builder.module, kind, f"llvm.{name}.f64")
    return Real(first.builder, first.builder.call(function, arguments))


def fma(a: Real, b: Operand, c: Operand) -> Real:
    """Return ``a * b + c`` rounded once, in software if the CPU has no such instruction."""
    return _call("fma", a, b, c)


def muladd(a: Real, b: Operand, c: Operand) -> Real:
    """Return ``a * b + c`` rounded once or twice, whichever is faster."""
    return _call("fmuladd", a, b, c)


def sqrt(x: Real) -> Real:
    """Return the square root."""
    return _call("sqrt", x)


def rint(x: Real) -> Real:
    """Round to the nearest integer."""
    return _call("rint", x)


def copysign(magnitude: Real, sign: Real) -> Real:
    """Return `magnitude` with the sign of `sign`."""
    return _call("copysign", magnitude, sign)


def where(mask: Mask, if_true: Operand, if_false: Operand) -> Real:
    """Select one of two values without branching."""
    return Real(mask.builder, mask.builder.select(mask.value, _unwrap(if_true), _unwrap(if_false)))


def at_most(x: Real, limit: float) -> Real:
    """Clip from above, keeping NaN."""
    return where(x > limit, limit, x)


def at_least(x: Real, limit: float) -> Real:
    """Clip from below, keeping NaN."""
    return where(x < limit, limit, x)


def identity_near_zero(x: Real, result: Real) -> Real:
    """Return `x` where it is tiny and `result` elsewhere, for functions ``x + O(x**2)``.

    This preserves the sign of zero and the last bits of subnormal numbers.
    """
    return where(abs(x) < 2.0**-54, x, result)


def exact_product(a: Real, b: Operand) -> tuple[Real, Real]:
    """Return the rounded product and its rounding error."""
    product = a * b
    return product, fma(a, b, -product)


def exact_sum(a: Real, b: Real) -> tuple[Real, Real]:
    """Return the rounded sum and its rounding error.

    `a` must be a multiple of the last place of `b`, as it is when ``|a| >= |b|`` or ``a == 0``.
    """
    total = a + b
    return total, (a - total) + b


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """Evaluate a polynomial whose coefficients are given lowest degree first.

    Horner's rule runs in ``x**2`` over pairs of terms, which halves the dependency chain.
    """
    square = x * x
    pairs = range(0, len(coefficients) - 1, 2)
    terms: list[Operand] = [muladd(x, coefficients[i + 1], coefficients[i]) for i in pairs]
    if len(coefficients) % 2:
        terms.append(coefficients[-1])
    total = muladd(square, terms.pop(), terms.pop())
    while terms:
        total = muladd(square, total, terms.pop())
    return total


def lookup(name: str, table: Callable[[], NDArray[np.float64]], index: Bits) -> Real:
    """Load ``table()[index]``, unchecked, from a constant that each module holds under `name`."""
    builder = index.builder
    constant = builder.module.globals.get(name)
    if constant is None:
        data = cgutils.make_bytearray(table().tobytes())
        constant = cgutils.global_constant(builder.module, name, data)
        constant.align = 64
    start = builder.bitcast(constant, _DOUBLE.as_pointer())
    return Real(builder, builder.load(builder.gep(start, [index.value], inbounds=True)))


def _overload(emit: Callable[..., Real], *arguments: Any) -> Any:
    """Return the signature and code generator for `emit`, or None unless all types are real."""
    if not all(isinstance(kind, types.Float | types.Integer | types.Boolean) for kind in arguments):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(*(Real(builder, value) for value in values)).value

    # Numba casts the arguments to the types in the signature.
    return types.float64(*[types.float64] * len(arguments)), generate


def _register(emit: Callable[..., Real], typer: Any) -> Any:
    # Not functools.wraps: Numba would follow __wrapped__ to a signature without the context.
    for attribute in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(typer, attribute, getattr(emit, attribute))
    return intrinsic(typer)


def unary(emit: Callable[[Real], Real]) -> Any:
    """Make a function of one `Real` callable from compiled code."""
    return _register(emit, lambda context, x: _overload(emit, x))


def binary(emit: Callable[[Real, Real], Real]) -> Any:
    """Make a function of two `Real` values callable from compiled code."""
    return _register(emit, lambda context, x, y: _overload(emit, x, y))


def ternary(emit: Callable[[Real, Real, Real], Real]) -> Any:
    """Make a function of three `Real` values callable from compiled code."""
    return _register(emit, lambda context, x, y, z: _overload(emit, x, y, z))


@ternary
def accumulate(total: Real, a: Real, b: Real) -> Real:
    """Return ``total + a * b``, letting a loop keep one partial sum per vector lane.

    Only this addition may be reassociated, so NaN and infinity propagate and the code that
    computes `a` and `b` is left as written. The order of summation depends on the CPU.
    """
    builder = total.builder
    return Real(builder, builder.fadd(total.value, (a * b).value, flags=("reassoc", "contract")))
