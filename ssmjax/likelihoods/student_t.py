"""Student-t observation noise, as a mixture of Gaussian noises of different variances."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions import student
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.parameters import parameter
from ssmjax.likelihoods.base import Likelihood, Site

_NODES = 40
_OUTLIER_SCALES = 6


class StudentTNoise(Likelihood):
    """Noise with the squared scale `noise_variance`."""

    noise_variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True)
    df: Float[Array, ""] = parameter(constraints.greater_than(2.0), scalar=True)

    def _noises(self) -> tuple[Array, Array]:
        """Variances and log weights: the trapezoid rule over the log of the Gamma(df/2, df/2) precision."""
        # The grid is finest at the mode, and stretches far towards the wide noises that explain outliers.
        z = jnp.linspace(-3.0, 1.3, _NODES)
        log_precision = 2 * jnp.sqrt(2 / self.df) * jnp.sinh(z)
        log_weights = self.df / 2 * (log_precision - jnp.expm1(log_precision)) + jnp.log(jnp.cosh(z))
        return self.noise_variance * jnp.exp(-log_precision), jax.nn.log_softmax(log_weights)

    def log_density(self, y: Array, signal: Array) -> Array:
        variance = self.noise_variance * self.df / (self.df - 2)
        return student.log_density((y - signal) ** 2 / variance, jnp.log(variance), 1, self.df)

    def locate(self, y: Array) -> tuple[Array, Array]:
        return y, self.noise_variance

    def predict(self, signal: Gaussian) -> Mixture:
        noises, log_weights = self._noises()
        mean, variance, log_weights = jnp.broadcast_arrays(
            signal.mean[..., None], signal.variance[..., None] + noises, log_weights
        )
        return Mixture(Gaussian(mean, variance), log_weights)

    def sample(self, signal: Array, key: PRNGKeyArray) -> Array:
        return signal + jnp.sqrt(self.noise_variance) * jax.random.t(key, self.df, signal.shape)

    def _site_variance(self, squared_error: Array) -> Array:
        """For a signal that is known exactly."""
        return (self.df * self.noise_variance + squared_error) / (self.df + 1)

    def is_outlier(self, site_variance: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return site_variance > self._site_variance(_OUTLIER_SCALES**2 * self.noise_variance)

    def site(self, signal: Gaussian, y: Array) -> Site:
        """It matches the mean alone, since an outlier widens the posterior, as no Gaussian noise can."""
        informative = jnp.isfinite(signal.variance) & ~jnp.isnan(y)
        signal = Gaussian(signal.mean, jnp.where(informative, signal.variance, 1))
        value, mixture = jnp.where(informative, y, signal.mean), self.predict(signal)
        joint = mixture.log_weights + mixture.components.log_prob(value)
        weights = jax.nn.softmax(joint) / mixture.components.variance
        variance, log_density = (weights * self._noises()[0]).sum() / weights.sum(), jax.nn.logsumexp(joint)

        # Past the grid's widest noise the signal's own variance is negligible, and the t alone is exact.
        squared_error, alone = (value - signal.mean) ** 2, self.log_density(value, signal.mean)
        far = (squared_error > 25 * (signal.variance + self.noise_variance)) & (alone > log_density)
        return Site(
            y,
            jnp.where(
                informative, jnp.where(far, self._site_variance(squared_error), variance), self.noise_variance
            ),
            jnp.where(informative, jnp.where(far, alone, log_density), 0),
        )
