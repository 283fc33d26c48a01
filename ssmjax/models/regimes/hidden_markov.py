"""The hidden Markov model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution

from ssmjax.core.branching import for_whole_batch
from ssmjax.core.checks import ANY_INPUTS, as_floats, check_whole, is_concrete
from ssmjax.core.distributions.adapter import as_prediction
from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.distributions.mixture import joint_log_prob, mixture_of
from ssmjax.core.distributions.states import States, Terms
from ssmjax.core.interleave import interleave, row_names
from ssmjax.core.linalg import outer
from ssmjax.core.model import FilterResult, Inputs, Paths, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import as_pytree, check_parameters
from ssmjax.core.steps import whole_steps
from ssmjax.kalman.powers import Move, spanned
from ssmjax.kalman.series import previous_times
from ssmjax.markov import chain as markov
from ssmjax.markov.chain import Chain
from ssmjax.markov.logs import log_vecmat, safe_log
from ssmjax.markov.transitions import check_transition
from ssmjax.models.regimes.base import RegimeModel, Result, expected_counts
from ssmjax.models.regimes.emission import Emission

_LONGEST_JUMP_BITS = 31


class RegimeState(NamedTuple):
    log_weights: Float[Array, " regime"]
    time: Float[Array, ""]


def _indicator_moments(probabilities: Float[Array, "time regime"]) -> tuple[Array, Array]:
    diagonal = probabilities[..., None] * jnp.eye(probabilities.shape[1])
    return probabilities, diagonal - outer(probabilities, probabilities)


class HiddenMarkov(RegimeModel):
    r"""Values that are independent given a hidden Markov chain of regimes.

    $$
    p(s_t = j \mid s_{t-1} = i) = P_{ij}, \qquad y_t \sim p(y \mid s_t, x_t)
    $$

    Times are whole steps, and may skip. `ssmjax.regimes` gives the regimes' probabilities. To `smooth` and
    `sample_states`, the state is a vector with a one for the present regime and zeros elsewhere.

    Args:
        transition: $P$. In `fit`, an entry that is zero stays zero.
        emission: A NumPyro distribution whose first axis is the regimes, and whose arguments `fit` learns.
            Or an Equinox module that returns one when it is called with a row of `x`.
        initial: The probabilities of the first regime. By default they are the stationary ones.
        input_size: For a module, the number of columns of `x`. By default any number will do.
        output_shape: For a module, `(n,)` if a value is a vector.
        parallel: Whether to work on all parts of a series at once, for a GPU.

    Example:
        ```python
        model = sj.HiddenMarkov([[0.9, 0.1], [0.2, 0.8]], dist.Normal(jnp.array([-1.0, 1.0]), jnp.ones(2)))
        fitted = sj.fit(model, t, y, method="em").model
        path = sj.regimes(fitted, t, y).most_likely
        ```
    """

    emission: Callable[[Any], Distribution]
    input_size: int = eqx.field(static=True, default=0)
    output_shape: tuple[int, ...] = eqx.field(static=True, default=())
    parallel: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        transition: ArrayLike,
        emission: Distribution | Callable[[Any], Distribution],
        *,
        initial: ArrayLike | None = None,
        input_size: int | None = None,
        output_shape: tuple[int, ...] = (),
        parallel: bool = False,
    ) -> None:
        check_transition(as_floats(transition, "transition"))  # type: ignore[arg-type]
        self.transition, self.initial, self.parallel = transition, initial, parallel  # type: ignore[assignment]
        emission = Emission.of(emission) if isinstance(emission, Distribution) else emission
        if not callable(emission):
            raise TypeError(
                f"emission must be a NumPyro distribution, or a module from x to one; got {emission!r}."
            )
        if input_size is not None:
            check_whole(input_size, "input_size", 0)
        if isinstance(emission, Emission):
            check_parameters(emission, "emission.")
            self.input_size, self.output_shape = 0, emission().shape()[1:]
        else:
            self.input_size = ANY_INPUTS if input_size is None else input_size
            self.output_shape = tuple(output_shape)
        self.emission = as_pytree(emission)

    def __check_init__(self) -> None:
        if isinstance(self.emission, Emission):
            self._distribution(None)

    @property
    def takes_error_bars(self) -> bool:
        return False

    @property
    def _parallel(self) -> bool:
        return self.parallel

    def _distribution(self, x: Array | None) -> Distribution:
        found, wanted = self.emission(x), (self.num_regimes, *self.output_shape)
        if found.shape() != wanted or not found.batch_shape or len(wanted) > 2:
            raise ValueError(
                f"emission has the batch shape {found.batch_shape} and the event shape {found.event_shape}, "
                f"but needs a first batch axis of {self.num_regimes} regimes, and values of shape "
                f"{self.output_shape[:1]}. For a module that gives vectors, state output_shape."
            )
        return found

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        super().check(t, y, x)
        if y is None or not isinstance(self.emission, Emission) or not is_concrete(self, y):
            return
        values, support = np.asarray(y).reshape(len(y), 1, -1), self.emission().support
        inside = np.asarray(support(values if self.output_shape else values[..., 0]))
        possible = inside.reshape(len(y), inside.shape[1], -1).all(2).any(1)  # type: ignore[call-overload]
        for i in np.flatnonzero(~possible & ~np.isnan(values).any((1, 2))):
            raise ValueError(f"y[{i}] is {y[i]}, which no regime can emit: the support is {support}.")

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        super().check_reach(t, t_new)
        if self.initial is not None and t_new.min() < t[0]:
            raise ValueError(
                f"t_new holds {t_new.min():g}, but `initial` is for the time {t[0]:g}. "
                "To start the model sooner, begin t there with NaN in y."
            )

    def _components_at(self, data: Observations) -> Prediction:
        """What each regime emits, as times by regimes."""
        return jax.vmap(lambda _, x: as_prediction(self._distribution(x)))(data.t, data.x)

    def _log_likelihoods(self, data: Observations) -> Float[Array, "time regime"]:
        def row(y: Array, x: Array | None) -> Array:
            return joint_log_prob(as_prediction(self._distribution(x)), y[None], self.output_shape != ())

        return jax.vmap(row)(data.y, data.x)

    def _powers(self, steps: Times) -> Float[Array, "time regime regime"]:
        """The transition over each of these numbers of steps."""

        @jax.checkpoint
        def with_skips(transition: Array) -> Array:
            one = Move(transition[None], jnp.zeros_like(transition[None]))
            found = spanned(one, 0 * steps, steps, _LONGEST_JUMP_BITS).transition
            return found / found.sum(-1, keepdims=True)  # Rounding would grow with the power.

        def without(transition: Array) -> Array:
            return jnp.where((steps > 0)[:, None, None], transition, jnp.eye(len(transition)))

        found = jax.lax.cond(for_whole_batch(~(steps > 1).any()), without, with_skips, self.transition)
        return jnp.where((steps < 2.0**_LONGEST_JUMP_BITS)[:, None, None], found, jnp.nan)

    def chain(self, data: Observations) -> Chain:
        log_steps = safe_log(self._powers(whole_steps(jnp.diff(data.t, prepend=data.t[0]))))
        return Chain(self._log_start, log_steps[1:], self._log_likelihoods(data))

    def _on_chain(self, data: Observations, function: Callable[[Chain], Result], state: Any = None) -> Result:
        """The function's result, by the quickest form of the chain that suits the times and the
        transition."""
        start, steps = self._log_start, whole_steps(jnp.diff(data.t, prepend=data.t[0]))
        if state is not None:
            first = whole_steps(data.t[:1] - previous_times(state.time, data.t)[:1])
            start = log_vecmat(state.log_weights, self._powers(first)[0])

        def even() -> Result:
            table = safe_log(jnp.stack([jnp.eye(self.num_regimes), self.transition]))
            return function(
                Chain(
                    start,
                    table,
                    self._log_likelihoods(data),
                    (steps[1:] > 0).astype(jnp.int32),
                    markov.Mixing(self.transition, steps[1:] > 0),
                )
            )

        skipping = jax.checkpoint(
            lambda: function(Chain(start, safe_log(self._powers(steps))[1:], self._log_likelihoods(data)))
        )
        uneven = ~(steps <= 1) | ((steps == 0) & ~jnp.isnan(data.y).reshape(len(steps), -1).all(1))
        return jax.lax.cond(
            for_whole_batch(~uneven[1:].any() & markov.is_mixing(self.transition)), even, skipping
        )

    def initial_state(self) -> RegimeState:
        return RegimeState(self._log_start, jnp.array(-jnp.inf, dtype=float))

    def _filter(self, state: RegimeState, data: Observations) -> FilterResult:
        found = self._on_chain(data, lambda chain: markov.forward(chain, self.parallel), state)
        predictions = mixture_of(self._components_at(data), found.predicted)
        return FilterResult(predictions, RegimeState(found.filtered[-1], data.t[-1]), found.log_likelihood)

    def _log_likelihood(self, data: Observations) -> Float[Array, ""]:
        return self._on_chain(data, lambda chain: markov.forward(chain, self.parallel).log_likelihood)

    def _step(self, state: RegimeState, row: Observations) -> tuple[RegimeState, Prediction, Array]:
        run = self._filter(state, jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[None], row))
        return run.state, jax.tree.map(lambda leaf: leaf[0], run.predictions), run.log_likelihood

    def _draw_regimes(
        self, data: Observations, keys: PRNGKeyArray, names: Any = None, state: Any = None
    ) -> Array:
        def draw(chain: Chain) -> Array:
            return jax.vmap(lambda key: markov.draw(chain, key, self.parallel, names))(keys)

        return self._on_chain(data, draw, state)

    def _emit(self, new: Observations, regimes: Array, keys: PRNGKeyArray, latent: bool = False) -> Paths:
        components, rows = self._components_at(new), jnp.arange(len(new.t))

        def path(own: Array, key: PRNGKeyArray) -> Array:
            return (components.mean if latent else components.sample(key))[rows, own]

        return jax.vmap(path)(regimes, keys) + 0 * whole_steps(new.t - new.t[0]).sum()

    def _sample(self, state: RegimeState, new: Observations, key: PRNGKeyArray, count: int) -> Paths:
        keys = jax.random.split(key, (2, count))
        return self._emit(
            new, self._draw_regimes(new.missing(self.output_shape), keys[0], state=state), keys[1]
        )

    def _merge(self, data: Observations, new: Observations) -> tuple[Observations, Array, Array]:
        rows, *places = interleave(data, new)
        # With a start of the user's own, nothing is known before the first time.
        unknown = (rows.t < data.t[0]) & (self.initial is not None)
        rows = rows._replace(t=jnp.where(unknown, jnp.nan, rows.t), y=rows.y.reshape(-1, *self.output_shape))
        return rows, *places  # type: ignore[return-value]

    def _predict(self, data: Observations, new: Observations, latent: bool) -> Prediction:
        rows, _, places = self._merge(data, new)
        smoothed, components = (
            self._on_chain(rows, lambda chain: markov.smooth(chain, self.parallel)),
            self._components_at(new),
        )
        return mixture_of(
            Gaussian(components.mean, 0 * components.mean) if latent else components,
            safe_log(smoothed[places]),
        )

    def _sample_posterior(
        self, data: Observations, new: Observations, latent: bool, key: PRNGKeyArray, count: int
    ) -> Paths:
        (rows, *places), keys = self._merge(data, new), jax.random.split(key, (2, count))
        return self._emit(
            new, self._draw_regimes(rows, keys[0], row_names(*places))[:, places[1]], keys[1], latent
        )

    def filter_states(self, data: Observations) -> States:
        return States(*_indicator_moments(self.infer_regimes(data).filtered), Terms())

    def _smooth_states(self, data: Observations) -> States:
        _, pairs, each, *_ = expected_counts(self.chain(data), self.parallel)
        return States(*_indicator_moments(each), Terms(), pairs.mT - outer(each[1:], each[:-1]))

    def sample_states(self, data: Observations, key: PRNGKeyArray, count: int) -> Array:
        return jax.nn.one_hot(self._draw_regimes(data, jax.random.split(key, count)), self.num_regimes)
