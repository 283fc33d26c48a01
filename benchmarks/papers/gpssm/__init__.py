"""Svensson, Solin, Särkkä and Schön (2016): the experiments of section 5, and a few more."""

from benchmarks.papers.gpssm.measured import damper, sweden, system_identification
from benchmarks.papers.gpssm.synthetic import defaults, kink, speed, tanh

EXPERIMENTS = (tanh, kink, speed, defaults, damper, sweden, system_identification)
