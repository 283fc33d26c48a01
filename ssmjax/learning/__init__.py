"""Fitting, optax rules, the NumPyro bridge and search."""
