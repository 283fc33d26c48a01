"""The hand-derived gradients of Solin and Särkkä (2015, supplement), for a Matérn-3/2 kernel plus noise.

theta is (variance, lengthscale, noise variance), and every function is of the negative log likelihood.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import digamma


def covariance_and_derivatives(theta, t):
    u = np.sqrt(3) * np.abs(t[:, None] - t) / theta[1]
    shape = (1 + u) * np.exp(-u)
    return theta[0] * shape + theta[2] * np.eye(len(t)), [
        shape,
        theta[0] * u**2 * np.exp(-u) / theta[1],
        np.eye(len(t)),
    ]


def equation_16(nu, n, beta):
    return (
        n / (nu - 2)
        - digamma((nu + n) / 2)
        + digamma(nu / 2)
        + np.log1p(beta / (nu - 2))
        - (nu + n) * beta / ((nu - 2) * (nu - 2 + beta))
    ) / 2


def equation_17(theta, nu, t, y, sign=-1):
    """The gradient in theta, and beta. The second term is printed with the sign +1."""
    K, derivatives = covariance_and_derivatives(theta, t)
    a = np.linalg.solve(K, y)
    weight = sign * (nu + len(y)) / (nu - 2 + y @ a)
    return np.array([np.trace(np.linalg.solve(K, dK)) + weight * a @ dK @ a for dK in derivatives]) / 2, y @ a


def system(theta, lag, i):
    """A, Q and P0 with the noise as a third state, and their derivatives in theta[i]."""
    rate = np.sqrt(3) / theta[1]
    u = rate * lag
    A = np.exp(-u) * np.array([[1 + u, lag], [-rate * u, 1 - u]])
    dA_rate = -lag * A + np.exp(-u) * np.array([[lag, 0], [-2 * u, -lag]])
    A, dA = block_diag(A, 0), block_diag(dA_rate * -rate / theta[1] * (i == 1), 0)
    P0 = np.diag([theta[0], theta[0] * rate**2, theta[2]])
    dP0 = np.diag([[1, rate**2, 0], [0, -2 * theta[0] * rate**2 / theta[1], 0], [0, 0, 1]][i])
    return A, P0 - A @ P0 @ A.T, P0, dA, dP0 - dA @ P0 @ A.T - A @ dP0 @ A.T - A @ P0 @ dA.T, dP0


def equations_19_to_27(theta, nu, t, y, i):
    """The derivative in theta[i], and beta, by the sensitivity recursion."""
    H = np.array([1.0, 0, 1])
    _, _, P, _, _, dP = system(theta, 0.0, i)
    m, dm, gamma, dgamma, dL, beta = np.zeros(3), np.zeros(3), 1.0, 0.0, 0.0, 0.0
    for lag, value in zip(np.diff(t, prepend=t[0]), y, strict=True):
        A, Q, _, dA, dQ, _ = system(theta, lag, i)
        m, dm = A @ m, dA @ m + A @ dm
        P, dP = A @ P @ A.T + gamma * Q, dA @ P @ A.T + A @ dP @ A.T + A @ P @ dA.T + gamma * dQ + dgamma * Q
        v, dv, S, dS = value - H @ m, -H @ dm, H @ P @ H, H @ dP @ H
        K, dK = P @ H / S, dP @ H / S - P @ H * dS / S**2
        q, dq = v**2 / S, 2 * v * dv / S - v**2 * dS / S**2
        dL += dS / S / 2 + (nu + 1) / (nu - 2 + q) * dq / 2
        beta += gamma * q
        new, dnew = gamma * (nu - 2 + q) / (nu - 1), (dgamma * (nu - 2 + q) + gamma * dq) / (nu - 1)
        m, dm = m + K * v, dm + dK * v + K * dv
        left = P - S * np.outer(K, K)
        d_left = dP - S * np.outer(dK, K) - dS * np.outer(K, K) - S * np.outer(K, dK)
        P, dP = new / gamma * left, new / gamma * d_left + (dnew - new / gamma * dgamma) / gamma * left
        gamma, dgamma, nu = new, dnew, nu + 1
    return dL, beta
