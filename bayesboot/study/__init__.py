"""Simulation studies: sampling distributions and coverage, for any model, design and noise."""

from bayesboot.study._coverage import coverage
from bayesboot.study._pivots import pivot_distribution

__all__ = ["coverage", "pivot_distribution"]
