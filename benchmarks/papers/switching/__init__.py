"""Adaptive time series forecasting with Markovian variance switching (Abélès et al.)."""

from benchmarks.papers.switching.synthetic import speed, table_1

EXPERIMENTS = (table_1, speed)
