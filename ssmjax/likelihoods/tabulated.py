"""The moments, the cdf and the draws of a distribution of which only the log density is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssmjax.likelihoods.quadrature import locate

_EDGES = np.sinh(np.linspace(-7, 7, 401))


class Table(NamedTuple):
    """A histogram with fine cells near the mode. A discrete one's edges lie between whole numbers."""

    edges: Float[Array, " cell+1"]
    points: Float[Array, " cell"]
    mass: Float[Array, " cell"]

    @staticmethod
    def of(log_density: Callable[[Array], Array], support: constraints.Constraint, guess: Array) -> "Table":
        if support.is_discrete:

            def function(point: Array) -> Array:
                whole = jnp.round(point)
                inside = support(whole) & (jnp.abs(whole) < 2.0**23)
                return jnp.where(
                    inside, log_density(jnp.where(inside, whole, support.feasible_like(whole))), -jnp.inf
                )

            center, width = locate(function, support.feasible_like(guess).astype(guess.dtype))
            edges = jnp.floor(center + jnp.maximum(width, 1) * _EDGES.astype(guess.dtype)) + 0.5
            steps, points = jnp.diff(edges), jnp.round((edges[1:] + edges[:-1]) / 2)
            logs = jax.vmap(function)(points)
        else:
            transform = biject_to(support)

            def function(point: Array) -> Array:
                return log_density(transform(point)) + transform.log_abs_det_jacobian(point, transform(point))

            center, width = locate(function, guess)
            grid = center + width * _EDGES.astype(guess.dtype)
            middles, largest = (grid[1:] + grid[:-1]) / 2, jnp.finfo(guess.dtype).max ** 0.4
            edges, points = (jnp.clip(transform(each), -largest, largest) for each in (grid, middles))
            steps, logs = jnp.diff(grid), jax.vmap(function)(middles)
        usable = (steps > 0) & jnp.isfinite(logs)
        mass = jax.nn.softmax(jnp.where(usable, logs + jnp.log(jnp.where(usable, steps, 1)), -jnp.inf))
        return Table(edges, points, mass)

    def moments(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        mean = (self.mass * self.points).sum()
        return mean, (self.mass * (self.points - mean) ** 2).sum()

    def _cumulative(self) -> Float[Array, " cell+1"]:
        return jnp.pad(jnp.cumsum(self.mass), (1, 0))

    def cdf(self, y: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.interp(y, self.edges, self._cumulative())

    def quantile(self, probability: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.interp(probability, self._cumulative(), self.edges)
