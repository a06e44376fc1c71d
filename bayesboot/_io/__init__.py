"""The user's data: containers, files as people save them, and the example data sets."""
