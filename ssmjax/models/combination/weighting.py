"""Each member's weight and spread on each scale, from its errors one step ahead."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from ssmjax.core.parameters import parameter
from ssmjax.models.experts import RULED_OUT, DiscountedWeights


class Scores(NamedTuple):
    """Discounted sums over the values so far."""

    log_likelihood: Float[Array, "member scale"]
    squares: Float[Array, "member scale"]
    """The squared errors, each over the variance that its member expected."""
    number: Float[Array, ""]


class Weights(NamedTuple):
    across: Float[Array, " scale"]
    within: Float[Array, "member scale"]
    """The members' weights, which add up to one on each scale."""


class Weighting(DiscountedWeights):
    """The members' weights and spreads on each scale. `log_prior` is members by scales."""

    scale_discount: Float[Array, ""] = parameter(constraints.unit_interval)
    """The factor, at each value, on the sums behind a member's spread."""
    prior_df: Float[Array, ""] = parameter(constraints.greater_than(2.0))
    """The degrees of freedom before any value."""
    surprise_square: Float[Array, ""] = parameter(constraints.positive)
    """A surprise widens the spread as an error of this many variances would."""
    between_share: Float[Array, ""] = parameter(constraints.positive)
    """How much of the variance between the members is added to their own."""
    widening: Float[Array, ""] = parameter(constraints.positive)
    """A factor on the spread of a forecast."""
    inflation: Float[Array, ""] = parameter(constraints.nonnegative, learned=False)
    """How much the variance grows ahead, relatively, while the values are too few to show how they wander."""
    halving_length: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """The number of values that halves the inflation."""
    halving_step: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """The typical step, as a share of the level, that halves it."""
    least_inflated_lead: Float[Array, ""] = parameter(constraints.positive, learned=False)
    """The inflation grows as the root of the lead less one, which counts as at least this."""

    def widening_at(
        self, seen: Array, relative_step: Array, leads: Float[Array, " time"]
    ) -> Float[Array, " time"]:
        """The factor on the spread at each lead, after `seen` values.

        A series whose steps are as large as its level cannot keep them up, so it needs no inflation.
        """
        growth = jnp.sqrt(jnp.maximum(jnp.minimum(leads, seen) - 1, self.least_inflated_lead))
        inflation = self.inflation / (1 + (seen / self.halving_length) ** 3)
        inflation /= 1 + (relative_step / self.halving_step) ** 2
        return self.widening * jnp.sqrt(1 + inflation * growth)

    def df(self, scores: Scores) -> Float[Array, ""]:
        """The degrees of freedom of each member's Student-t."""
        return self.prior_df + scores.number

    def squared_scale(self, scores: Scores) -> Float[Array, "member scale"]:
        """The factor that turns a member's variance into the squared scale of its Student-t."""
        return (1 + scores.squares) / self.df(scores)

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
        own = (within * jnp.sqrt(variances[..., None] * self.squared_scale(scores))).sum(-2)
        between = (within * (means - mean[..., None, :]) ** 2).sum(-2)
        return mean, jnp.sqrt(own**2 + self.between_share * between)

    def update(
        self,
        scores: Scores,
        errors: Float[Array, "member scale"],
        variances: Float[Array, "member scale"],
        slope: Float[Array, " scale"],
        scored: Bool[Array, ""],
        surprised: Bool[Array, ""],
    ) -> Scores:
        """The scores after one value's errors. A surprise widens the spread, and leaves the weights alone.

        `slope` is the derivative of the data by the members' units.
        """
        squares = jnp.where(
            surprised, self.surprise_square * self.squared_scale(scores), errors**2 / variances
        )
        density = -0.5 * jnp.log(variances * self.squared_scale(scores) * slope**2)
        density -= (self.df(scores) + 1) / 2 * jnp.log1p(squares / (1 + scores.squares))
        kept = jnp.where(scored, self.scale_discount, 1)
        return Scores(
            self.rescored(scores.log_likelihood, density - density[0, 0], scored & ~surprised),
            kept * (scores.squares + jnp.where(scored, squares, 0)),
            kept * (scores.number + scored),
        )
