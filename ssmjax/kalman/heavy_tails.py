"""Student-t observation noise, as a mixture of Gaussian noises of different variances."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.core.distributions import student
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.mixture import Mixture

_NODES = 40


def _noises(noise_variance: Float[Array, ""], df: Float[Array, ""]) -> tuple[Array, Array]:
    """Variances and log weights: the trapezoid rule over the log of the Gamma(df/2, df/2) precision."""
    # The grid is finest at the mode, and stretches far towards the wide noises that explain outliers.
    z = jnp.linspace(-3.0, 1.3, _NODES)
    log_precision = 2 * jnp.sqrt(2 / df) * jnp.sinh(z)
    log_weights = df / 2 * (log_precision - jnp.expm1(log_precision)) + jnp.log(jnp.cosh(z))
    return noise_variance * jnp.exp(-log_precision), jax.nn.log_softmax(log_weights)


def add_noise(signal: Prediction, noise_variance: Float[Array, ""], df: Float[Array, ""]) -> Mixture:
    """The distribution of a Gaussian signal plus Student-t noise with the squared scale `noise_variance`."""
    noises, log_weights = _noises(noise_variance, df)
    mean, variance, log_weights = jnp.broadcast_arrays(
        signal.mean[..., None], signal.variance[..., None] + noises, log_weights
    )
    return Mixture(Gaussian(mean, variance), log_weights)


def weigh(
    signal: Gaussian, y: Float[Array, ""], noise_variance: Float[Array, ""], df: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The noise variance that gives a Kalman update the exact posterior mean, and y's log density."""
    informative = jnp.isfinite(signal.variance) & ~jnp.isnan(y)
    signal = Gaussian(signal.mean, jnp.where(informative, signal.variance, 1))
    mixture = add_noise(signal, noise_variance, df)
    joint = mixture.log_weights + mixture.components.log_prob(y)
    weights = jax.nn.softmax(joint) / mixture.components.variance
    effective = (weights * _noises(noise_variance, df)[0]).sum() / weights.sum()
    log_density = jax.nn.logsumexp(joint)

    # Past the grid's widest noise the signal's own spread is negligible, and the Student-t alone is exact.
    squared_error, variance = jnp.where(informative, y - signal.mean, 0) ** 2, noise_variance * df / (df - 2)
    alone = student.log_density(squared_error / variance, jnp.log(variance), 1, df)
    far = (squared_error > 25 * (signal.variance + noise_variance)) & (alone > log_density)
    effective = jnp.where(far, (df * noise_variance + squared_error) / (df + 1), effective)
    return jnp.where(informative, effective, noise_variance), jnp.where(far, alone, log_density)
