"""Training the network on a table's own past forecasts, and judging it on the latest of them."""

# This works in NumPy, where the classes say JAX, since each operation on JAX's arrays would compile.
# mypy: disable-error-code="arg-type"

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ssmjax.core.distributions.student import from_normal_score
from ssmjax.core.progress import progress_bar
from ssmjax.models.combination.network import Corrected, CorrectedState, Features, Network

MOST_LEADS = 24
_PROBABILITIES, _SCORES = np.array([0.1, 0.3, 0.5, 0.7, 0.9]), np.array([-1.2816, -0.5244, 0, 0.5244, 1.2816])
_BATCH, _ROUNDS, _STEPS = 256, 12, 200
HELD_OUT = 0.2
_SHARES = np.array([0, 0.3, 0.5, 0.75, 1])
_NEARLY = 0.9
_LEAST_GAIN = 0.005
"""What the network must take off the loss on held-out origins. It must gain on both halves of them."""
_FEWEST_EXAMPLES = 1500


class Examples(NamedTuple):
    """Past forecasts, and the values that then came."""

    features: Features
    errors: Float[Array, " example"]
    """In the forecast's spreads."""
    quantiles: Float[Array, "example probability"]
    width: Float[Array, " example"]
    """The forecast's spread in the data's units."""
    origin: Float[Array, " example"]
    time: Float[Array, " example"]


def examples(model: Corrected, state: CorrectedState, series: Any, stride: int, count: int) -> Examples:
    """The forecasts from `count` origins, `stride` rows apart. Each keeps other leads, if they are many."""
    horizon = model.network.horizon

    def window(state: CorrectedState, index: Array) -> tuple[CorrectedState, Examples]:
        def rows(length: int) -> Any:
            return jax.tree.map(
                lambda column: jax.lax.dynamic_slice_in_dim(column, index * stride, length), series
            )

        t, y, x = rows(horizon)
        forecast = model.model.forecast(state.inner, t, x)
        low, high = replace(forecast, at_lower=0 * forecast.at_lower).at_probability(
            jnp.array([[0.16], [0.84]]), False
        )
        found = Examples(
            model.features(state, forecast, t, x),
            jnp.where(
                state.inner.seen >= model.model.preprocessing.warm_up,
                model.standardized(forecast, y),
                jnp.nan,
            ),
            from_normal_score(_SCORES, forecast.df[:, None]),
            high - low,
            jnp.full_like(t, model.epoch + t[0] - 1),
            model.epoch + t,
        )
        every = -(-horizon // MOST_LEADS)
        kept = jnp.minimum(np.arange(0, horizon, every) + index % every, horizon - 1)
        return model.advance(state, *rows(stride), jnp.array(stride)), jax.tree.map(  # type: ignore[call-arg]
            lambda leaf: leaf[kept], found
        )

    return jax.lax.scan(window, state, jnp.arange(count))[1]


def _losses(network: Network, batch: Examples) -> Float[Array, " example"]:
    shift, log_factor = network(batch.features)
    errors = batch.errors[:, None] - (shift[:, None] + jnp.exp(log_factor)[:, None] * batch.quantiles)
    probabilities = _PROBABILITIES.astype(np.float32)
    return batch.width * jnp.maximum(probabilities * errors, (probabilities - 1) * errors).mean(-1)


def _weights(network: Network) -> tuple:
    return network.layers, network.biases, network.embedding


_OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(1.0, weight_decay=1.0))


@eqx.filter_jit
def _descend(
    network: Network, state: optax.OptState, batches: Examples, rate: Array
) -> tuple[Network, optax.OptState]:
    def with_weights(weights: tuple) -> Network:
        return eqx.tree_at(_weights, network, weights)

    def step(carry: tuple, batch: Examples) -> tuple[tuple, None]:
        gradient = jax.grad(lambda weights: _losses(with_weights(weights), batch).mean())(carry[0])
        updates, state = _OPTIMIZER.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], optax.tree.scale(rate, updates)), state), None

    weights, state = jax.lax.scan(step, (_weights(network), state), batches)[0]
    return with_weights(weights), state


@eqx.filter_jit
def _by_shares(
    network: Network, batches: Examples, shares: Float[Array, "share 2"]
) -> Float[Array, "2 share"]:
    """The loss on each half of the batches, for each pair of `share` and `peers_share`."""

    def loss(pair: Array, batch: Examples) -> Array:
        return _losses(replace(network, share=pair[0], peers_share=pair[1]), batch).mean()

    losses = jax.lax.map(lambda batch: jax.vmap(loss, (0, None))(shares, batch), batches)
    return losses.reshape(2, -1, len(shares)).mean(1)


