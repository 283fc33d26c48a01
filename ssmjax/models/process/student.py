"""The Student-t process of Solin and Särkkä (2015)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions import student
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import StudentT
from ssmjax.core.parameters import parameter
from ssmjax.kalman.filter import Moments
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.models.kalman_model import normal_prediction
from ssmjax.models.process.base import KernelModel


class StudentTProcess(KernelModel):
    r"""A Gaussian process, noise included, times one unknown scale (Solin and Särkkä 2015).

    $$
    \gamma \sim \mathrm{InvGamma}(\nu / 2, (\nu - 2) / 2)
    $$

    $$
    y \sim \mathcal N(m, \gamma (K + \sigma^2 I))
    $$

    Its covariance is that of the same `GaussianProcess`, and so are its means: it adapts the width of the
    intervals to the data, and does not resist outliers (for that, see `GaussianProcess`'s `noise_df`). Error
    bars are part of the noise, and share its scale.

    Args:
        kernel: The covariance. It and all the other arguments but `df` are as in `GaussianProcess`.
        df: $\nu$. One series cannot tell it from the overall scale, so hold it (`fixed=["df"]` in `fit`) or
            give it a prior.
    """

    df: Float[Array, ""] = parameter(constraints.greater_than(2.0), scalar=True, default=5.0)

    def _scale_and_df(self, past: LikelihoodTerms) -> tuple[Array, Array]:
        """The posterior mean of the factor on every covariance, and the posterior's degrees of freedom."""
        df = self.df + past.count
        return (self.df - 2 + past.squared_distance) / (df - 2), df

    def _distribution(self, moments: Moments, past: LikelihoodTerms) -> Prediction:
        scale, df = self._scale_and_df(past)
        normal = normal_prediction(moments, self.output_shape)
        mean, (scale, df) = (
            normal.mean,
            (each[..., None] if self.output_shape else each for each in (scale, df)),
        )
        return StudentT(mean, scale * normal.variance, jnp.broadcast_to(df, mean.shape))

    def _log_density(self, new: LikelihoodTerms, past: LikelihoodTerms) -> Float[Array, ""]:
        scale, df = self._scale_and_df(past)
        log_determinant = new.log_determinant + new.count * jnp.log(scale)
        return student.log_density(new.squared_distance / scale, log_determinant, new.count, df)

    def _variance_scale(self, past: LikelihoodTerms) -> Float[Array, ""]:
        return self._scale_and_df(past)[0]

    def _path_scale(self, past: LikelihoodTerms, key: PRNGKeyArray) -> Float[Array, ""]:
        scale, df = self._scale_and_df(past)
        return jnp.sqrt(scale * (df - 2) / jax.random.chisquare(key, df))
