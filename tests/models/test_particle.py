import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, stats

import ssmjax as sj
from tests.oracles import dense
from tests.particles.state_spaces import GRID, Counts, Noisy, Volatility, differences, grid_log_likelihood

RNG = np.random.default_rng(0)
T, VALUES = np.arange(40.0), np.array([0.5, 0.8, 0.5])
Y = np.where(np.isin(T, [5, 6]), np.nan, 1 + np.sin(T / 4) + RNG.normal(size=40))
COUNTS = np.where(T == 7, np.nan, RNG.poisson(np.exp(1 + np.sin(T / 4))))


def kalman_twin(mean, persistence, deviation):
    kernel = sj.Matern(0, deviation**2 / (1 - persistence**2), -1 / np.log(persistence))
    return sj.GaussianProcess(kernel, 1.0, trend=sj.Polynomial([mean]))


def check_value_and_score(build, values, y, exact):
    def estimate(values, seed):
        return sj.log_likelihood(build(*values, seed=seed, num_particles=500), T, y)

    found, scores = jax.vmap(jax.value_and_grad(estimate), (None, 0))(values, jnp.arange(200))
    assert_allclose(np.log(np.exp(found - exact(values)).mean()), 0, atol=0.15)
    score, error = differences(exact, values), scores.std(0) / 200**0.5
    assert (error < 0.05 * np.abs(score).max()).all()
    assert (np.abs(scores.mean(0) - score) < 3.5 * error + 0.01 * np.abs(score)).all()


def test_the_likelihood_and_its_gradient_are_the_kalman_filters():
    def exact(values):
        mean, persistence, deviation = values
        covariance = deviation**2 / (1 - persistence**2) * persistence ** np.abs(dense.lags(T))
        return dense.log_likelihood(covariance + np.eye(40), Y - mean)

    check_value_and_score(Noisy, VALUES, Y, exact)


def test_those_of_counts_are_a_grid_filters():
    densities = stats.poisson.pmf(COUNTS[:, None], np.exp(GRID))
    check_value_and_score(Counts, VALUES, COUNTS, lambda values: grid_log_likelihood(values, densities))


class Regimes(sj.ParticleStateSpace):
    switch: jax.Array = sj.parameter(constraints.unit_interval)
    gap: jax.Array = sj.parameter()

    def initial(self):
        return dist.Bernoulli(self.switch)

    def transition(self, state, x):
        return dist.Bernoulli(jnp.where(state, 1 - self.switch, self.switch))

    def observation(self, state, x):
        return dist.Laplace(self.gap * state)


def test_those_of_a_discrete_state_are_the_forward_algorithms():
    def exact(values):
        switch, gap = values
        belief = np.array([1 - switch, switch])
        for y in Y:
            belief = belief * np.nan_to_num(stats.laplace.pdf(y, [0, gap]), nan=1.0)
            belief = (1 - switch) * belief + switch * belief[::-1]
        return np.log(belief.sum())

    check_value_and_score(Regimes, np.array([0.3, 1.0]), Y, exact)


def test_forecasts_across_a_gap_are_the_kalman_filters_and_have_no_false_gradient():
    models, later = (Noisy(*VALUES, num_particles=20_000), kalman_twin(*VALUES)), [41.0, 42.0, 50.0]
    found, exact = (sj.forecast(model, sj.filter(model, T, Y).state, later) for model in models)
    assert_allclose(found.quantile([0.1, 0.9]), exact.quantile([0.1, 0.9]), atol=0.03)
    assert np.isnan(
        jax.jit(jax.grad(lambda mean, t: sj.log_likelihood(Noisy(mean, 0.8, 0.5), t, Y)))(0.0, 2 * T)
    )


class Pair(Noisy):
    output_shape, input_size = (2,), 1

    def observation(self, state, x):
        return dist.Poisson(jnp.exp(state + x[0] * jnp.arange(2)))


