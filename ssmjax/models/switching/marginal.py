"""The Markov switching model with its regimes and coefficients summed out, by Kim's approximation."""

from jaxtyping import Array, Float

from ssmjax.markov import chain as markov
from ssmjax.models.switching.regimes import RegimeVariances, RegressionRows, kim_branches


def marginal_log_likelihood(regimes: RegimeVariances, rows: RegressionRows) -> Float[Array, ""]:
    return kim_branches(regimes, rows).log_likelihood.sum()


def regime_probabilities(regimes: RegimeVariances, rows: RegressionRows) -> Float[Array, "time regime"]:
    """Each row's regime probabilities given the whole series, by Kim's smoother."""
    return markov.smooth(kim_branches(regimes, rows).as_chain())
