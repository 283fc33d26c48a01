"""Regression whose coefficients drift at a rate that switches (Abélès, de Vilmarest and Wintenberger)."""

from ssmjax.models.switching.history import SwitchingHistory, switching_history
from ssmjax.models.switching.randomized import RandomizedSwitchingRegression
from ssmjax.models.switching.regression import SwitchingRegression

__all__ = ["RandomizedSwitchingRegression", "SwitchingHistory", "SwitchingRegression", "switching_history"]
