"""Gaussian processes and linear systems as one big normal distribution, from the textbook."""

import math

import numpy as np
from scipy import linalg, stats


def matern(lag, order, variance, lengthscale, exp=np.exp, sqrt=np.sqrt):
    """Rasmussen and Williams (2006), eq 4.16. It takes complex parameters, for `complex_step`."""
    z = abs(lag) * sqrt(2 * order + 1) / lengthscale
    f = math.factorial
    terms = (f(order + i) // (f(i) * f(order - i)) * (2 * z) ** (order - i) for i in range(order + 1))
    return variance * exp(-z) * sum(terms) * f(order) / f(2 * order)


def lags(t, u=None):
    return t[:, None] - (t if u is None else u)[None, :]


def log_likelihood(covariance, y):
    seen = ~np.isnan(y)
    covariance, y = covariance[np.ix_(seen, seen)], y[seen]
    sign, log_size = np.linalg.slogdet(covariance)
    log_determinant = log_size + np.log(sign)
    return -0.5 * (y @ np.linalg.solve(covariance, y) + log_determinant + len(y) * np.log(2 * np.pi))


def student_log_likelihood(covariance, y, df):
    seen = ~np.isnan(y)
    return stats.multivariate_t(shape=covariance[np.ix_(seen, seen)] * (df - 2) / df, df=df).logpdf(y[seen])


def complex_step(function, point):
    """The gradient to machine precision, with no autodiff."""
    return np.array([function(point + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(point))])


def condition(covariance, cross, prior, y, basis=None, new_basis=None):
    """The new values' mean and covariance. `basis` holds regressors with flat priors (universal kriging)."""
    seen = ~np.isnan(y)
    inverse, cross, y = np.linalg.inv(covariance[np.ix_(seen, seen)]), cross[:, seen], y[seen]
    mean, posterior = cross @ inverse @ y, prior - cross @ inverse @ cross.T
    if basis is None:
        return mean, posterior
    basis = basis[seen]
    left = new_basis - cross @ inverse @ basis
    spread = np.linalg.inv(basis.T @ inverse @ basis)
    return mean + left @ spread @ basis.T @ inverse @ y, posterior + left @ spread @ left.T


def diffuse_log_likelihood(covariance, y, basis):
    """The limit of the log likelihood plus (columns / 2) log(kappa), as the prior variance kappa grows."""
    seen = ~np.isnan(y)
    inverse, basis = np.linalg.inv(covariance[np.ix_(seen, seen)]), basis[seen]
    information, score = basis.T @ inverse @ basis, basis.T @ inverse @ y[seen]
    correction = score @ np.linalg.solve(information, score) - np.linalg.slogdet(information)[1]
    return log_likelihood(covariance, y) + correction / 2


def stacked_states(transitions, process_covariances, initial_mean, initial_covariance):
    """The mean and covariance of all states in one vector, and their loading on the first state."""
    length, size = len(transitions), len(initial_mean)
    loading = np.eye(length * size).reshape(length, size, -1)
    for k in range(1, length):
        loading[k] += transitions[k] @ loading[k - 1]
    loading = loading.reshape(length * size, -1)
    shocks = linalg.block_diag(initial_covariance, *process_covariances[1:])
    return loading[:, :size] @ initial_mean, loading @ shocks @ loading.T, loading[:, :size]
