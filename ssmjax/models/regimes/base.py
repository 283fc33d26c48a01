"""What every model with regimes offers, written once over its hidden chain."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ssmjax.core.distributions.states import Regimes
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.core.observations import Observations
from ssmjax.core.parameters import parameter
from ssmjax.core.record_model import RecordModel
from ssmjax.core.steps import check_whole_steps
from ssmjax.markov import chain as markov
from ssmjax.markov.chain import Chain
from ssmjax.markov.logs import safe_log
from ssmjax.markov.transitions import check_one_stationary_distribution, stationary_distribution

Result = TypeVar("Result")


def regimes_of(chain: Chain, count: int, parallel: bool = False) -> Regimes:
    """The regimes of a chain whose states are `count` regimes, or histories whose last digit is one."""

    def shares(probabilities: Array) -> Array:
        return probabilities.reshape(len(probabilities), -1, count).sum(1)

    filtered, smoothed = markov.forward(chain, parallel).filtered, markov.smooth(chain, parallel)
    return Regimes(shares(jnp.exp(filtered)), shares(smoothed), markov.viterbi(chain, parallel) % count)


def expected_counts(chain: Chain, parallel: bool = False) -> Chain:
    """How often each entry of the chain's arrays is expected to occur, given the data."""
    return jax.grad(lambda chain: markov.forward(chain, parallel).log_likelihood)(chain)


class _ExpectedChain(eqx.Module):
    """A model's log density of the regimes and the values, averaged over the regimes with these counts."""

    counts: Chain
    data: Observations

    def __call__(self, model: "RegimeModel") -> Float[Array, ""]:
        pairs = zip(self.counts[:3], model.chain(self.data)[:3], strict=True)
        return sum((counts * jnp.where(counts > 0, logs, 0)).sum() for counts, logs in pairs)  # type: ignore[return-value]


class RegimeModel(RecordModel):
    """A model with a Markov chain of regimes that moves at each whole step of time."""

    transition: Float[Array, "regime regime"] = parameter(constraints.simplex, role="dynamics", ndim=2)
    initial: Float[Array, " regime"] | None = parameter(
        constraints.simplex, learned=False, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.initial is None:
            check_one_stationary_distribution(self.transition)
        elif self.initial.shape != (self.num_regimes,):
            raise ValueError(f"initial has shape {self.initial.shape}, but needs ({self.num_regimes},).")

    @property
    def num_regimes(self) -> int:
        return self.transition.shape[-1]

    @property
    def _parallel(self) -> bool:
        return False

    @property
    def _log_start(self) -> Float[Array, " regime"]:
        return safe_log(stationary_distribution(self.transition) if self.initial is None else self.initial)

    @abc.abstractmethod
    def chain(self, data: Observations) -> Chain:
        """The hidden chain given the data, with a transition for each step."""

    def _on_chain(self, data: Observations, function: Callable[[Chain], Result]) -> Result:
        return function(self.chain(data))

    def check(self, t: Times, y: Values | None, x: Inputs) -> None:
        check_whole_steps(t, "A Markov chain", "")

    def check_reach(self, t: np.ndarray, t_new: np.ndarray) -> None:
        check_whole_steps(np.concatenate([t, t_new]), "A Markov chain", "")

    def infer_regimes(self, data: Observations) -> Regimes:
        return self._on_chain(data, lambda chain: regimes_of(chain, self.num_regimes, self._parallel))

    def expectation(self, data: Observations, groups: tuple | None) -> Callable:
        return _ExpectedChain(expected_counts(self.chain(data), self._parallel), data)
