"""Predictive distributions. Each is a pytree whose leading axes are time, or time and output."""
