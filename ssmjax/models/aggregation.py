"""Online aggregation of models, or of their forecasts, by Markov-Hedge."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssmjax.core.arguments import Data
from ssmjax.core.checks import as_floats, check_finite, check_values
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.improper import made_finite
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.distributions.stacked import Stacked
from ssmjax.core.model import Inputs, Model, Paths, State, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.record_model import RecordModel
from ssmjax.models.experts import Abstentions, Hedge, LogWeights, Loss, among, equal_log_weights


def _is_usable(experts: Prediction) -> Abstentions:
    return jnp.isfinite(experts.mean) & jnp.isfinite(experts.variance)


def _mix(experts: Stacked, log_weights: Float[Array, "*time expert"]) -> Mixture:
    """The mixture of the experts that have a prediction, which a diffuse or diverged one has not."""
    usable = _is_usable(experts)
    members = (made_finite(each, where=usable.any(-1)) for each in experts.members)
    return Mixture(Stacked(tuple(members)), among(log_weights, usable))


class AggregationState(NamedTuple):
    time: Float[Array, ""]
    log_weights: LogWeights
    members: tuple[State, ...]


class Aggregation(Hedge, RecordModel):
    r"""Runs any `models` side by side, and predicts their `Mixture` with Markov-Hedge's weights.

    After each observation, with $\eta$ the learning rate and $M$ the transition matrix,

    $$p \leftarrow M^\top \operatorname{softmax}(\log p - \eta \cdot \text{losses}).$$

    A model that is still spending values on a diffuse start sits those rows out and keeps its weight. One
    that has diverged is left out of the mixture. A model that takes no inputs is given none.

    Attributes:
        models: Models that each predict one number at a time.
        learning_rate: With the log loss, 1 is Bayes' rule.
        switch_probability: The chance of leaving an expert at each row. Zero gives exponential weights.
        transition: The whole matrix, in place of `switch_probability`. Row i is where expert i leads.
        loss: `"log"` or `"squared"`.

    Example:
        ```python
        levels = [sj.GaussianProcess(sj.LocalLevel(variance), 1.0) for variance in (0.01, 1.0)]
        run = sj.filter(sj.Aggregation(levels), t, y)
        ```
    """

    models: tuple[Model, ...] = eqx.field(converter=tuple)

    def __check_init__(self) -> None:
        if not self.models or not all(isinstance(model, Model) for model in self.models):
            raise ValueError("models must hold at least one ssmjax.Model. For forecasts, use `aggregate`.")
        if any(model.output_shape for model in self.models):
            raise ValueError("models must each predict one number at a time. Aggregate each column apart.")
        sizes = {model.input_size for model in self.models} - {0}
        if len(sizes) > 1:
            raise ValueError(f"models must share their inputs, but they take {sorted(sizes)} columns of x.")
        self.check_expert_count(len(self.models))

    @property
    def input_size(self) -> int:
        return max((model.input_size for model in self.models), key=abs)

    @property
    def takes_error_bars(self) -> bool:
        return all(model.takes_error_bars for model in self.models)

    @property
    def ignores_padding(self) -> bool:
        return False

    def _members(
        self, state: AggregationState, data: Observations
    ) -> list[tuple[Model, State, Observations]]:
        pairs = zip(self.models, state.members, strict=True)
        return [(model, own, data if model.input_size else data._replace(x=None)) for model, own in pairs]

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        for model in self.models:
            model.check(t, y, x if model.input_size else None)

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        for model in self.models:
            model.check_reach(t, t_new)

    def initial_state(self) -> AggregationState:
        members = tuple(model.initial_state() for model in self.models)
        return AggregationState(jnp.array(-np.inf, float), equal_log_weights(len(members)), members)

    def _step(self, state: AggregationState, row: Observations) -> tuple[AggregationState, Mixture, Array]:
        t, y = row.t, row.y
        steps = [data.passed_to(model.step, own) for model, own, data in self._members(state, row)]
        members, predictions, own_densities = zip(*steps, strict=True)
        experts, densities = Stacked(predictions), jnp.stack(own_densities)
        usable, mixture = _is_usable(experts), _mix(experts, state.log_weights)
        # A diffuse start and an overflow both leave no prediction, but only the first has a density.
        abstains = ~usable & jnp.isfinite(densities)
        finite = made_finite(experts)
        losses = jnp.where(usable | abstains, self.losses(finite, y), jnp.inf)
        scores = jnp.where(usable.any(), finite.log_prob(jnp.asarray(y)[None]), densities)
        log_density = jax.nn.logsumexp(mixture.log_weights + jnp.where(jnp.isnan(scores), -jnp.inf, scores))
        after = AggregationState(t, self.reweigh(state.log_weights, losses, abstains), members)
        return after, mixture, jnp.where(jnp.isnan(y), 0, log_density)

    def _forecast(self, state: AggregationState, new: Observations) -> Mixture:
        experts = tuple(data.passed_to(model.forecast, own) for model, own, data in self._members(state, new))
        _, held = self.reweigh_series(state.log_weights, jnp.zeros((len(new.t), len(experts))))
        return _mix(Stacked(experts), held)

    def _sample(self, state: AggregationState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        """Each path follows one of a model's own paths, until the Markov chain moves it to another model."""
        chain_key, *keys = jax.random.split(key, len(self.models) + 1)
        paths = [
            data.passed_to(model.sample, own, after=(key, count))
            for (model, own, data), key in zip(self._members(state, new), keys, strict=True)
        ]
        chain_keys = jax.random.split(chain_key, count)
        chosen = jax.vmap(lambda key: self.sample_experts(state.log_weights, len(new.t), key))(chain_keys)
        return jnp.take_along_axis(jnp.stack(paths), chosen[None], axis=0)[0]


