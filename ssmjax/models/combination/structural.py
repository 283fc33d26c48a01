"""Members that are structural time series models, run by the Kalman filter.

Each is the Gaussian process of `Structural.process`. The filter takes it in a form that is several times
faster for a stack of members than `kalman/step.py`. A season is a regression on its waves, so nothing in the
state rotates. The means are further rows of the covariance, so one product and one subtraction update all.
"""

from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from ssmjax.core.distributions.continuous import Gaussian
from ssmjax.core.linalg import matvec, outer
from ssmjax.core.model import Inputs, Times
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.core.trigonometry import sine
from ssmjax.kernels.base import Sum
from ssmjax.kernels.matern import Matern
from ssmjax.kernels.structural import LocalLevel, LocalTrend, Regression
from ssmjax.models.combination.members import Members
from ssmjax.models.process.gaussian import GaussianProcess

_UNKNOWN_LEVEL = 1e3
_LEVEL, _DRIFT, _SLOPE, _SHORT_TERM, _COEFFICIENTS = range(5)
"""The places in the state. The coefficients are those of the waves, then of the inputs."""

Moments: TypeAlias = Float[Array, "*member state_and_scale state"]
"""The covariance, and below it the mean on each scale."""


class MemberTransition(NamedTuple):
    """One member's transition over one step. It is diagonal, but drift and slope add to the level."""

    kept: Float[Array, " state"]
    step: Float[Array, ""]
    reach: Float[Array, ""]
    gained: Float[Array, " state"]
    """The diagonal of the process covariance."""
    shared: Float[Array, ""]
    """The process covariance between the level and the slope."""

    def predict(self, moments: Moments) -> Moments:
        (rows, size), adds = moments.shape, jnp.stack([self.step, self.reach])
        added, place = matvec(moments[:, _DRIFT:_SHORT_TERM], adds), np.arange(rows)
        kept, level = (
            jnp.pad(self.kept, (0, rows - size), constant_values=1),
            jnp.asarray(place == _LEVEL, float),
        )
        corner = (adds * added[_DRIFT:_SHORT_TERM]).sum()
        edge = kept * added + level * corner / 2 + jnp.asarray(place == _SLOPE, float) * self.shared
        moved = outer(kept, self.kept) * moments + outer(level, edge[:size]) + outer(edge, level[:size])
        return moved + jnp.eye(rows, size) * self.gained

    def read_through(self, row: Float[Array, " state"]) -> Float[Array, " state"]:
        """The row that reads from this state what `row` reads from the next."""
        place = np.arange(len(row))
        return self.kept * row + self.step * (place == _DRIFT) + self.reach * (place == _SLOPE)


class Variances(Parameterized):
    """The variances and time scales that set the members apart. A variance that accrues is per step."""

    noise: Float[Array, " member"] = parameter(constraints.positive)
    level: Float[Array, " member"] = parameter(constraints.positive)
    drift: Float[Array, " member"] = parameter(constraints.positive)
    slope: Float[Array, " member"] = parameter(constraints.positive)
    damping_time: Float[Array, " member"] = parameter(constraints.positive)
    short_term: Float[Array, " member"] = parameter(constraints.positive)
    lengthscale: Float[Array, " member"] = parameter(constraints.positive)
    coefficients: Float[Array, "member coefficient"] = parameter(constraints.nonnegative)
    coefficient_drift: Float[Array, "member coefficient"] = parameter(constraints.nonnegative)

    def transition(self, step: Array) -> MemberTransition:
        """One member's transition over a step of this length."""
        (trend,) = LocalTrend(self.slope, self.damping_time).parts(step, None)
        (_, reach), (_, of_slope) = trend.transition[..., 0]
        (value, shared), (_, slope) = trend.process_covariance[..., 0]
        fade = jnp.exp(-step / self.lengthscale)
        kept = jnp.concatenate([jnp.stack([1, 1, of_slope, fade]), jnp.ones_like(self.coefficients)])
        gained = jnp.stack([self.level * step + value, 0, slope, self.short_term * (1 - fade**2)])
        return MemberTransition(
            kept, step, reach, jnp.concatenate([gained, self.coefficient_drift * step]), shared
        )

    def first(self, scales: int) -> Moments:
        """One member's moments before any value."""
        own = jnp.stack([_UNKNOWN_LEVEL, self.drift, self.slope * self.damping_time / 2, self.short_term])
        variances = jnp.concatenate([own, self.coefficients])
        return variances * jnp.eye(len(variances) + scales, len(variances))


def _read(moments: Moments, row: Float[Array, " state"]) -> Float[Array, "member state_and_scale"]:
    """Each member's moments times `row`, as one tall product, which XLA keeps inside a loop's kernel."""
    return (moments.reshape(-1, len(row)) @ row).reshape(moments.shape[:2])


def _means(moments: Moments) -> Float[Array, "member scale state"]:
    return moments[:, moments.shape[2] :]


class Predicted(NamedTuple):
    moments: Moments
    read: Float[Array, "member state_and_scale"]
    """The covariance of the state with the value, then the value's means."""
    variance: Float[Array, " member"]


