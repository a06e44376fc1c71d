"""A model's mean and its derivatives for a batch, from an expression or from a function."""
