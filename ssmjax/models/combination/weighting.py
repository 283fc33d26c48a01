"""Each member's weight and spread on each scale, from its errors one step ahead."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from ssmjax.core.parameters import parameter
from ssmjax.models.experts import RULED_OUT, DiscountedWeights

_PRIOR_DF = 3.0
_LARGE_STEP = 0.25
_SURPRISE_SQUARE = 6.0
"""A surprise widens the spread as an error of this many variances would."""


class Scores(NamedTuple):
    """Discounted sums over the values so far."""

    log_likelihood: Float[Array, "member scale"]
    squares: Float[Array, "member scale"]
    """Of the errors, each over the variance that its member expected."""
    number: Float[Array, ""]

    @property
    def df(self) -> Float[Array, ""]:
        return _PRIOR_DF + self.number

    @property
    def squared_scale(self) -> Float[Array, "member scale"]:
        """What turns a member's variance into the squared scale of its Student-t."""
        return (1 + self.squares) / self.df


class Weights(NamedTuple):
    across: Float[Array, " scale"]
    within: Float[Array, "member scale"]
    """These add up to one on each scale."""


class Weighting(DiscountedWeights):
    """The members' weights and spreads on each scale. `log_prior` is members by scales."""

    scale_discount: Float[Array, ""] = parameter(constraints.unit_interval)
    """What each value leaves of the past's say in a member's spread."""
    doubt: Float[Array, ""] = parameter(constraints.positive, default=1.0)
    """How much of the variance between the members is added to their own."""
    widening: Float[Array, ""] = parameter(constraints.positive, default=1.0)
    """A factor on the spread of a forecast."""
    caution: Float[Array, ""] = parameter(constraints.nonnegative, learned=False, default=0.8)
    """How much the variance grows ahead, relatively, while the values are too few to show how they wander."""
    few: Float[Array, ""] = parameter(constraints.positive, learned=False, default=8.0)
    """The number of values that halves the caution."""

    def widening_at(
        self, seen: Array, relative_step: Array, leads: Float[Array, " time"]
    ) -> Float[Array, " time"]:
        """A series whose steps are as large as its level cannot keep them up, so it needs no caution."""
        growth = jnp.sqrt(jnp.maximum(jnp.minimum(leads, seen) - 1, 0.4))
        caution = self.caution / (1 + (seen / self.few) ** 3) / (1 + (relative_step / _LARGE_STEP) ** 2)
        return self.widening * jnp.sqrt(1 + caution * growth)

    def initial_state(self) -> Scores:
        return Scores(jnp.zeros_like(self.log_prior), jnp.zeros_like(self.log_prior), jnp.zeros(()))

    def weights(self, scores: Scores, first_scale_only: Bool[Array, ""]) -> Weights:
        logs = self.logits(scores.log_likelihood)
        best = logs.max(0)
        within = jnp.exp(logs - best)
        best += RULED_OUT * first_scale_only * (np.arange(len(best)) > 0)
        across = jnp.exp(best - best.max()) * within.sum(0)
        return Weights(across / across.sum(), within / within.sum(0))

    def pool(
        self,
        scores: Scores,
        within: Float[Array, "member scale"],
        means: Float[Array, "*time member scale"],
        variances: Float[Array, "*time member"],
    ) -> tuple[Float[Array, "*time scale"], Float[Array, "*time scale"]]:
        """The members' mean and spread on each scale."""
        mean = (within * means).sum(-2)
        own = (within * jnp.sqrt(variances[..., None] * scores.squared_scale)).sum(-2)
        between = (within * (means - mean[..., None, :]) ** 2).sum(-2)
        return mean, jnp.sqrt(own**2 + self.doubt * between)

    def update(
        self,
        scores: Scores,
        errors: Float[Array, "member scale"],
        variances: Float[Array, "member scale"],
        slope: Float[Array, " scale"],
        scored: Bool[Array, ""],
        surprised: Bool[Array, ""],
    ) -> Scores:
        """`slope` is that of the data in the members' units. A surprise says nothing of who is best."""
        squares = jnp.where(surprised, _SURPRISE_SQUARE * scores.squared_scale, errors**2 / variances)
        density = -0.5 * jnp.log(variances * scores.squared_scale * slope**2)
        density -= (scores.df + 1) / 2 * jnp.log1p(squares / (1 + scores.squares))
        kept = jnp.where(scored, self.scale_discount, 1)
        return Scores(
            self.rescored(scores.log_likelihood, density - density[0, 0], scored & ~surprised),
            kept * (scores.squares + jnp.where(scored, squares, 0)),
            kept * (scores.number + scored),
        )
