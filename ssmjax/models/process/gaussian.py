"""The Gaussian process, under any likelihood."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.model import Model
from ssmjax.core.parameters import parameter
from ssmjax.kernels.base import Kernel
from ssmjax.likelihoods.base import Likelihood
from ssmjax.likelihoods.student_t import StudentTNoise
from ssmjax.models.process.base import Process, check_kernel_and_trend, warn_of_blurred_inputs
from ssmjax.models.process.latent import LatentProcess, RobustProcess


def _forwarded(name: str) -> Any:
    def method(self: "GaussianProcess", *arguments: Any, **named: Any) -> Any:
        return getattr(self.as_process(), name)(*arguments, **named)

    return functools.update_wrapper(method, getattr(Model, name), updated=())


class GaussianProcess(Model):
    r"""Regression on a kernel, in time linear in the number of points, at any times and with any gaps.

    $$
    f \sim \mathcal{GP}(m, k), \qquad y_i \sim p(y \mid f(t_i))
    $$

    With Gaussian noise it is exact (Hartikainen and Särkkä 2010). Under any other likelihood, the filter
    matches moments in one pass, and `predict` and `smooth` iterate by expectation propagation.

    Args:
        kernel: The covariance $k$.
        noise_variance: The variance of Gaussian noise, which may be zero. Leave it out with a `likelihood`.
        trend: The mean $m$: a function of time, such as a `Polynomial`. `fit` learns a module's leaves.
        parallel: Whether to filter and smooth by an associative scan, for accelerators.
        noise_df: Makes the noise Student-t, with these degrees of freedom and the squared scale
            `noise_variance`, so that outliers barely move the state.
        likelihood: How the signal is observed, if not through noise: `Poisson()`, `NegativeBinomial(0.1)`,
            `Bernoulli()`, or your own `Likelihood`.

    Example:
        ```python
        sj.GaussianProcess(sj.LocalLevel(0.1) + sj.LocalSeason(12.0, 3), noise_variance=1.0)
        sj.GaussianProcess(sj.LocalLevel(0.01), likelihood=sj.Poisson())
        ```
    """

    kernel: Kernel
    noise_variance: Float[Array, ""] | None = parameter(
        constraints.nonnegative, role="variance", scalar=True, default=None
    )
    trend: Callable[[Array], Array] | None = eqx.field(default=None, kw_only=True)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)
    noise_df: Float[Array, ""] | None = parameter(
        constraints.greater_than(2.0), scalar=True, default=None, kw_only=True
    )
    likelihood: Likelihood | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_kernel_and_trend(self.kernel, self.trend)
        if self.likelihood is None and self.noise_variance is None:
            raise TypeError("Give a noise_variance, which may be 0, or a likelihood, such as Poisson().")
        if self.likelihood is not None and not isinstance(self.likelihood, Likelihood):
            raise TypeError(f"likelihood must be an object such as Poisson(), got {self.likelihood!r}.")
        if self.likelihood is not None and (self.noise_variance is not None or self.noise_df is not None):
            raise ValueError("A likelihood takes the place of noise_variance and noise_df. Leave them out.")
        if self.parallel and not self.is_exact:
            raise ValueError(
                "With noise_df or a likelihood each update depends on the last, "
                "so it cannot run with parallel=True."
            )
        self.as_process()

    @property
    def is_exact(self) -> bool:
        return self.likelihood is None and self.noise_df is None

    def as_process(self) -> Process:
        # The one place that looks at how the signal is observed.
        if self.is_exact:
            return Process(self.kernel, self.noise_variance, trend=self.trend, parallel=self.parallel)
        if self.likelihood is not None:
            return LatentProcess(self.kernel, 0.0, trend=self.trend, likelihood=self.likelihood)
        noise = StudentTNoise(self.noise_variance, self.noise_df)
        return RobustProcess(self.kernel, 0.0, trend=self.trend, likelihood=noise)

    @property
    def input_size(self) -> int:
        return self.kernel.input_size

    @property
    def takes_error_bars(self) -> bool:
        return self.likelihood is None

    def check(self, t: Array, y: Array | None, x: Array | None) -> None:
        self.kernel.check(t)
        warn_of_blurred_inputs(self.kernel, y, x)
        if self.likelihood is not None and y is not None:
            self.likelihood.check(y)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        self.kernel.check(np.concatenate([t, t_new]))

    initial_state = _forwarded("initial_state")
    step = _forwarded("step")
    filter = _forwarded("filter")
    log_likelihood = _forwarded("log_likelihood")
    forecast = _forwarded("forecast")
    sample = _forwarded("sample")
    predict = _forwarded("predict")
    sample_posterior = _forwarded("sample_posterior")
    components = _forwarded("components")
    smooth_states = _forwarded("smooth_states")
