"""Regression whose coefficients drift at a rate that switches (Abélès, de Vilmarest and Wintenberger)."""

from ssmjax.models.switching.history import SwitchingHistory, switching_history
from ssmjax.models.switching.program import switching_program
from ssmjax.models.switching.randomized import RandomizedSwitchingRegression
from ssmjax.models.switching.regression import SwitchingRegression
from ssmjax.models.switching.variational import RegimePosterior, variational_bayes

__all__ = [
    "RandomizedSwitchingRegression",
    "RegimePosterior",
    "SwitchingHistory",
    "SwitchingRegression",
    "switching_history",
    "switching_program",
    "variational_bayes",
]
