"""One-step errors on the scale of a standard normal, whatever the model's predictions are."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core import verbs
from ssmjax.core.alignment import align_rows
from ssmjax.core.arguments import Data
from ssmjax.core.checks import as_floats
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, MultivariateGaussian, mask_covariance
from ssmjax.core.distributions.improper import is_proper, made_finite
from ssmjax.core.linalg import ldl
from ssmjax.core.model import Model, State, Values


@partial(jnp.vectorize, signature="(n),(n,n)->(n)")
def _whiten(error: Float[Array, " output"], covariance: Float[Array, "output output"]) -> Array:
    """Each entry's standardised error, given the entries before it."""
    seen = ~jnp.isnan(error) & (jnp.diagonal(covariance) < jnp.inf)
    _, variances, errors = ldl(mask_covariance(covariance, seen), jnp.where(seen, error, 0)[:, None])
    seen &= variances > 0
    return jnp.where(seen, errors[:, 0] * jax.lax.rsqrt(jnp.where(seen, variances, 1)), jnp.nan)


@eqx.filter_jit
def _standardize(prediction: Prediction, y: Values, key: PRNGKeyArray) -> Values:
    if isinstance(prediction, MultivariateGaussian):
        return _whiten(y - prediction.mean, prediction.covariance)
    if isinstance(prediction, Gaussian):
        return _whiten((y - prediction.mean)[..., None], prediction.variance[..., None, None])[..., 0]
    usable = ~jnp.isnan(y) & ~jnp.isnan(prediction.mean) & is_proper(prediction, y.shape)
    prediction, y = made_finite(prediction, ~usable), jnp.where(usable, y, 1)
    below = prediction.cdf(y)
    below -= jax.random.uniform(key, y.shape, y.dtype) * (below - prediction.cdf_left(y))
    least = jnp.finfo(y.dtype).eps
    return jnp.where(usable, ndtri(jnp.clip(below, least, 1 - least)), jnp.nan)


def residuals(
    model: Model,
    t: Data,
    y: Data,
    x: Data = None,
    *,
    state: State = None,
    y_variance: Data = None,
    key: PRNGKeyArray | None = None,
) -> Values:
    r"""Standardised one-step residuals. If the model is right, they are independent and standard normal.

    For a normal prediction the residual is $(y_i - \mu_i) / \sigma_i$, and a vector of them is whitened by
    the Cholesky factor. For any other it is the quantile residual $\Phi^{-1}(F_i(y_i))$, which stops at about
    8 in float64 and 5 in float32. Where $F_i$ jumps at $y_i$, as for a count or on a bound, its value is
    drawn from within the jump (Dunn and Smyth 1996).

    Args:
        model: Any model. It, the data and `state` are as in `filter`.
        key: The randomness for jumps. Without one, every call makes the same draws.

    Returns:
        An array like `y`. It is NaN where a value is missing, or was spent on a diffuse start.

    Example:
        ```python
        ssmjax.plot.plot_residuals(sj.residuals(fitted.model, t, y), t)
        ```
    """
    predictions = verbs.filter(model, t, y, x, state=state, y_variance=y_variance).predictions
    y = jnp.asarray(as_floats(align_rows(t=t, y=y, x=x, y_variance=y_variance)[1], "y"), dtype=float)
    return _standardize(predictions, y, jax.random.key(0) if key is None else key)