def _earned(network: Network, held_out: Examples, share: Any, peers_share: Any) -> tuple[float, np.ndarray]:
    """The least held-out loss over that at a share of zero, and the share to use.

    One of `share` and `peers_share` is `_SHARES`, to choose from, and the other is held at one value.
    """
    pairs = np.column_stack(np.broadcast_arrays(share, peers_share)).astype(np.float32)
    losses = np.asarray(_by_shares(network, held_out, pairs))
    ratios = np.where((losses < losses[:, :1]).all(0), losses.sum(0) / losses[:, 0].sum(), 1)
    # Of shares that gain about as much, the smallest is the safest.
    return ratios.min(), np.array(_SHARES[np.argmax(1 - ratios >= _NEARLY * (1 - ratios.min()))], np.float32)


def _log_widening(network: Network, held_out: Examples) -> float:
    """What makes the corrected 80% intervals hold as much as they should, or as the uncorrected ones do."""
    shift, log_factor = jax.device_get(eqx.filter_jit(Network.__call__)(network, held_out.features))
    after, before = (
        np.quantile(np.abs(errors) / held_out.quantiles[..., -1], 0.8)
        for errors in ((held_out.errors - shift) / np.exp(log_factor), held_out.errors)
    )
    return float(np.log(max(after / max(before, 1), 1)))


def train(blank: Network, found: list[Examples], progress: bool) -> tuple[Network | None, float]:
    """The network with the share that it has earned, or None; and what it took off the held-out loss."""
    data = jax.tree.map(
        lambda *each: np.concatenate(
            [one.reshape(one.shape[0] * one.shape[1], *one.shape[2:]) for one in each]
        ),
        *found,
    )
    usable = np.isfinite(data.errors + data.width) & (data.width > 0)
    if usable.sum() < _FEWEST_EXAMPLES:
        return None, 0.0
    data = jax.tree.map(lambda leaf: leaf[usable], data)
    split = np.quantile(data.origin, 1 - HELD_OUT, method="lower")
    early, late = np.flatnonzero(data.time <= split), np.flatnonzero(data.origin >= split)
    if min(len(early), 4 * len(late)) < _FEWEST_EXAMPLES / 2:
        return None, 0.0
    late, rng = late[np.argsort(data.origin[late], kind="stable")], np.random.default_rng(0)
    # Large series count for more, as they do in a total's error, but not in full.
    weights = np.minimum(data.width, np.quantile(data.width, 0.99)) ** 0.5
    data = data._replace(width=weights / weights.mean(), errors=np.clip(data.errors, -20, 20))
    data = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf, data)

    def batches(rows: np.ndarray) -> Examples:
        return jax.tree.map(lambda leaf: leaf[rows.reshape(-1, _BATCH)], data)

    held_out = batches(late[np.linspace(0, len(late) - 1, 64 * _BATCH).astype(int)])
    with jax.enable_x64(False), progress_bar("Training", _ROUNDS + 2, progress) as done:
        network = blank.initialized(data.features.numbers.shape[1], jax.random.key(0))
        network = replace(network, share=np.ones((), np.float32), peers_share=np.zeros((), np.float32))
        peers_ratio, peers_share = _earned(network, held_out, 0, _SHARES)
        network = replace(network, peers_share=peers_share)
        state = _OPTIMIZER.init(_weights(network))
        best, last_gain = (1.0, np.zeros((), np.float32), network, state), _ROUNDS
        for index, rate in enumerate(np.float32(2e-3) * np.linspace(1, 0.1, _ROUNDS, dtype=np.float32)):
            network, state = _descend(
                network, state, batches(rng.choice(early, _STEPS * _BATCH)), np.asarray(rate)
            )
            ratio, share = _earned(network, held_out, _SHARES, peers_share)
            if ratio < min(best[0], 1 - _LEAST_GAIN):
                best, last_gain = (ratio, share, network, state), index
            done(1)
            if index >= last_gain + 4:
                break
        ratio, share, network, state = best
        if ratio * peers_ratio > 1 - _LEAST_GAIN:
            return None, 0.0
        log_widening = _log_widening(replace(network, share=share), held_out)
        # The latest origins are the most like those to come, so it learns from them too.
        for rate in np.array([6e-4, 2e-4], np.float32):
            network, state = _descend(
                network, state, batches(rng.choice(len(data.errors), _STEPS * _BATCH)), np.asarray(rate)
            )
            done(1)
    network = replace(network, share=share, log_widening=log_widening)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), network), float(1 - ratio * peers_ratio)
