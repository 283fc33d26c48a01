"""Adaptive time series forecasting with Markovian variance switching (Abélès et al.)."""

from benchmarks.papers.switching.load import france_load, france_load_before_2021
from benchmarks.papers.switching.recovery import recovery
from benchmarks.papers.switching.synthetic import speed, table_1

EXPERIMENTS = (table_1, speed, recovery, france_load, france_load_before_2021)
