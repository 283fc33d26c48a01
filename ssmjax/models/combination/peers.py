"""What the other series of a table have lately done, as features for one series' network."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LAGS = 8
"""How many steps one series may lead another by."""


class Factors(eqx.Module):
    """A few common factors of the series' innovations. Each row depends on no later value."""

    first: Float[Array, ""] = eqx.field(metadata={"learned": False})
    """The step of the first row, on the clock that all the table's series share."""
    values: Float[Array, "time factor"] = eqx.field(metadata={"learned": False})


class Peers(eqx.Module):
    """The table's factors, and how one series' innovations follow them."""

    factors: Factors
    loadings: Float[Array, "1+lag factor"] = eqx.field(metadata={"learned": False})

    def features(self, origin: Float[Array, ""], leads: Float[Array, " time"]) -> Float[Array, "time 6"]:
        """The common part of the innovations up to `origin`, and those that the factors announce after it."""
        values = jnp.asarray(self.factors.values)
        rows = origin - self.factors.first - np.arange(LAGS)
        held = (rows >= 0) & (rows < len(values))
        latest = jnp.where(held[:, None], values[jnp.where(held, rows, 0).round().astype(int)], 0)
        by_lag = jnp.asarray(self.loadings) @ latest.T
        coming = jnp.stack([jnp.trace(by_lag, -lead) for lead in range(1, LAGS + 1)])
        at = jnp.minimum(leads, LAGS).round().astype(int) - 1
        common = jnp.append(by_lag[0, :3], by_lag[0].sum() / LAGS**0.5)
        return jnp.column_stack(
            [jnp.tile(common, (len(leads), 1)), jnp.where(leads <= LAGS, coming[at], 0), coming.cumsum()[at]]
        )
