"""Arrays in, arrays out: the solver, its evaluators and their execution. No labels."""
