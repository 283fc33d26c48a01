"""Textbook versions of what the GP state-space model and the particle methods compute."""

import numpy as np
from scipy import stats


def kernel(distance, order):
    """The correlation at a distance in lengthscales (Rasmussen and Williams 2006, section 4.2.1)."""
    if order is None:
        return np.exp(-(distance**2) / 2)
    z = np.sqrt(2 * order + 1) * distance
    return [1, 1 + z, 1 + z + z**2 / 3][order] * np.exp(-z)


def eigenfunctions(points, half_width, size):
    """Eq 23, as points by functions."""
    indices = np.array(list(np.ndindex(*size))) + 1
    half_width = np.asarray(half_width)
    angles = np.pi * indices * (points[:, None] + half_width) / (2 * half_width)
    return (np.sin(angles) / np.sqrt(half_width)).prod(-1)


def squared_exponential_spectrum(frequency, variance, lengthscale):
    return variance * np.sqrt(2 * np.pi) * lengthscale * np.exp(-((frequency * lengthscale) ** 2) / 2)


def regression_posterior(features, targets, variances, df, scale):
    """The weights' mean and column covariance, and the noise's df and scale, found in data space."""
    marginal = np.eye(len(features)) + features * variances @ features.T
    gain = np.linalg.solve(marginal, features * variances).T
    columns = np.diag(variances) - gain @ features * variances
    return (
        (gain @ targets).T,
        columns,
        df + len(targets),
        scale + targets.T @ np.linalg.solve(marginal, targets),
    )


def regression_evidence(features, targets, variances, df, scale):
    """The log density of one column of targets, which is a multivariate t."""
    marginal = np.eye(len(features)) + features * variances @ features.T
    return stats.multivariate_t(shape=marginal * scale / df, df=df).logpdf(targets)


def linear_posterior(
    transition, process_covariance, observation, noise_variance, first_covariance, y, drift=0
):
    """The mean and covariance of all states, from one step before `y` on, and the log likelihood."""
    length, size = len(y), len(transition)
    shocks = np.kron(np.eye(length + 1), process_covariance)
    shocks[:size, :size] = first_covariance
    spread = np.linalg.inv(np.eye(len(shocks)) - np.kron(np.eye(length + 1, k=-1), transition))
    mean = spread @ np.r_[np.zeros(size), (drift + np.zeros((length, size))).ravel()]
    covariance = spread @ shocks @ spread.T
    seen = ~np.isnan(y).ravel()
    read = np.kron(np.eye(length + 1)[1:], observation)[seen]
    marginal = read @ covariance @ read.T + np.diag(np.tile(noise_variance, length)[seen])
    gain, errors = np.linalg.solve(marginal, read @ covariance).T, y.ravel()[seen] - read @ mean
    log_likelihood = stats.multivariate_normal(cov=marginal).logpdf(errors)
    return (mean + gain @ errors).reshape(-1, size), covariance - gain @ read @ covariance, log_likelihood


def predict_with_known_map(function, process_deviation, noise_deviation, y, grid):
    """The one-step-ahead means of a scalar model, from a filter on a fine grid."""
    moves = stats.norm.pdf(grid, function(grid)[:, None], process_deviation)
    belief, means = np.ones(len(grid)), []
    for value in y:
        belief = belief @ moves
        means.append(belief @ grid / belief.sum())
        belief = belief * stats.norm.pdf(value, grid, noise_deviation) / belief.sum()
    return np.array(means)


def draw_function(random, count, half_width, size, covariance):
    """Draws of log variance, log lengthscales and weights, for a squared exponential with medians of 1."""
    log_variance, log_lengthscale = 3 * random.normal(size=count), random.normal(size=(count, len(size)))
    frequencies = np.pi * (np.array(list(np.ndindex(*size))) + 1) / (2 * half_width)
    spectra = squared_exponential_spectrum(frequencies, 1, np.exp(log_lengthscale)[:, None]).prod(-1)
    deviations = np.sqrt(np.exp(log_variance)[:, None] * spectra)
    noise = random.normal(size=(*covariance.shape[:2], len(frequencies)))
    return log_variance, log_lengthscale, np.linalg.cholesky(covariance) @ noise * deviations[:, None]


def apply_function(weights, points, half_width, size):
    """Each of a stack of functions at its own point."""
    return np.einsum(
        "nij,nj->ni", weights, eigenfunctions(points.clip(-half_width, half_width), half_width, size)
    )
