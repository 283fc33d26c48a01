"""Linear models of several series, which take their shape and their start from the data."""
