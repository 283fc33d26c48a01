"""Adaptive time series forecasting with Markovian variance switching (Abélès et al.)."""

from benchmarks.papers.switching.figures import figure_2, figure_3
from benchmarks.papers.switching.load import france_load, france_load_before_2021, table_2
from benchmarks.papers.switching.recovery import recovery
from benchmarks.papers.switching.synthetic import speed, table_1
from benchmarks.papers.switching.variational import svi_and_ascent, variational_remark

EXPERIMENTS = (
    table_1,
    table_2,
    figure_2,
    figure_3,
    variational_remark,
    svi_and_ascent,
    speed,
    recovery,
    france_load,
    france_load_before_2021,
)
