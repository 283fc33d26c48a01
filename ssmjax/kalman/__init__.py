"""Kalman filtering and smoothing over plain matrices."""
