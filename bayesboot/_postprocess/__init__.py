"""What is computed from a result: intervals, derived quantities, predictions and plots."""
