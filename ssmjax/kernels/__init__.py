"""Covariance functions, as the linear systems that generate them."""
