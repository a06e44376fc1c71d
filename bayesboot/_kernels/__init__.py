"""The inner loops: weighted sums in NumPy or compiled, and vectorised elementary functions."""
