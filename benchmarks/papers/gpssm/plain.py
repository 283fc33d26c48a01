"""Algorithms 1 and 2 for one state in plain NumPy, vectorised over particles: the peer for speed."""

import numpy as np


def _pick(log_weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    return cumulative.searchsorted(uniforms * cumulative[-1])


def sample_posterior(
    y: np.ndarray, half_width: float, size: int, num_particles: int, num_sweeps: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the states and Q, with R = 1, Q ~ IW(2, 1) and a Matérn-3/2 prior on f."""
    random, length = np.random.default_rng(seed), len(y)
    frequencies = np.pi * np.arange(1, size + 1) / (2 * half_width)

    def features(states: np.ndarray) -> np.ndarray:
        return np.sin((states[:, None] + half_width) * frequencies) / np.sqrt(half_width)

    def spectrum(logs: np.ndarray) -> np.ndarray:
        variance, rate = np.exp(logs[0]), np.sqrt(3) / np.exp(logs[1])
        return 4 * variance * rate**3 / (rate**2 + frequencies**2) ** 2

    def log_conditional(logs: np.ndarray, weights: np.ndarray, q: float) -> float:
        variances = q * spectrum(logs)
        return (
            -(
                np.log(variances).sum()
                + (weights**2 / variances).sum()
                + (((logs - medians) / [3, 1]) ** 2).sum()
            )
            / 2
        )

    states, logs = y.copy(), (medians := np.log([30, half_width / 3]))
    particles, ancestors = np.empty((length, num_particles)), np.empty((length, num_particles), int)
    trajectories, variances = np.empty((num_sweeps, length)), np.empty(num_sweeps)
    for sweep in range(num_sweeps):
        z, targets = features(states[:-1]), states[1:]
        root = np.linalg.cholesky(z.T @ z + np.diag(1 / spectrum(logs)))
        projection = np.linalg.solve(root, z.T @ targets)
        q = (1 + targets @ targets - projection @ projection) / random.chisquare(2 + len(targets))
        weights = np.linalg.solve(root.T, projection + np.sqrt(q) * random.normal(size=size))
        proposal = logs + 0.3 * random.normal(size=2)
        if np.log(random.random()) < log_conditional(proposal, weights, q) - log_conditional(
            logs, weights, q
        ):
            logs = proposal

        noise, uniforms = np.sqrt(q) * random.normal(size=particles.shape), random.random(particles.shape)
        particles[0], particles[:, -1] = y[0] + random.normal(size=num_particles), states
        log_weights = np.zeros(num_particles)
        for t in range(1, length):
            means = features(particles[t - 1]) @ weights
            ancestors[t] = _pick(log_weights, uniforms[t])
            ancestors[t, -1] = _pick(log_weights - (states[t] - means) ** 2 / (2 * q), uniforms[t, -1])
            particles[t, :-1] = means[ancestors[t, :-1]] + noise[t, :-1]
            log_weights = -((y[t] - particles[t]) ** 2) / 2
        index = _pick(log_weights, uniforms[0, 0])
        for t in reversed(range(length)):
            states[t], index = particles[t, index], ancestors[t, index]
        trajectories[sweep], variances[sweep] = states, q
    return trajectories, variances
