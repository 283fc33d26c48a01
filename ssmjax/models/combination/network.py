"""A small network, trained on a whole table, that corrects the forecast of a combination."""

from collections import OrderedDict
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.quantile_average import QuantileAverage
from ssmjax.core.model import Inputs, Model, Paths, Times, Values
from ssmjax.models.combination.inputs import bounded
from ssmjax.models.combination.model import Combination, CombinationState
from ssmjax.models.combination.peers import Peers

_LATEST = 12
_WIDTH = 64
_MOST_EXPLAINED = 0.9
_LARGEST_SHIFT, _LARGEST_LOG_FACTOR = 3.0, 1.0


class Features(NamedTuple):
    numbers: Float[Array, "*example feature"]
    positions: Int[Array, "*example season"]
    """The place of the forecast's time in each season, as a row of the network's `embedding`."""
    from_peers: Float[Array, "*example 2"]
    """The standardised error that other series predict, and the share of its variance that they explain."""


class Network(eqx.Module):
    """Two hidden layers and a linear skip, from features to a shift, in spreads, and a spread's log
    factor."""

    seasons: tuple[float, ...] = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    """The longest lead that it was trained on. Its correction fades out by twice that."""
    share: Float[Array, ""]
    """The share of its correction that is used, which it has earned on held-out origins."""
    layers: tuple[Float[Array, "inputs outputs"], ...] = ()
    biases: tuple[Float[Array, " outputs"], ...] = ()
    embedding: Float[Array, "position hidden"] | None = None
    peers_share: Float[ArrayLike, ""] = 0.0
    """As `share`, for what the other series predict. That is applied directly, beside the layers."""
    log_widening: Float[ArrayLike, ""] = 0.0
    """What the corrected spreads lacked on held-out origins."""

    @property
    def memory(self) -> int:
        """How many of the latest rows its features read."""
        return max([4 * _LATEST, *(round((3 if each < 300 else 2) * each) + 8 for each in self.seasons)])

    def initialized(self, features: int, key: PRNGKeyArray) -> "Network":
        """The network with random hidden layers, and no correction yet."""
        shapes = (features, _WIDTH), (_WIDTH, _WIDTH)
        hidden = (
            jax.random.normal(k, s, jnp.float32) / s[0] ** 0.5
            for k, s in zip(jax.random.split(key), shapes, strict=True)
        )
        return replace(
            self,
            layers=(*hidden, jnp.zeros((_WIDTH + features, 2), jnp.float32)),
            biases=tuple(jnp.zeros(size, jnp.float32) for size in (_WIDTH, _WIDTH, 2)),
            embedding=jnp.zeros((1 + sum(map(round, self.seasons)), _WIDTH), jnp.float32),
        )

    def __call__(self, features: Features) -> tuple[Float[Array, "*example"], Float[Array, "*example"]]:
        numbers, positions, from_peers = features
        hidden = numbers @ self.layers[0] + self.biases[0] + jnp.asarray(self.embedding)[positions].sum(-2)
        hidden = jax.nn.relu(jax.nn.relu(hidden) @ self.layers[1] + self.biases[1])
        found = jnp.concatenate([hidden, numbers], -1) @ self.layers[2] + self.biases[2]
        shift, log_factor = found[..., 0] / _LARGEST_SHIFT, found[..., 1] / _LARGEST_LOG_FACTOR
        predicted, explained = jnp.moveaxis(from_peers, -1, 0)
        explained = self.peers_share * (2 - self.peers_share) * jnp.minimum(explained, _MOST_EXPLAINED)
        return (
            self.share * _LARGEST_SHIFT * jnp.tanh(shift) + self.peers_share * predicted,
            self.share * _LARGEST_LOG_FACTOR * jnp.tanh(log_factor)
            + jnp.log1p(-explained) / 2
            + self.log_widening,
        )


