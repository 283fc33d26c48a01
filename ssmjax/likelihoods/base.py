"""What a likelihood is, and all that follows from its log density."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.checks import is_concrete
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, gaussian_log_density
from ssmjax.core.linalg import safe_sqrt
from ssmjax.core.parameters import Parameterized
from ssmjax.likelihoods.compound import Compound
from ssmjax.likelihoods.quadrature import locate, panels, rises_for_ever
from ssmjax.likelihoods.tabulated import Table

_SIGNALS = np.linspace(-6, 6, 81)
_SIGNAL_WEIGHTS = np.exp(-(_SIGNALS**2) / 2) / np.exp(-(_SIGNALS**2) / 2).sum()
_LEAST_PRECISION = 1e-4
"""The least that a site adds to the precision, relative to the likelihood's own or the signal's."""
_WIDE = 25.0
"""The variance of a prior that gives a peak to a likelihood with none, such as a variance's at a zero."""


def _wide_prior(needed: Array, signal: Array) -> Array:
    return -(jnp.where(needed, signal, 0) ** 2) / (2 * _WIDE)


class Site(NamedTuple):
    """A Gaussian observation of the signal that stands in for a true one."""

    y: Float[Array, "*time"]
    variance: Float[Array, "*time"]
    log_density: Float[Array, "*time"]
    """That of the true value. Under a diffuse signal, what it exceeds the Gaussian observation's by."""


