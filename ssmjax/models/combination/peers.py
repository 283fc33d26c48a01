"""What the other series of a table have lately done, and what that says of one series' next values."""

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
    observed: Float[Array, "time factor"] = eqx.field(metadata={"learned": False})
    """The share of each factor's squared weights that belongs to series with a value in that row."""


class Peers(eqx.Module):
    """The table's factors, and how one series' innovations follow them."""

    factors: Factors
    loadings: Float[Array, "1+lag factor"] = eqx.field(metadata={"learned": False})
    response: Float[Array, " lead"] = eqx.field(metadata={"learned": False})
    """The series' impulse response: what one innovation adds to its own step and to each later one."""

    def features(self, origin: Float[Array, ""], leads: Float[Array, " time"]) -> Float[Array, "time 6"]:
        """For each lead, the standardised error that the factors predict, and the share of its variance that
        they explain; and then the common part of the latest innovations."""
        rows = origin - self.factors.first - np.arange(LAGS)
        held = (rows >= 0) & (rows < len(self.factors.values))
        latest, observed = (
            jnp.where(held[:, None], jnp.asarray(each)[jnp.where(held, rows, 0).round().astype(int)], 0)
            for each in (self.factors.values, self.factors.observed)
        )
        by_lag = jnp.stack([self.loadings @ latest.T, self.loadings**2 @ observed.T])
        means, variances = jnp.stack([jnp.trace(by_lag, -lead, 1, 2) for lead in range(1, LAGS + 1)], 1)
        response = jnp.asarray(self.response)
        since = leads.round().astype(int)[:, None] - np.arange(1, LAGS + 1)
        weights = jnp.where((since >= 0) & (since < len(response)), response.at[since].get(mode="clip"), 0)
        weights /= jnp.sqrt(jnp.cumsum(response**2).at[since[:, :1]].get(mode="clip"))
        common = jnp.append(by_lag[0, 0, :3], by_lag[0, 0].sum() / LAGS**0.5)
        return jnp.column_stack([weights @ means, weights**2 @ variances, jnp.tile(common, (len(leads), 1))])