class Aggregated(NamedTuple):
    """The weighted forecasts, and the weights, each of which has seen only the rows before it."""

    mean: Float[Array, " time"]
    weights: Float[Array, "time expert"]


def aggregate(
    predictions: Sequence[Prediction] | Data,
    y: Data,
    *,
    learning_rate: Data = 1.0,
    switch_probability: Data = 0.01,
    transition: Data = None,
    loss: Loss = "squared",
) -> Aggregated:
    """Combine one-step-ahead predictions of `y` from any source by Markov-Hedge.

    The rule is that of `Aggregation`. An expert whose variance is infinite sits that row out.

    Args:
        predictions: A times-by-experts array of point forecasts, or a list of the `.predictions` of
            `ssmjax.filter`, which the log loss needs.
        y: The values that came, with NaN where one is missing.
        learning_rate: How strongly a loss moves the weights.
        switch_probability: The chance of leaving an expert at each row. Zero gives exponential weights.
        transition: The whole matrix, in place of `switch_probability`.
        loss: `"squared"` or `"log"`.

    Returns:
        The weighted forecasts as `mean`, and the `weights`, times by experts.
    """
    hedge = Hedge(
        learning_rate=learning_rate, switch_probability=switch_probability, transition=transition, loss=loss
    )
    experts = _as_experts(predictions, loss)
    length, count = experts.mean.shape
    if np.shape(y) != (length,):
        raise ValueError(
            f"y has shape {np.shape(y)}, but predictions (times by experts) has {(length, count)}."
        )
    check_finite(experts.mean, "predictions")
    hedge.check_expert_count(count)
    return _aggregate(hedge, experts, check_values(y, length, ()))


def _as_experts(predictions: Sequence[Prediction] | Data, loss: Loss) -> Prediction:
    if isinstance(predictions, list | tuple) and all(isinstance(each, Prediction) for each in predictions):
        shapes = [each.mean.shape for each in predictions]
        if len(set(shapes)) != 1 or len(shapes[0]) != 1:
            raise ValueError(f"predictions must each hold one number per time, got the shapes {shapes}.")
        return Stacked(tuple(predictions))
    means = jnp.asarray(as_floats(predictions, "predictions"), dtype=float)
    if means.ndim != 2 or means.size == 0:
        raise ValueError(f"predictions must be times by experts, got shape {means.shape}.")
    if loss == "log":
        raise ValueError('The log loss needs distributions. For point forecasts, use loss="squared".')
    return Gaussian(means, jnp.zeros_like(means))


@jax.jit
def _aggregate(hedge: Hedge, experts: Prediction, y: Values) -> Aggregated:
    usable = _is_usable(experts)
    abstains = experts.variance == jnp.inf
    losses = jnp.where(usable | abstains, hedge.losses(made_finite(experts), y), jnp.inf)
    _, held = hedge.reweigh_series(equal_log_weights(experts.mean.shape[1]), losses, abstains)
    held = among(held, usable)
    return Aggregated(Mixture(experts, held).mean, jnp.exp(held))