class Likelihood(Parameterized):
    r"""How a signal $f$ is observed: $p(y \mid f)$. Subclass this to write your own.

    Only `log_density` is needed, and `support` if $y$ is not any real number. Updates, predictive
    distributions and draws follow numerically. Fields declared with `parameter` are learned by `fit`.

    Example:
        ```python
        class Exponential(sj.Likelihood):
            support = constraints.positive

            def log_density(self, y, signal):
                return -signal - y * jnp.exp(-signal)
        ```
    """

    support: ClassVar[constraints.Constraint] = constraints.real
    """The values that `y` can take, as a NumPyro constraint."""

    @abc.abstractmethod
    def log_density(self, y: Float[Array, ""], signal: Float[Array, ""]) -> Float[Array, ""]:
        """The normalised log density, or log probability, of one value. It must be smooth in `signal`."""

    def sample(self, signal: Float[Array, "*shape"], key: PRNGKeyArray) -> Float[Array, "*shape"]:
        """A draw of `y` for each signal. The default inverts a table of the density, which is slow."""
        given = signal.ravel(), jax.random.uniform(key, (signal.size,), signal.dtype, 1e-7)
        draws = jax.lax.map(lambda row: self._table(row[0]).quantile(row[1]), given).reshape(signal.shape)
        return jnp.round(draws) if self.support.is_discrete else draws

    def check(self, y: Array) -> None:
        if not is_concrete(y):
            return
        values = np.asarray(y)
        with jax.ensure_compile_time_eval():
            bad = ~np.isnan(values) & ~np.asarray(self.support(values))
        for index in np.argwhere(bad).tolist():
            raise ValueError(
                f"y{index} is {values[tuple(index)]:g}, but {type(self).__name__} takes {self._takes}. "
                "Mend the value, make it NaN to leave it out, or choose another likelihood."
            )

    @property
    def _takes(self) -> str:
        return f"only values in {self.support}"

    def locate(self, y: Float[Array, ""]) -> tuple[Array, Array]:
        # The signal that `y` alone points to, and the variance of that, which is infinite without a peak.
        peakless = rises_for_ever(lambda signal: self.log_density(y, signal), y)
        center, width = locate(
            lambda signal: self.log_density(y, signal) + _wide_prior(peakless, signal), jnp.zeros_like(y)
        )
        return center, jnp.where(peakless, jnp.inf, width**2)

    def _table(self, signal: Float[Array, ""]) -> Table:
        return Table.of(lambda y: self.log_density(y, signal), self.support, signal)

    def _tables(self, signal: Gaussian) -> Table:
        signals = signal.mean + safe_sqrt(signal.variance) * _SIGNALS.astype(signal.mean.dtype)
        return jax.vmap(self._table)(signals)

    def predictive_moments(self, signal: Gaussian) -> tuple[Array, Array]:
        means, variances = jax.vmap(Table.moments)(self._tables(signal))
        weights = _SIGNAL_WEIGHTS.astype(means.dtype)
        return weights @ means, weights @ (variances + (means - weights @ means) ** 2)

    def predictive_cdf(self, signal: Gaussian) -> Callable[[Array], Array]:
        tables, weights = self._tables(signal), _SIGNAL_WEIGHTS.astype(signal.mean.dtype)

        def cdf(y: Array) -> Array:
            edge = jnp.floor(y) + 0.5 if self.support.is_discrete else y
            return weights @ jax.vmap(Table.cdf, (0, None))(tables, edge)

        return cdf

    def predict(self, signal: Gaussian) -> Prediction:
        return Compound.of(self, signal)

    def _mode(self, mean: Array, deviation: Array, y: Array, start: Array) -> tuple[Array, Array]:
        """The mode and the width of the posterior, in the signal's standard deviations."""
        slope = jax.grad(lambda z: self.log_density(y, mean + deviation * z))

        def newton(z: Array, _: None) -> tuple[Array, Array]:
            first, second = jax.jvp(slope, (z,), (jnp.ones_like(z),))
            precision = 1 + jnp.maximum(-second, 0)
            return z + jnp.nan_to_num((first - z) / precision, posinf=0, neginf=0), precision

        mode, precisions = jax.lax.scan(newton, start, length=10)
        return mode, jnp.nan_to_num(jax.lax.rsqrt(precisions[-1]), nan=1)

    def site(self, signal: Gaussian, y: Float[Array, ""]) -> Site:
        # The Gaussian observation that gives the signal the mean and the variance of its true posterior.
        missing, diffuse = jnp.isnan(y), jnp.isinf(signal.variance)
        y = jnp.where(missing, self.support.feasible_like(y), y).astype(float)
        center, own = self.locate(y)
        peakless = jnp.isinf(own)
        own = jnp.where(peakless, _WIDE, own)
        mean = jnp.where(diffuse | missing, center, signal.mean)
        variance = jnp.where(diffuse | missing, own, jnp.maximum(signal.variance, 1e-14 * own))
        deviation = jnp.sqrt(variance)

        start = (center - mean) * deviation / (variance + own)
        mode, width = Likelihood._mode(*stop_gradient((self, mean, deviation, y, start)))
        z, weights = panels(
            jnp.stack([0, mode, (center - mean) / deviation]),
            jnp.stack([1, width, jnp.sqrt(own) / deviation]),
        )
        # Far from the mode a density may overflow, and its weight is nothing anyway.
        scored = jax.vmap(jax.value_and_grad(self.log_density, 1), (None, 0))
        rough, rough_slopes = stop_gradient(scored(y, mean + deviation * z))
        rough = jnp.where(jnp.isfinite(rough + rough_slopes), rough - z**2 / 2, -jnp.inf)
        counts = (rough > rough.max() - 50) & (weights > 0)
        z = jnp.where(counts, z, z[jnp.argmax(rough)])
        logs, slopes = scored(y, mean + deviation * z)
        logs = jnp.where(counts, logs - z**2 / 2 + jnp.log(jnp.where(counts, weights, 1)), -jnp.inf)
        log_density, posterior = jax.nn.logsumexp(logs) - np.log(2 * np.pi) / 2, jax.nn.softmax(logs)

        # By Stein's lemma the site's precision is the regression of the score on the signal. The difference
        # of the posterior's and the prior's precisions would cancel.
        middle, slope = (posterior * z).sum(), (posterior * slopes).sum()
        scatter = posterior * (z - middle)
        precision = -(scatter * (slopes - slope)).sum() / (deviation * (scatter * (z - middle)).sum())
        precision = jnp.maximum(precision, _LEAST_PRECISION / (own + variance))
        alone = self.log_density(y, center) - gaussian_log_density(jnp.zeros(()), own)
        alone += _wide_prior(peakless, center)
        value = jnp.where(diffuse, center, mean + deviation * middle + slope / precision)
        log_density = jnp.where(self.support(y), jnp.where(diffuse, alone, log_density), jnp.nan)
        return Site(
            jnp.where(missing, jnp.nan, value),
            jnp.where(diffuse, own, 1 / precision),
            jnp.where(missing, 0, log_density),
        )
