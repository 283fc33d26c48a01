"""Differentiable state-space forecasting in JAX."""

from ssmjax.core.model import Model
from ssmjax.core.parameters import parameter, parameters
from ssmjax.core.predictions import Gaussian, Mixture, MultivariateGaussian, StudentT
from ssmjax.core.verbs import filter, forecast, log_likelihood, predict, sample, sample_posterior
from ssmjax.core.xla import compile_loops_whole

compile_loops_whole()
