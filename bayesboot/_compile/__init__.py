"""Expressions to machine code, through Numba, which only this package and its users import."""
