"""Svensson, Solin, Särkkä and Schön (2016): the experiments of section 5, and a few more."""

from benchmarks.papers.gpssm.measured import (
    damper,
    damper_by_simulation,
    damper_without_delay,
    sweden,
    system_identification,
    systems_by_simulation,
)
from benchmarks.papers.gpssm.synthetic import defaults, figure_2, kink, sines, speed, tanh

EXPERIMENTS = (
    tanh,
    kink,
    figure_2,
    speed,
    sines,
    defaults,
    damper,
    damper_by_simulation,
    damper_without_delay,
    sweden,
    system_identification,
    systems_by_simulation,
)
