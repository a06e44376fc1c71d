"""The one operation that LLVM may reorder."""

from ._ir import Real, ternary


@ternary
def accumulate(total: Real, a: Real, b: Real) -> Real:
    """Return ``total + a * b``, letting a loop keep one partial sum per vector lane.

    Only this addition may be reassociated, so NaN and infinity propagate and the code that
    computes `a` and `b` is left as written. The order of summation depends on the CPU.
    """
    builder = total.builder
    return Real(builder, builder.fadd(total.value, (a * b).value, flags=("reassoc", "contract")))
