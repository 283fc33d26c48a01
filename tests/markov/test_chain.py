import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from ssmjax.markov import chain as markov
from ssmjax.markov.logs import safe_log
from ssmjax.markov.transitions import stationary_distribution
from tests.oracles import regimes as oracle

both_forms = pytest.mark.parametrize("parallel", [False, True])


def random_chain(seed, length=6):
    """Three regimes, with some impossible moves, and likelihoods that may be a thousand nats apart."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(3), (length - 1, 3)) * (
        np.eye(3) + (rng.random((length - 1, 3, 3)) > 0.3)
    )
    start, likelihoods = rng.dirichlet(np.ones(3)), rng.normal(size=(length, 3)) * rng.choice([1, 1000])
    paths, prior = oracle.all_paths(start, transitions, length)
    chain = markov.Chain(jnp.log(start), safe_log(transitions), jnp.asarray(likelihoods))
    return chain, paths, prior + likelihoods[np.arange(length), paths].sum(1)


@jax.jit(static_argnums=1)
def everything(chain, parallel):
    counts = jax.grad(lambda chain: markov.forward(chain, parallel).log_likelihood, allow_int=True)(chain)
    return (
        markov.forward(chain, parallel),
        markov.smooth(chain, parallel),
        markov.viterbi(chain, parallel),
        counts,
    )


@both_forms
@pytest.mark.parametrize("length", [1, 2, 6])
def test_every_pass_equals_the_enumeration_of_paths(parallel, length):
    for seed in range(12):
        chain, paths, weights = random_chain(seed, length)
        forward, smoothed, best, counts = everything(chain, parallel)
        assert_allclose(forward.log_likelihood, special.logsumexp(weights))
        for found in smoothed, counts.log_likelihoods:
            assert_allclose(found, oracle.marginals(paths, weights), atol=1e-10)
        assert_allclose(np.exp(forward.filtered[-1]), smoothed[-1], atol=1e-9)
        assert np.isfinite(counts.log_transition).all()
        assert best.tolist() == paths[weights.argmax()].tolist()


def test_a_chain_that_mixes_gives_the_same_in_probabilities():
    for seed in range(12):
        chain = random_chain(seed)[0]
        chain = chain._replace(log_transition=jnp.maximum(chain.log_transition[0], -100))
        mixing = markov.Mixing(jnp.exp(chain.log_transition), jnp.ones(5, bool))
        found, expected = (everything(chain._replace(mixing=each), False)[:3] for each in (mixing, None))
        for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert_allclose(own, other, atol=1e-9)


@both_forms
def test_draws_have_the_probabilities_of_whole_paths(parallel):
    chain, paths, _ = random_chain(0, 3)
    chain = chain._replace(log_likelihoods=jnp.tanh(chain.log_likelihoods))
    weights = oracle.all_paths(np.exp(chain.log_start), np.exp(chain.log_transition), 3)[1]
    weights += np.asarray(chain.log_likelihoods)[np.arange(3), paths].sum(1)
    draws = jax.jit(jax.vmap(lambda key: markov.draw(chain, key, parallel)))(
        jax.random.split(jax.random.key(0), 20_000)
    )
    assert_allclose(
        np.bincount(draws @ np.array([9, 3, 1]), minlength=27) / 20_000, special.softmax(weights), atol=0.01
    )


def test_the_stationary_distribution_keeps_its_digits_and_leaves_out_transient_regimes(float32):
    assert_allclose(
        stationary_distribution(jnp.array([[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]])), [0.75, 0.25], rtol=1e-5
    )
    found = stationary_distribution(jnp.array([[0.5, 0.5, 0], [0, 0.9, 0.1], [0, 0.3, 0.7]]))
    assert_allclose(found, [0, 0.75, 0.25], rtol=1e-5)
    assert np.isnan(stationary_distribution(jnp.eye(2))).all()