class CorrectedState(NamedTuple):
    inner: CombinationState
    latest: Float[Array, "row 1+input"]
    """The latest values, each with its inputs."""

    @property
    def time(self) -> Float[Array, ""]:
        return self.inner.time


class Corrected(Model):
    """A combination on regular times, whose forecasts a network shifts and rescales."""

    runs_alone: ClassVar[bool] = True

    model: Combination
    network: Network
    epoch: Float[Array, ""] = eqx.field(metadata={"learned": False})
    """The series' first step on a clock that all the table's series share."""
    peers: Peers | None = None

    @property
    def input_size(self) -> int:
        return self.model.input_size

    @property
    def bounds(self) -> Float[np.ndarray, " 2"]:
        return self.model.bounds

    @property
    def _inputs(self) -> int:
        return 0 if self.model.inputs is None else len(self.model.inputs.center)

    def initial_state(self) -> CorrectedState:
        return CorrectedState(
            self.model.initial_state(), jnp.full((self.network.memory, 1 + self._inputs), jnp.nan)
        )

    def _remembered(self, latest: Array, y: Values, x: Inputs, length: Array | int) -> Array:
        rows = y[:, None] if x is None else jnp.hstack([y[:, None], x[:, : self._inputs]])
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([latest, rows]), length, len(latest))

    def advance(self, state: CorrectedState, t: Times, y: Values, x: Inputs, length: Array) -> CorrectedState:
        return CorrectedState(
            self.model.advance(state.inner, t, y, x, length), self._remembered(state.latest, y, x, length)
        )

    def one_step_errors(self, state: CorrectedState, t: Times, y: Values, x: Inputs) -> Values:
        return self.model.one_step_errors(state.inner, t, y, x)

    def step(
        self, state: CorrectedState, t: Array, y: Array, x: Array | None
    ) -> tuple[CorrectedState, Prediction, Array]:
        row = jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[None], (t, y, x))
        prediction = jax.tree.map(lambda leaf: leaf[0], self.forecast(state, row[0], row[2]))
        after = CorrectedState(
            self.model.step(state.inner, t, y, x)[0],
            self._remembered(state.latest, *row[1:], 1),  # type: ignore[call-arg]
        )
        return after, prediction, jnp.where(state.inner.seen > 0, prediction.log_prob(y), 0)

    def _leads(self, state: CorrectedState, t: Times) -> Times:
        return jnp.where(jnp.isfinite(state.time), jnp.maximum(t - state.time, 1), 1)

    def standardized(self, forecast: QuantileAverage, y: Float[Array, " time *value"]) -> Array:
        """Values on the forecast's heaviest scale, less its location, over its spread. A zero is NaN."""
        scale, shape = forecast.weights[0].argmax(), (-1,) + (1,) * (y.ndim - 1)
        values = self.model.preprocessing.transforms.from_data(jnp.nan_to_num(y))[..., scale]
        values = (values - forecast.location[:, scale].reshape(shape)) / forecast.spread[:, scale].reshape(
            shape
        )
        return jnp.where(jnp.isnan(y) | (y == self.model.preprocessing.support.lower), jnp.nan, values)

    def features(self, state: CorrectedState, forecast: QuantileAverage, t: Times, x: Inputs) -> Features:
        """The latest values and those of earlier seasons, as the forecast judges them, and all else
        that the network sees: the inputs, the other series and the calendar."""
        leads, seasons, size = self._leads(state, t), self.network.seasons, len(state.latest)

        def rows(back: Array) -> Array:
            index = size - 1 - jnp.round(back).astype(int)
            return jnp.where((index >= 0)[..., None], state.latest[jnp.clip(index, 0, size - 1)], jnp.nan)

        def judged(back: Array) -> Array:
            return self.standardized(forecast, rows(back)[..., 0])

        recent = judged(jnp.arange(4.0 * _LATEST)[None])
        columns = [recent[:, :_LATEST], jnp.nanmean(recent.reshape(len(t), 4, -1), -1)]
        # How far back the forecast's own place in each season was last seen.
        same_place = [jnp.ceil(leads / each) * each - leads for each in seasons]
        for season, back in zip(seasons, same_place, strict=True):
            columns.append(judged(jnp.maximum(back[:, None] + np.array([0, -1, 1, season, 2 * season]), 0)))
            columns.append(
                jnp.nanmean(recent[:, :4] - judged(season + jnp.arange(4.0)[None]), -1, keepdims=True)
            )
        scale, preprocessing = forecast.weights[0].argmax(), self.model.preprocessing
        steps = forecast.spread[:, scale] / preprocessing.unit[scale]
        if (inputs := self.model.inputs) is not None and x is not None:
            coming = jnp.where(inputs.is_past, jnp.nan, x[:, : self._inputs])
            earlier = (rows(back)[:, 1:] for back in (0 * leads, *same_place[:2]))
            now, *before = (
                bounded((each - inputs.center) / inputs.scale, *inputs.limits, inputs.reach)[0]  # type: ignore[call-arg]
                for each in (coming, *earlier)
            )
            effect = self.model.known(state.inner, t, x).offset[:, scale] / steps
            columns += [now, *(jnp.nan_to_num(now) - each for each in before), effect[:, None]]
        from_peers = jnp.zeros((len(t), 2))
        if self.peers is not None:
            columns.append(self.peers.features(self.epoch + state.time, leads))
            from_peers = columns[-1][:, :2]
        about = (
            jnp.log(leads),
            jnp.log(steps),
            3 * forecast.at_lower,
            5 * preprocessing.relative_step + 0 * leads,
        )
        numbers = jnp.nan_to_num(jnp.clip(jnp.arcsinh(jnp.hstack([*columns, jnp.stack(about, -1)])), -3, 3))
        sizes = np.array([round(each) for each in seasons], int)
        turns = ((self.epoch + t[:, None] + 1e-6) / np.array(seasons)) % 1
        positions = np.cumsum(sizes) - sizes + jnp.floor(turns * sizes)
        return Features(numbers, positions.astype(jnp.int32), from_peers)

    def _corrected(
        self, state: CorrectedState, forecast: QuantileAverage, t: Times, x: Inputs
    ) -> QuantileAverage:
        shift, log_factor = self.network(self.features(state, forecast, t, x))
        fade = jnp.clip(2 - self._leads(state, t) / self.network.horizon, 0, 1)
        return replace(
            forecast,
            location=forecast.location + (fade * shift)[:, None] * forecast.spread,
            spread=forecast.spread * jnp.exp(fade * log_factor)[:, None],
        )

    def forecast(self, state: CorrectedState, t: Times, x: Inputs) -> QuantileAverage:
        return self._corrected(state, self.model.forecast(state.inner, t, x), t, x)

    def sample(
        self, state: CorrectedState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int
    ) -> Paths:
        forecast, scores = self.model.forecast_and_scores(state.inner, t, x, key, num_samples)
        return self._corrected(state, forecast, t, x).at_probability(ndtr(scores))

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        """The combination's posterior: the network only looks forward."""
        return self.model.predict(t, y, x, t_new, x_new, latent)

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        """The combination's parts, and as `network`, what that added to each row's one-step median."""

        def step(state: CorrectedState, row: tuple) -> tuple[CorrectedState, Array]:
            after, prediction, _ = self.step(state, *row)
            return after, prediction.quantile(0.5) - self.model.step(state.inner, *row)[1].quantile(0.5)

        added = jnp.interp(
            t_new, t, jnp.nan_to_num(jax.lax.scan(step, self.initial_state(), (t, y, x))[1]), 0, 0
        )
        found = OrderedDict(self.model.components(t, y, x, t_new, x_new))
        # The parts must still add up, and the short-term part is the one that the network explains.
        found["short_term"] = Gaussian(found["short_term"].mean - added, found["short_term"].variance)
        found["network"] = Gaussian(added, 0 * added)
        return found
