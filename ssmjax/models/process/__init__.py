"""Gaussian and Student-t processes: regression on a kernel, by the Kalman engine."""
