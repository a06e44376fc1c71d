"""The result format: building ArviZ's container, and reading it back."""
