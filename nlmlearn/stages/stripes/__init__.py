"""A sensor's offsets of rows and columns, and a film's ripple."""
