"""Weights of experts from their past losses: by discounted likelihood, squared error or Markov-Hedge."""

from dataclasses import KW_ONLY
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.markov import chain as markov
from ssmjax.markov.logs import log_vecmat, safe_log
from ssmjax.markov.transitions import check_transition

Loss: TypeAlias = Literal["log", "squared"]
LogWeights: TypeAlias = Float[Array, " expert"]
Abstentions: TypeAlias = Bool[Array, "*time expert"]

RULED_OUT = -1e4
"""A log weight that is as good as zero, and keeps every sum and gradient finite."""


def equal_log_weights(count: int) -> LogWeights:
    return jnp.full(count, -np.log(count), dtype=float)


def among(log_weights: Float[Array, "*time expert"], chosen: Abstentions) -> Float[Array, "*time expert"]:
    """The weights of the chosen experts alone, or of all if none that has any weight is chosen."""
    chosen = chosen & (log_weights > -jnp.inf)
    return jax.nn.log_softmax(jnp.where(chosen | ~chosen.any(-1, keepdims=True), log_weights, -jnp.inf))


class DiscountedWeights(Parameterized):
    """An expert's weight is its prior weight times its discounted likelihood to the power `temperature`.

    Its *score* is the sum of its log likelihoods, multiplied by `weight_discount` at each value.
    """

    log_prior: Float[Array, "*expert"] = parameter()
    temperature: Float[Array, ""] = parameter(constraints.positive)
    weight_discount: Float[Array, ""] = parameter(constraints.unit_interval)

    def logits(self, scores: Float[Array, "*expert"]) -> Float[Array, "*expert"]:
        """The log weights, up to a constant."""
        return self.log_prior + self.temperature * scores

    def rescored(
        self, scores: Float[Array, "*expert"], log_likelihoods: Float[Array, "*expert"], counted: Array
    ) -> Float[Array, "*expert"]:
        """The scores after one more value, or as they were if it is not `counted`."""
        return jnp.where(counted, self.weight_discount * scores + log_likelihoods, scores)


def inverse_error_weights(squares: Float[Array, "... expert"], power: int) -> Float[Array, "... expert"]:
    """Weights in inverse proportion to a power of each expert's sum of squared errors."""
    weights = ((squares.min(-1, keepdims=True) + 1e-12) / (squares + 1e-12)) ** power
    return weights / weights.sum(-1, keepdims=True)


class Hedge(Parameterized):
    """The rule that weighs experts: `p <- M' softmax(log p - learning_rate * losses)`, from equal weights.

    M is `transition` if that is given. Otherwise it leaves an expert with `switch_probability`, for any
    of the others alike.
    """

    _: KW_ONLY
    learning_rate: Float[Array, ""] = parameter(constraints.positive, scalar=True, default=1.0)
    switch_probability: Float[Array, ""] = parameter(constraints.unit_interval, scalar=True, default=0.01)
    transition: Float[Array, "expert expert"] | None = parameter(
        constraints.simplex, role="dynamics", default=None
    )
    loss: Loss = eqx.field(static=True, default="log")

    def __check_init__(self) -> None:
        if self.loss not in ("log", "squared"):
            raise ValueError(f'loss must be "log" or "squared", got {self.loss!r}.')
        if self.transition is not None:
            check_transition(self.transition)

    def check_expert_count(self, count: int) -> None:
        if self.transition is not None and self.transition.shape != (count, count):
            raise ValueError(
                f"transition has shape {self.transition.shape}, but {count} experts need {(count, count)}."
            )

    def transition_matrix(self, count: int) -> Float[Array, "expert expert"]:
        """Entry `[i, k]` is the probability of moving from expert i to expert k."""
        if self.transition is not None:
            return self.transition
        if count == 1:
            return jnp.ones((1, 1))
        switch = self.switch_probability
        return jnp.where(np.eye(count, dtype=bool), 1 - switch, switch / (count - 1))

    def losses(self, experts: Prediction, y: Float[Array, "*time"]) -> Float[Array, "*time expert"]:
        """Each expert's loss, or zero where `y` is missing."""
        y = y[..., None]
        if self.loss == "log":
            return -experts.log_prob(y)
        return jnp.where(jnp.isnan(y), 0, y - experts.mean) ** 2

    def reweigh(
        self, log_weights: LogWeights, losses: Float[Array, " expert"], abstains: Abstentions | None = None
    ) -> LogWeights:
        """The log weights after one row's losses. An expert that abstains keeps its weight."""
        # Only differences count, and taking them first keeps a huge loss from rounding the weights away.
        losses = jnp.minimum(losses, jnp.finfo(losses.dtype).max ** 0.5)
        if abstains is not None:
            losses = jnp.where(abstains, jax.lax.stop_gradient(losses.max()), losses)
        gains = -self.learning_rate * (losses - jax.lax.stop_gradient(losses.min()))
        if abstains is not None:
            gains = jnp.where(abstains, jax.nn.logsumexp(among(log_weights, ~abstains) + gains), gains)
        posterior = jax.nn.log_softmax(log_weights + gains)
        return log_vecmat(posterior, self.transition_matrix(len(losses)))

    def reweigh_series(
        self,
        log_weights: LogWeights,
        losses: Float[Array, "time expert"],
        abstains: Abstentions | None = None,
    ) -> tuple[LogWeights, Float[Array, "time expert"]]:
        """The weights after the last row, and those held before each."""
        return jax.lax.scan(
            lambda held, row: (self.reweigh(held, *row), held), log_weights, (losses, abstains)
        )

    def sample_experts(self, log_weights: LogWeights, length: int, key: PRNGKeyArray) -> Int[Array, " time"]:
        """A path of the Markov chain, whose first expert is drawn from the weights."""
        log_transition = safe_log(self.transition_matrix(len(log_weights)))
        return markov.draw(
            markov.Chain(log_weights, log_transition, jnp.zeros((length, len(log_weights)))), key
        )
