"""A regression with names: from the user's description to arrays, and back to messages."""