def test_a_vector_of_counts_with_inputs_has_the_grids_quantiles_and_likelihood():
    y, x = np.column_stack([COUNTS, COUNTS[::-1]]), np.full(40, 0.5)
    run = sj.filter(Pair(*VALUES, num_particles=10_000), T, y, x)
    rates = np.exp(GRID + np.array([[0], [0.5]]))
    densities = np.nan_to_num(stats.poisson.pmf(y[..., None], rates), nan=1.0).prod(1)
    assert_allclose(run.log_likelihood, grid_log_likelihood(VALUES, densities), atol=0.5)
    cdf = stats.poisson.cdf(np.arange(30)[:, None, None], rates) @ stats.norm.pdf(GRID, 0.5, 0.5 / 0.6) * 0.05
    first = jax.tree.map(lambda leaf: leaf[0], run.predictions)
    assert_allclose(first.quantile([0.4, 0.8]), [(cdf < p).sum(0) for p in (0.4, 0.8)], atol=1e-6)


def test_fit_recovers_stochastic_volatility_as_well_as_a_grid_filter_can():
    t, truth = np.arange(300.0), (-1.0, 0.9, 0.6)
    y = np.asarray(sj.sample(Volatility(*truth), t, key=jax.random.key(0))[0])
    densities = stats.norm.pdf(y[:, None], 0, np.exp(GRID / 2))
    best = optimize.minimize(
        lambda values: -grid_log_likelihood(values, densities), truth, bounds=[(-3, 3), (0, 0.99), (0.1, 2)]
    )
    fitted = sj.fit(Volatility(0.0, 0.5, 1.0, num_particles=200), t, y, max_steps=200)
    found = [*sj.parameters(fitted.model).values()]
    assert fitted.converged
    assert grid_log_likelihood(found, densities) > -best.fun - 0.2
    assert_allclose(found, truth, atol=0.6, rtol=0)


@pytest.mark.parametrize("through", ["infer", "own program"])
@pytest.mark.slow
def test_pmmh_gives_the_exact_posterior_with_few_particles(through):
    """Eight particles are so noisy that a chain on any one seed's likelihood would be far off."""
    t, y, means = T[:12], Y[:12], np.linspace(-3, 4, 141)
    covariance = 0.25 / 0.36 * 0.8 ** np.abs(dense.lags(t)) + np.eye(12)
    weights = np.exp([dense.log_likelihood(covariance, y - mean) for mean in means]) * stats.norm.pdf(means)
    mean = np.average(means, weights=weights)

    def program():
        model = Noisy(numpyro.sample("mean", dist.Normal()), 0.8, 0.5, num_particles=8)
        numpyro.sample("y", sj.SeriesDistribution(model, t), obs=y)

    if through == "infer":
        model, priors = Noisy(*VALUES, num_particles=8), {"mean": dist.Normal()}
        posterior = sj.infer(model, t, y, priors=priors, key=jax.random.key(0), num_samples=3000)
        assert np.isfinite(
            sj.forecast(posterior.model, sj.filter(posterior.model, t, y).state, [12.0]).quantile(0.9)
        )
        draws = posterior.samples["mean"]
    else:
        run = numpyro.infer.MCMC(sj.PMMH(program), num_warmup=500, num_samples=6000, progress_bar=False)
        run.run(jax.random.PRNGKey(0))
        draws = run.get_samples()["mean"]
    assert_allclose(
        [draws.mean(), draws.var()], [mean, np.average((means - mean) ** 2, weights=weights)], atol=0.03
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.filter(Noisy(*VALUES), T / 2, Y), "moves in whole steps"),
        (lambda: sj.filter(Noisy(*VALUES), T * 2, Y), "Add the missing rows"),
        (lambda: Noisy(*VALUES, seed=0.5), "seed must be a whole number"),
        (lambda: sj.standard_errors(Noisy(*VALUES), T, Y), "Use ssmjax.infer"),
        (lambda: sj.infer(Noisy(*VALUES), T, Y, priors={}, key=None, method="svi"), "Use method='pmmh'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
