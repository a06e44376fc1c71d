"""Scalar float64 functions that LLVM can vectorise inside a Numba loop.

A call to the C library stops a loop from vectorising. These functions expand in place to
branch-free arithmetic instead. They are within a few units in the last place over the whole
float64 range, and treat infinities, NaN, signed zeros and subnormal numbers as NumPy does.

They can be called only from compiled code, and cast real arguments to float64. The caller must
not set ``fastmath``, which would reorder the range reductions; `accumulate` lets sums vectorise
without it. On a CPU without fused multiply-add, `power`, `sin`, `cos` and `tan` are as accurate
but much slower.
"""

from ._accumulate import accumulate
from ._exponential import cosh, exp, expit, expm1, sinh, tanh
from ._logarithm import log, log1p, log2, log10, log_of_normal, power
from ._trigonometric import arccos, arcsin, arctan, cos, sin, tan

__all__ = [
    "accumulate",
    "arccos",
    "arcsin",
    "arctan",
    "cos",
    "cosh",
    "exp",
    "expit",
    "expm1",
    "log",
    "log1p",
    "log2",
    "log10",
    "log_of_normal",
    "power",
    "sin",
    "sinh",
    "tan",
    "tanh",
]
