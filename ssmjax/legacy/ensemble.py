"""The `auto` of format 1: Student-t processes, some on the data and some on its logarithm."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.distributions import constraints

from ssmjax.core.distributions.base import Prediction
from ssmjax.core.distributions.continuous import Gaussian, StudentT
from ssmjax.core.distributions.mixture import Mixture
from ssmjax.core.model import Inputs, Model, Paths, Times, Values
from ssmjax.core.parameters import parameter
from ssmjax.kalman.terms import LikelihoodTerms
from ssmjax.legacy.warped import Warped, unwarp, warp
from ssmjax.models.experts import RULED_OUT, DiscountedWeights
from ssmjax.models.kalman_model import KalmanState
from ssmjax.models.process.student import StudentTProcess


class EnsembleState(NamedTuple):
    members: KalmanState
    scores: Float[Array, " member"]
    time: Float[Array, ""]


class Ensemble(DiscountedWeights, Model):
    """A mixture of `members`, one `StudentTProcess` with a leading axis on every leaf.

    Each member sees `y / unit`, or `log(y) / unit` where `is_log` is 1. Its weight is its prior weight
    times its likelihood to the power `temperature`. At each observation, the log likelihood so far is
    multiplied by `weight_discount`, and what the past says of the member's scale by `scale_discount`.
    A value with no logarithm rules the log members out, unless it comes before the time `scored_from`.
    """

    members: StudentTProcess
    is_log: Float[Array, " member"] = parameter(learned=False)
    unit: Float[Array, " member"] = parameter(constraints.positive, learned=False)
    scale_discount: Float[Array, ""] = parameter(constraints.unit_interval)
    scored_from: Float[Array, ""] = parameter(learned=False, default=0.0)

    @property
    def input_size(self) -> int:
        return self.members.input_size

    def log_weights(self, state: EnsembleState) -> Float[Array, " member"]:
        return jax.nn.log_softmax(self.logits(state.scores))

    def _each(self, function: Callable, *arguments: PyTree) -> PyTree:
        """`function(member, *its arguments)`, with the members on the last axis of the result."""
        return jax.vmap(function, out_axes=-1)(self.members, *arguments)

    def _inward(self, y: Array) -> Float[Array, "member ..."]:
        return jnp.moveaxis(warp(y[..., None], self.is_log) / self.unit, -1, 0)

    def _mix(self, predictions: StudentT, state: EnsembleState) -> Mixture:
        ones = jnp.ones_like(predictions.mean)
        warped = Warped(predictions.affine(jnp.zeros(()), self.unit), self.is_log * ones, 0 * ones, ones)
        return Mixture(warped, self.log_weights(state) * ones)

    def initial_state(self) -> EnsembleState:
        members = jax.vmap(StudentTProcess.initial_state)(self.members)
        return EnsembleState(members, jnp.zeros_like(self.log_prior), jnp.array(-jnp.inf, dtype=float))

    def step(
        self, state: EnsembleState, t: Array, y: Array, x: Array | None
    ) -> tuple[EnsembleState, Mixture, Array]:
        values = self._inward(jnp.asarray(y))
        members, predictions, densities = jax.vmap(lambda member, own, value: member.step(own, t, value, x))(
            self.members, state.members, values
        )
        # A value spent on a diffuse start has no density, so it cannot tell one transform from the other.
        scored = members.terms.count > state.members.terms.count
        jacobians = -jnp.log(self.unit) - self.is_log * self.unit * jnp.nan_to_num(values)
        densities = jnp.where(jnp.isnan(values), RULED_OUT, jnp.where(scored, densities + jacobians, 0))
        densities, seen = jnp.where(t < self.scored_from, 0, densities), ~jnp.isnan(y)
        kept = jnp.where(seen, self.scale_discount, 1)
        after = EnsembleState(
            members._replace(terms=LikelihoodTerms(*(kept * each for each in members.terms))),
            self.rescored(state.scores, densities, seen),
            jnp.asarray(t, dtype=float),
        )
        log_density = jnp.where(seen, jax.nn.logsumexp(self.log_weights(state) + densities), 0)
        return after, self._mix(predictions, state), log_density

    def _pick(
        self, state: EnsembleState, draw: Callable, arguments: PyTree, key: PRNGKeyArray, count: int
    ) -> Paths:
        """`count` paths, each `draw(member, its arguments, key)` for one member picked by weight."""

        def path(keys: PRNGKeyArray) -> Array:
            i = jax.random.categorical(keys[0], self.log_weights(state))
            member, own = jax.tree.map(lambda leaf: leaf[i], (self.members, arguments))
            return unwarp(self.unit[i] * draw(member, own, keys[1])[0], self.is_log[i])

        return jax.lax.map(path, jax.random.split(key, (count, 2)), batch_size=min(count, 64))

    def sample(self, state: EnsembleState, t: Times, x: Inputs, key: PRNGKeyArray, num_samples: int) -> Paths:
        return self._pick(
            state, lambda member, own, key: member.sample(own, t, x, key, 1), state.members, key, num_samples
        )

    def predict(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs, latent: bool
    ) -> Prediction:
        """The mixture of the members' posteriors, whose scales come from the whole series, undiscounted."""
        found = self._each(lambda member, y: member.predict(t, y, x, t_new, x_new, latent), self._inward(y))
        return self._mix(found, self.filter(self.initial_state(), t, y, x).state)

    def sample_posterior(
        self,
        t: Times,
        y: Values,
        x: Inputs,
        t_new: Times,
        x_new: Inputs,
        latent: bool,
        key: PRNGKeyArray,
        num_samples: int,
    ) -> Paths:
        def draw(member: StudentTProcess, y: Values, key: PRNGKeyArray) -> Paths:
            return member.sample_posterior(t, y, x, t_new, x_new, latent, key, 1)

        return self._pick(
            self.filter(self.initial_state(), t, y, x).state, draw, self._inward(y), key, num_samples
        )

    def components(
        self, t: Times, y: Values, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Prediction]:
        """The components in the data's units. On the log scale, each is what it adds to those before it."""
        log_weights = self.log_weights(self.filter(self.initial_state(), t, y, x).state)
        found: dict[str, Prediction] = OrderedDict()
        total = before = jnp.zeros(())
        for name, part in self._each(
            lambda member, y: member.components(t, y, x, t_new, x_new), self._inward(y)
        ).items():
            total = total + self.unit * part.mean
            after = unwarp(total, self.is_log)
            slope = self.unit * jnp.where(self.is_log, after, 1)
            found[name] = Mixture(
                Gaussian(after - before, slope**2 * part.variance), log_weights * jnp.ones_like(after)
            )
            before = after
        return found
