"""The user's data: containers, numbers and labels, checked once."""
