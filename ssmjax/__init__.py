"""Differentiable state-space forecasting in JAX."""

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
from ssmjax.learning.bayes import Posterior, SeriesDistribution, infer
from ssmjax.learning.fit import FitResult, Status, fit
from ssmjax.learning.online import gauss_newton, passive_aggressive
from ssmjax.models.linear_gaussian import LinearGaussian
from ssmjax.models.process.base import Polynomial
from ssmjax.models.process.gaussian import GaussianProcess
from ssmjax.models.process.online import OnlineGP
from ssmjax.models.process.student import StudentTProcess

if TYPE_CHECKING:
    from ssmjax.tables.forecaster import Forecaster, load

_compile_loops_whole()


def __getattr__(name: str) -> Any:
    """The table layer is imported on first use, since it brings pandas with it."""
    if name in ("Forecaster", "load"):
        from ssmjax.tables import forecaster

        return getattr(forecaster, name)
    raise AttributeError(f"module 'ssmjax' has no attribute {name!r}")