class Structural(Members):
    """A level, a drift, a damped slope, a short-term deviation, waves, inputs and noise."""

    kind: ClassVar[str] = "structural models"
    variances: Variances
    frequencies: Float[Array, " wave"] = eqx.field(metadata={"learned": False})
    """The waves' frequencies, in turns a step."""
    phases: Float[Array, " wave"] = eqx.field(metadata={"learned": False})
    """The waves' phases, in turns: 0 for a sine, and a quarter for a cosine."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The component that each coefficient belongs to."""

    @property
    def input_size(self) -> int:
        return len(self.names) - len(self.frequencies)

    @property  # type: ignore[misc]
    def input_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.names[len(self.frequencies) :]

    def _row(self, t: Array, x: Array | None) -> Float[Array, " state"]:
        inputs = jnp.zeros(self.input_size) if x is None else x
        return jnp.concatenate([jnp.array([1.0, 0, 0, 1]), sine(self.frequencies * t + self.phases), inputs])

    def _transitions(self, step: Array) -> MemberTransition:
        return jax.lax.optimization_barrier(jax.vmap(Variances.transition, (0, None))(self.variances, step))

    def initial_state(self, scales: int) -> Moments:
        return jax.vmap(lambda member: member.first(scales))(self.variances)

    def system(self, step: Array, leads: tuple[int, ...]) -> MemberTransition:
        """The members' transitions over the step, and then over each lead."""
        return jax.vmap(self._transitions)(jnp.concatenate([step[None], jnp.array(leads, float)]))

    def predict(
        self, system: MemberTransition, state: Moments, t: Array, x: Array | None
    ) -> tuple[Predicted, Array, Array]:
        moments = jax.vmap(MemberTransition.predict)(jax.tree.map(lambda leaf: leaf[0], system), state)
        row = self._row(t, x)
        read = _read(moments, row)
        variance = jnp.maximum(matvec(read[:, : len(row)], row), 0) + self.variances.noise
        return Predicted(moments, read, variance), read[:, len(row) :], variance

    def update(
        self, system: MemberTransition, state: Predicted, t: Array, values: Array, x: Array | None
    ) -> Moments:
        size, seen = state.moments.shape[2], ~jnp.isnan(values.ravel()[0])
        missed = state.read - jnp.pad(jnp.where(seen, values, 0), [(0, 0)] * (values.ndim - 1) + [(size, 0)])
        scaled = missed / jnp.where(seen, jnp.sqrt(state.variance), jnp.inf)[:, None]
        return state.moments - outer(scaled, scaled[:, :size])

    def ahead(self, system: MemberTransition, state: Moments, t: Array) -> Array:
        later, means = jax.tree.map(lambda leaf: leaf[1:], system), _means(state)
        rows = jax.vmap(lambda t: self._row(t, None))(t + later.step[:, 0])
        rows = jax.vmap(jax.vmap(MemberTransition.read_through, (0, None)))(later, rows)
        return jnp.stack([matvec(means, each) for each in rows])

    def effect(self, state: Moments, x: Array) -> Array:
        return matvec(_means(state)[..., -len(x) :], x)

    def forecast(self, state: Moments, now: Array, t: Times, x: Inputs) -> tuple[Array, Array]:
        transitions, rows = jax.vmap(self._transitions)(t - now), jax.vmap(self._row)(t, x)
        back, size = (
            jax.vmap(jax.vmap(MemberTransition.read_through, (0, None)))(transitions, rows),
            rows.shape[1],
        )
        read = jnp.einsum("tmj,mij->tmi", back, state)
        variances = (read[..., :size] * back + transitions.gained * rows[:, None] ** 2).sum(-1)
        return read[..., size:], jnp.maximum(variances, 0) + self.variances.noise

    def errors(self, state: Moments, now: Array, t: Times, x: Inputs, key: PRNGKeyArray, count: int) -> Array:
        def step(moments: Moments, row: tuple) -> tuple[Moments, Array]:
            t, length, x, noise = row
            system = self.system(length, ())
            predicted, mean, variance = self.predict(system, moments, t, x)
            drawn = mean + outer(jnp.sqrt(variance), noise)
            return self.update(system, predicted, t, drawn, x), drawn

        start = jnp.pad(state[:, : state.shape[2]], ((0, 0), (0, count), (0, 0)))
        rows = t, jnp.diff(t, prepend=now), x, jax.random.normal(key, (len(t), count))
        return jax.lax.scan(step, start, rows)[1] / jnp.sqrt(self.forecast(state, now, t, x)[1])[..., None]

    def design(self, t: Times, x: Inputs) -> Inputs:
        return jax.vmap(self._row)(t, x)[:, _COEFFICIENTS:] if self.names else None

    def process(self, member: Array) -> GaussianProcess:
        own, names = jax.tree.map(lambda leaf: leaf[member], self.variances), np.array(self.names)
        terms = [
            LocalLevel(own.level, _UNKNOWN_LEVEL).named("trend"),
            LocalTrend(initial_variance=own.drift).named("trend"),
            LocalTrend(own.slope, own.damping_time).named("trend"),
        ]
        for name in dict.fromkeys(self.names):
            (columns,) = np.nonzero(names == name)
            terms.append(
                Regression(columns, own.coefficient_drift[columns], own.coefficients[columns]).named(name)
            )
        terms.append(Matern(0, own.short_term, own.lengthscale).named("short_term"))
        return GaussianProcess(Sum(tuple(terms)), own.noise)

    def components(
        self, state: Moments, chosen: Array, t: Times, values: Array, x: Inputs, t_new: Times, x_new: Inputs
    ) -> dict[str, Gaussian]:
        def smooth(member: Array, values: Array) -> dict:
            return self.process(member).components(
                t, values, self.design(t, x), t_new, self.design(t_new, x_new)
            )

        return jax.vmap(jax.vmap(smooth, (0, 1), 1), (0, None), 1)(chosen, values)
