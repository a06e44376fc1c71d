"""Simulation studies: sampling distributions and coverage, for any model, design and noise."""

from bayesboot.study._coverage import coverage
from bayesboot.study._paper import paper_tables
from bayesboot.study._pivots import pivot_distribution

__all__ = ["coverage", "paper_tables", "pivot_distribution"]
