"""The Bayesian bootstrap of nonlinear regression."""
