"""The weights, the kinds of model that can be bootstrapped, and the checks of a run."""
