"""`python -m benchmarks.gradients`: derivatives through a fit and a particle filter, beside exact ones."""

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import optimize, stats

import ssmjax as sj
from tests.oracles import dense
from tests.particles.state_spaces import GRID, Counts, Noisy, Volatility, differences, grid_log_likelihood

SEEDS = 200


def row(label: str, values: np.ndarray, errors: np.ndarray | None = None) -> None:
    spreads = [""] * len(values) if errors is None else [f" ± {error:.2f}" for error in errors]
    cells = (f"{value:.2f}{spread}" for value, spread in zip(values, spreads, strict=True))
    print(f"  {label:32}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


def through_a_fit() -> None:
    t = np.arange(60.0)
    y = np.sin(t / 5) + 0.3 * np.random.default_rng(0).normal(size=60)

    def held_out(settings: jax.Array) -> jax.Array:
        bump, lengthscale, center = settings
        start = sj.GaussianProcess(sj.Matern(0, 1.0, lengthscale), 0.1)
        priors = {"noise_variance": dist.LogNormal(center, 0.5)}
        fitted = sj.fit(start, t[:40], y[:40] + bump * (t[:40] == 7), fixed="lengthscale", priors=priors)
        return sj.log_likelihood(fitted.model, t[40:], y[40:])

    both, at = jax.jit(jax.value_and_grad(held_out)), np.array([0.0, 8.0, -2.0])
    errors = np.abs(both(at)[1] / differences(lambda settings: both(settings)[0], at) - 1)
    print("Through a fit, the relative gap to central differences")
    for label, error in zip(("a value", "a fixed parameter", "a prior"), errors, strict=True):
        print(f"  in {label}: {error:.0e}")


def particle_score() -> None:
    t, values = np.arange(100.0), np.array([0.5, 0.8, 0.5])
    print(f"The score in the mean, persistence and deviation: 100 steps, 1,000 particles, {SEEDS} seeds")
    rng = np.random.default_rng(0)
    noisy, counts = 1 + np.sin(t / 4) + rng.normal(size=100), 1.0 * rng.poisson(np.exp(1 + np.sin(t / 4)))

    def kalman(values: np.ndarray) -> float:
        mean, persistence, deviation = values
        covariance = deviation**2 / (1 - persistence**2) * persistence ** np.abs(dense.lags(t))
        return dense.log_likelihood(covariance + np.eye(len(t)), noisy - mean)

    def grid(values: np.ndarray) -> float:
        return grid_log_likelihood(values, stats.poisson.pmf(counts[:, None], np.exp(GRID)))

    for build, y, exact in (Noisy, noisy, kalman), (Counts, counts, grid):
        score = jax.jit(
            jax.grad(lambda at, seed, build=build, y=y: sj.log_likelihood(build(*at, seed=seed), t, y))
        )
        scores = np.array([score(values, np.uint32(seed)) for seed in range(SEEDS)])
        row(f"{build.__name__}, particles", scores.mean(0), scores.std(0) / SEEDS**0.5)
        row(f"{build.__name__}, exact", differences(exact, values))


def volatility() -> None:
    t, truth = np.arange(500.0), np.array([-1.0, 0.9, 0.5])
    y = np.asarray(sj.sample(Volatility(*truth), t, key=jax.random.key(0))[0])
    densities = stats.norm.pdf(y[:, None], 0, np.exp(GRID / 2))
    best = optimize.minimize(
        lambda values: -grid_log_likelihood(values, densities), truth, bounds=[(-3, 3), (0, 0.99), (0.1, 2)]
    )
    fitted = sj.fit(Volatility(0.0, 0.5, 1.0, num_particles=300), t, y, max_steps=200)
    found = np.array([*sj.parameters(fitted.model).values()])
    print("Stochastic volatility from 500 returns")
    row("true", truth)
    row("a grid filter's maximum", best.x)
    row(f"fit, {fitted.status.name}", found)
    print(f"  The fit is {-best.fun - grid_log_likelihood(found, densities):.2f} nats below that maximum.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    through_a_fit()
    particle_score()
    volatility()
