"""The variance-switching paper's algorithms as plain loops, and its model by enumeration."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal


def fixed_share(count, alpha):
    return np.where(np.eye(count, dtype=bool), 1 - alpha, alpha / max(count - 1, 1))


def log_loss(error, variance):
    return (np.log(variance) + error**2 / variance) / 2


def sigma_gradient(sigma, error, variance):
    """The derivative of the log loss, where `variance` includes sigma squared."""
    return sigma / variance - sigma * error**2 / variance**2


def printed_sigma_gradient(sigma, error, variance):
    return sigma / variance - sigma * error**2 / variance


def kalman_update(mean, covariance, x, y, noise_variance):
    if np.isnan(y):
        return mean, covariance
    shared = covariance @ x
    gain = shared / (x @ shared + noise_variance)
    return mean + gain * (y - x @ mean), covariance - np.outer(gain, shared)


def kalman_filter(steps, noise_variance, x, y):
    """Predictive means and variances, where `steps[s]` is the covariance of the step into row s."""
    mean, covariance, rows = np.zeros(x.shape[1]), np.eye(x.shape[1]), []
    for s in range(len(y)):
        covariance = covariance + (steps[s] if s else 0)
        rows.append((x[s] @ mean, x[s] @ covariance @ x[s] + noise_variance))
        mean, covariance = kalman_update(mean, covariance, x[s], y[s], noise_variance)
    return np.array(rows).T


def markov_hedge(losses, eta, transition):
    """The weights held before each row, in plain probabilities."""
    weights = [np.full(losses.shape[1], 1 / losses.shape[1])]
    for row in losses[:-1]:
        updated = weights[-1] * np.exp(-eta * row)
        weights.append(transition.T @ updated / updated.sum())
    return np.array(weights)


def adam(rate):
    first = second = count = 0

    def step(gradient):
        nonlocal first, second, count
        first, second, count = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2, count + 1
        return rate * first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)

    return step


def kfmh(
    covariances,
    x,
    y,
    *,
    transition=None,
    sigma=0.8,
    eta=1.0,
    window=5,
    loss=log_loss,
    descend=None,
    gradient=sigma_gradient,
):
    """Algorithm 4. Returns each row's predictive mean and variance, then weights, sigma and coefficients."""
    count, size = covariances.shape[:2]
    transition = fixed_share(count, 0.01) if transition is None else transition
    descend = descend or adam(0.01)
    weights, beliefs, rows = np.full(count, 1 / count), [(np.zeros(size), np.eye(size))], []
    for t in range(len(y)):
        mean, covariance = beliefs[t]
        if t:
            covariance = covariance + np.tensordot(weights, covariances, 1)
        forecast, variance = x[t] @ mean, x[t] @ covariance @ x[t] + sigma**2
        beliefs.append(kalman_update(mean, covariance, x[t], y[t], sigma**2))
        if not np.isnan(y[t]):
            losses, start = np.zeros(count), max(t - window, 0)
            for k in range(count):
                mean, covariance = beliefs[start]
                for s in range(start, t + 1):
                    covariance = covariance + covariances[k] if s else covariance
                    if s < t:
                        mean, covariance = kalman_update(mean, covariance, x[s], y[s], sigma**2)
                losses[k] = loss(y[t] - x[t] @ mean, x[t] @ covariance @ x[t] + sigma**2)
            weights = weights * np.exp(-eta * (losses - losses.min()))
            sigma = sigma - descend(gradient(sigma, y[t] - forecast, variance))
        weights = transition.T @ weights / weights.sum()
        rows.append((forecast, variance, weights, abs(sigma), beliefs[-1][0]))
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def simulate(rng, length, covariances, noise_variances, transition):
    """Equations 3 to 5 with normal inputs: the regimes, x and y."""
    count, size = covariances.shape[:2]
    regimes = [rng.integers(count)]
    for _ in range(length - 1):
        regimes.append(rng.choice(count, p=transition[regimes[-1]]))
    regimes = np.array(regimes)
    steps = np.einsum("tij,tj->ti", np.linalg.cholesky(covariances)[regimes], rng.normal(size=(length, size)))
    coefficients = np.vstack([rng.normal(size=size), steps[:-1]]).cumsum(0)
    x = rng.normal(size=(length, size))
    noise = np.sqrt(np.broadcast_to(noise_variances, count))[regimes] * rng.normal(size=length)
    return regimes, x, (coefficients * x).sum(1) + noise


class Enumeration:
    """The model on a tiny series, with all coefficients as one vector and every regime path listed."""

    def __init__(self, covariances, noise_variances, transition, x, y):
        length, size = x.shape
        self.paths = np.array(list(itertools.product(range(len(covariances)), repeat=length)))
        self.indicators = np.eye(len(covariances))[self.paths]
        seen = ~np.isnan(y)
        self.y = y[seen]
        self.design = (np.eye(length)[:, :, None] * x).reshape(length, -1)[seen]
        self.log_priors = np.log(transition[self.paths[:, :-1], self.paths[:, 1:]]).sum(1)
        self.log_priors -= np.log(len(covariances))
        self.noises = noise_variances[self.paths][:, seen]
        summing = np.kron(np.tri(length), np.eye(size))
        steps = np.concatenate(
            [np.tile(np.eye(size), (len(self.paths), 1, 1, 1)), covariances[self.paths[:, :-1]]], 1
        )
        blocks = np.einsum("psij,st->psitj", steps, np.eye(length)).reshape(-1, length * size, length * size)
        self.priors = summing @ blocks @ summing.T

    def log_evidence(self):
        marginals = self.design @ self.priors @ self.design.T + self.noises[:, None] * np.eye(len(self.y))
        return logsumexp(
            self.log_priors + [multivariate_normal.logpdf(self.y, cov=each) for each in marginals]
        )

    def variational_bayes(self, iterations, trace_term=True):
        """Coordinate ascent from equal regimes: probabilities, the coefficients' moments, and each ELBO."""
        precisions, elbos = np.linalg.inv(self.priors), []
        q = np.full(len(self.paths), 1 / len(self.paths))
        for _ in range(iterations):
            weighted = self.design.T * (q @ (1 / self.noises))
            covariance = np.linalg.inv(np.tensordot(q, precisions, 1) + weighted @ self.design)
            mean = covariance @ weighted @ self.y
            spread = np.diag(self.design @ covariance @ self.design.T)
            squares = (self.y - self.design @ mean) ** 2 + trace_term * spread
            expected = self.log_priors - 0.5 * (
                (np.log(2 * np.pi * self.noises) + squares / self.noises).sum(1)
                + np.linalg.slogdet(2 * np.pi * self.priors)[1]
                + (precisions * (covariance + np.outer(mean, mean))).sum((1, 2))
            )
            q = softmax(expected)
            elbos.append(logsumexp(expected) + multivariate_normal(cov=covariance).entropy())
        return np.tensordot(q, self.indicators, 1), mean, covariance, np.array(elbos)
