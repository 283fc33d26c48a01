"""Differentiable state-space forecasting in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from ssmjax.core.model import FilterResult, Model
from ssmjax.core.parameters import parameter, parameters
from ssmjax.core.predictions import Gaussian, Mixture, MultivariateGaussian, Prediction, StudentT
from ssmjax.core.verbs import components, filter, forecast, log_likelihood, predict, sample, sample_posterior
from ssmjax.core.xla import compile_loops_whole as _compile_loops_whole
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.matern import Matern, SpectralMatern
from ssmjax.kernels.periodic import Cosine, Periodic
from ssmjax.kernels.structural import LocalLevel, LocalSeason, LocalTrend, Regression
from ssmjax.learning.aggregation import Aggregation, aggregate
from ssmjax.learning.bayes import Posterior, SeriesDistribution, infer
from ssmjax.learning.fit import FitResult, Status, fit
from ssmjax.learning.online import gauss_newton, passive_aggressive
from ssmjax.learning.search import greedy_search
from ssmjax.models.linear_gaussian import LinearGaussian
from ssmjax.models.process.base import Polynomial
from ssmjax.models.process.gaussian import GaussianProcess
from ssmjax.models.process.online import OnlineGP
from ssmjax.models.process.student import StudentTProcess
from ssmjax.particles.filter import particle_filter
from ssmjax.particles.gibbs import draw_trajectory
from ssmjax.particles.model import ParticleModel

if TYPE_CHECKING:
    from ssmjax.models.gpssm import CovariancePrior, GPStateSpace, HilbertBasis, LinearBasis, ParticleGibbs
    from ssmjax.models.seasonal import SeasonalAutoregression
    from ssmjax.models.switching import (
        RandomizedSwitchingRegression,
        SwitchingRegression,
        switching_history,
        switching_program,
        variational_bayes,
    )
    from ssmjax.tables.forecaster import Forecaster, load

__all__ = [
    "Aggregation",
    "Cosine",
    "CovariancePrior",
    "FilterResult",
    "FitResult",
    "Forecaster",
    "GPStateSpace",
    "Gaussian",
    "GaussianProcess",
    "HilbertBasis",
    "Kernel",
    "LinearBasis",
    "LinearGaussian",
    "LocalLevel",
    "LocalSeason",
    "LocalTrend",
    "Matern",
    "Mixture",
    "Model",
    "MultivariateGaussian",
    "OnlineGP",
    "ParticleGibbs",
    "ParticleModel",
    "Periodic",
    "Polynomial",
    "Posterior",
    "Prediction",
    "RandomizedSwitchingRegression",
    "Regression",
    "SeasonalAutoregression",
    "SeriesDistribution",
    "SpectralMatern",
    "Status",
    "StudentT",
    "StudentTProcess",
    "SwitchingRegression",
    "aggregate",
    "components",
    "draw_trajectory",
    "filter",
    "fit",
    "forecast",
    "gauss_newton",
    "greedy_search",
    "infer",
    "load",
    "log_likelihood",
    "parameter",
    "parameters",
    "particle_filter",
    "passive_aggressive",
    "predict",
    "sample",
    "sample_posterior",
    "switching_history",
    "switching_program",
    "variational_bayes",
]

# Imported on first use, since they bring pandas and more of SciPy with them.
_LATER = {
    "models.gpssm": ("CovariancePrior", "GPStateSpace", "HilbertBasis", "LinearBasis", "ParticleGibbs"),
    "models.seasonal": ("SeasonalAutoregression",),
    "models.switching": (
        "RandomizedSwitchingRegression",
        "SwitchingRegression",
        "switching_history",
        "switching_program",
        "variational_bayes",
    ),
    "tables.forecaster": ("Forecaster", "load"),
}

_compile_loops_whole()


def __getattr__(name: str) -> Any:
    for module, names in _LATER.items():
        if name in names:
            return getattr(importlib.import_module(f"ssmjax.{module}"), name)
    raise AttributeError(f"module 'ssmjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
