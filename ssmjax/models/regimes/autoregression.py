"""Hamilton's Markov-switching autoregression."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.checks import as_floats
from ssmjax.core.parameters import parameter
from ssmjax.core.parametric import ParametricModel
from ssmjax.markov.transitions import check_one_stationary_distribution, check_transition
from ssmjax.models.linear_gaussian import LinearGaussian
from ssmjax.models.regimes.switching_linear import SwitchingLinearGaussian


class MarkovAutoregression(ParametricModel):
    r"""An autoregression around a mean that changes with the regime (Hamilton 1989).

    $$
    y_t = \mu_{s_t} + \beta^\top x_t + z_t, \qquad z_t = \sum_{k=1}^p \phi_k z_{t-k} + \mathcal N(0, \sigma^2)
    $$

    The likelihood is conditioned on the first $p$ values, as statsmodels' is. It is exact without gaps, and
    across a gap it is Kim's approximation. Its cost grows as the number of regimes to the power $p + 1$. The
    state is the last $p$ values of $z$. Times are consecutive steps.

    Args:
        transition: The chance of going from regime i to j.
        mean: $\mu$, for each regime, or one for all.
        ar: $\phi$: a vector, which may be empty, or a row for each regime.
        variance: $\sigma^2$: one number, or one for each regime.
        coefficients: $\beta$, if there are inputs: a vector, or a row for each regime.

    Example:
        ```python
        model = sj.MarkovAutoregression([[0.8, 0.2], [0.1, 0.9]], [-0.5, 1.0], np.zeros(4), 1.0)
        recession = sj.regimes(sj.fit(model, t, y).model, t, y).smoothed[:, 0]
        ```
    """

    transition: Float[Array, "regime regime"] = parameter(constraints.simplex, role="dynamics", ndim=2)
    # Solving for the means first, as `fit` does for a regression's, would tend to make them equal.
    mean: Float[Array, "*regime"] = parameter(role="dynamics")
    ar: Float[Array, "*regime lag"] = parameter(role="dynamics")
    variance: Float[Array, "*regime"] = parameter(constraints.positive, role="variance")
    coefficients: Float[Array, "*regime input"] | None = parameter(default=None)

    def __post_init__(self) -> None:
        check_transition(as_floats(self.transition, "transition"))  # type: ignore[arg-type]

    def __check_init__(self) -> None:
        check_one_stationary_distribution(self.transition)
        for name, axes in {"mean": 0, "ar": 1, "variance": 0, "coefficients": 1}.items():
            shape = (0,) if (value := getattr(self, name)) is None else value.shape
            if len(shape) != axes and (len(shape) != axes + 1 or shape[0] != len(self.transition)):
                raise ValueError(
                    f"{name} has shape {shape}, but must be {('a number', 'a vector')[axes]}, "
                    f"or one for each of the {len(self.transition)} regimes."
                )

    def build(self) -> SwitchingLinearGaussian:
        count, order = len(self.transition), self.ar.shape[-1]
        size = max(order, 1)
        ar = jnp.pad(jnp.broadcast_to(self.ar, (count, order)), ((0, 0), (0, size - order)))
        means, variances, first = (
            jnp.broadcast_to(self.mean, count),
            jnp.broadcast_to(self.variance, count),
            np.eye(size)[0],
        )
        slopes = self.coefficients
        regimes = [
            LinearGaussian(
                jnp.vstack([ar[k], np.eye(size - 1, size)]),
                variances[k] * np.diag(first),
                first,
                0.0,
                initial_covariance=variances[k] * np.eye(size),
                intercept=means[k],
                feedthrough=slopes if slopes is None or slopes.ndim == 1 else slopes[k],
            )
            for k in range(count)
        ]
        return SwitchingLinearGaussian(self.transition, regimes, depth=size, conditioned=order)
