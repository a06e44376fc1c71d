"""The mathematics of intervals, on arrays. Leading axes are batches of data sets."""
