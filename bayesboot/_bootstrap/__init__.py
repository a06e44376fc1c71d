"""The weights, the kinds of model that can be bootstrapped, and the review of a run."""
