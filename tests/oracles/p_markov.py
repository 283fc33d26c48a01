"""Algorithm 1 and Appendix G of Kom Samo and Roberts (2015), by hand, for order 2 and a linear trend.

theta is (intercept, slope, log sigma, log k0 ..., log l ..., log omega ...). The state is laid out by
component, then cosine or sine, then derivative.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

ORDER = 2
INDEX = np.arange(ORDER + 1)


def derivative_covariance(lag, k0, length):
    """K_{u,v} for u - v = lag >= 0, and its derivative in log l."""
    rate, u = np.sqrt(5) / length, np.sqrt(5) * lag / length
    factors = [Polynomial([1, 1, 1 / 3])]
    for _ in range(2 * ORDER + 1):
        factors.append(factors[-1].deriv() - factors[-1])
    shape = np.array([factor(u) for factor in factors]) * np.exp(-u)
    n = INDEX[:, None] + INDEX
    weight = k0 * (-1.0) ** INDEX * rate**n
    return weight * shape[n], -weight * (n * shape[n] + u * shape[n + 1])


def dynamics(lag, k0, length):
    """F and K_{t|t-1}, and their derivatives in log l. A lag of None is the first step."""
    same, d_same = derivative_covariance(0.0, k0, length)
    if lag is None:
        return 0 * same, same, 0 * same, d_same
    cross, d_cross = derivative_covariance(lag, k0, length)
    F = cross @ np.linalg.inv(same)
    dF = (d_cross - F @ d_same) @ np.linalg.inv(same)
    return F, same - F @ cross.T, dF, d_same - dF @ cross.T - F @ d_cross.T


def step(theta, m, P, lag, t, y):
    """The predictive mean and variance, the log density, its gradient (Appendix G), and the new m and P."""
    k0, length, omega = np.exp(theta[3:]).reshape(3, -1)
    K, first = len(k0), np.eye(ORDER + 1)[0]
    blocks = [dynamics(lag, *pair) for pair in zip(k0, length, strict=True)]

    def whole(which, only=None):
        return block_diag(*(blocks[i][which] * (only in (None, i)) for i in range(K) for _ in range(2)))

    F, sigma2 = whole(0), np.exp(2 * theta[2])
    H = np.kron(np.column_stack([np.cos(omega * t), np.sin(omega * t)]).ravel(), first)
    m_, P_ = F @ m, F @ P @ F.T + whole(1)
    mean, v = theta[0] + theta[1] * t + H @ m_, H @ P_ @ H + sigma2

    d_mean, d_v = np.zeros(len(theta)), np.zeros(len(theta))
    d_mean[:2], d_v[2] = (1, t), 2 * sigma2
    for i in range(K):
        d_v[3 + i] = H @ whole(1, i) @ H
        dF = whole(2, i)
        d_mean[3 + K + i], d_v[3 + K + i] = H @ dF @ m, H @ (whole(3, i) + dF @ P @ F.T + F @ P @ dF.T) @ H
        turn = t * omega[i] * np.array([-np.sin(omega[i] * t), np.cos(omega[i] * t)])
        dH = np.kron(np.kron(np.eye(K)[i], turn), first)
        d_mean[3 + 2 * K + i], d_v[3 + 2 * K + i] = dH @ m_, 2 * dH @ P_ @ H
    e, G = y - mean, P_ @ H / v
    gradient = (e**2 / v - 1) / (2 * v) * d_v + e / v * d_mean
    return mean, v, -(np.log(2 * np.pi * v) + e**2 / v) / 2, gradient, m_ + e * G, P_ - v * np.outer(G, G)


def algorithm_1(components, c, t, y):
    """Each step's forecast, and theta after it."""
    theta = np.r_[np.zeros(3 + 2 * components), np.log(np.pi * np.arange(1, components + 1) / components)]
    m, P = np.zeros(6 * components), np.zeros((6 * components,) * 2)
    for k in range(len(t)):
        given = (t[k] - t[k - 1] if k else None, t[k], y[k])
        mean, _, L, gradient, _, _ = step(theta, m, P, *given)
        c_k = c * (theta @ theta) / L**2
        theta = theta + c_k * max(-L, 0) / (1 + c_k * gradient @ gradient) * gradient
        m, P = step(theta, m, P, *given)[4:]
        yield mean, theta
