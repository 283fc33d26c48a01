"""Regression whose coefficients drift at a rate that switches (Abélès, de Vilmarest and Wintenberger).

`regimes` holds what the three forecasters share: `regression`, `randomized` and `windowed`. `variational`
infers a whole series, by coordinate ascent (`meanfield`) or by SVI (`guide`, `factors`). `marginal` has Kim's
likelihood, on which the NumPyro `program` is built.
"""

from ssmjax.models.switching.guide import SwitchingELBO, switching_guide, switching_joint
from ssmjax.models.switching.history import SwitchingHistory, switching_history
from ssmjax.models.switching.program import switching_program
from ssmjax.models.switching.randomized import RandomizedSwitchingRegression
from ssmjax.models.switching.regression import SwitchingRegression
from ssmjax.models.switching.variational import RegimePosterior, variational_bayes
from ssmjax.models.switching.windowed import VariationalSwitchingRegression

__all__ = [
    "RandomizedSwitchingRegression",
    "RegimePosterior",
    "SwitchingELBO",
    "SwitchingHistory",
    "SwitchingRegression",
    "VariationalSwitchingRegression",
    "switching_guide",
    "switching_history",
    "switching_joint",
    "switching_program",
    "variational_bayes",
]
