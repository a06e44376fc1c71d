"""The solver, the search for starts, the checks of an optimum and the refits. Arrays only."""
