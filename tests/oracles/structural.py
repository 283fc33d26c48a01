"""Sums of structural terms as dense generalised least squares, from the terms' textbook covariances."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tests.oracles import dense


class Term(NamedTuple):
    """A kind, its drift per unit of time, and its initial variance, or None for a flat prior."""

    kind: str
    variance: float = 0.0
    initial: float | None = None
    period: float = 0.0
    """For a Matérn term, the lengthscale."""
    harmonics: int = 0
    """For a Matérn term, the order."""

    def basis(self, age, x):
        """The effect of the first state, at the times since the first."""
        if self.kind == "season":
            turns = np.outer(age, np.arange(1, self.harmonics + 1)) / self.period
            return np.hstack([np.cos(2 * np.pi * (turns % 1)), np.sin(2 * np.pi * (turns % 1))])
        return {"level": age[:, None] ** 0, "trend": age[:, None], "inputs": x}.get(self.kind, x[:, :0])

    def parts(self, age, x):
        """The covariance, and the regressors with a flat prior. A walk runs both ways from the first time."""
        if self.kind == "matern":
            return dense.matern(dense.lags(age), self.harmonics, self.variance, self.period), x[:, :0]
        basis, size = self.basis(age, x), np.abs(age)
        low, high = np.minimum.outer(size, size) * (np.outer(age, age) > 0), np.maximum.outer(size, size)
        drift = low**2 * (3 * high - low) / 6 if self.kind == "trend" else low * (basis @ basis.T)
        if self.initial is None:
            return self.variance * drift, basis
        return self.variance * drift + self.initial * basis @ basis.T, basis[:, :0]


class Solution:
    """Whitened by Cholesky and solved by the SVD, which stays accurate where normal equations would not."""

    def __init__(self, terms, noise, t, y, x, t_new=(), x_new=None):
        age = np.concatenate([t, t_new]) - t[0]
        x = np.zeros((len(age), 0)) if x is None else np.vstack([x, x[:0] if x_new is None else x_new])
        self.parts = [term.parts(age, x) for term in terms]
        self.seen, self.new = np.flatnonzero(~np.isnan(y)), np.arange(len(t), len(age))
        covariance = sum(own for own, _ in self.parts)[np.ix_(self.seen, self.seen)]
        self.root = np.linalg.cholesky(covariance + np.diag(np.broadcast_to(noise, y.shape)[self.seen]))
        basis = np.hstack([own for _, own in self.parts])
        self.design, white = self.whiten(basis[self.seen]), self.whiten(y[self.seen])
        # A wave that the times cannot see is dropped, and the other columns are put on one scale.
        waves = np.concatenate(
            [[t.kind == "season"] * b.shape[1] for t, (_, b) in zip(terms, self.parts, strict=True)]
        )
        self.kept = ~(waves.astype(bool) & (np.abs(basis[self.seen]).max(0) < 1e-8))
        self.sizes = np.linalg.norm(self.design[:, self.kept], axis=0)
        self.left, self.singular, self.right = np.linalg.svd(self.design[:, self.kept] / self.sizes, False)
        self.explained = self.left.T @ white
        self.residual = white - self.left @ self.explained
        logs = np.concatenate([np.diag(self.root), self.singular, self.sizes])
        self.log_likelihood = -np.log(logs).sum() - (self.residual**2 + np.log(2 * np.pi)).sum() / 2

    @property
    def condition(self):
        return self.singular[0] / self.singular[-1] if len(self.singular) else 1.0

    def whiten(self, values):
        return linalg.solve_triangular(self.root, values, lower=True)

    def posterior(self, which=None):
        """The mean and the covariance, at the new times, of one term or of the sum of all."""
        chosen = [which in (None, i) for i in range(len(self.parts))]
        covariance = sum(own * wanted for (own, _), wanted in zip(self.parts, chosen, strict=True))
        basis = np.hstack([own * wanted for (_, own), wanted in zip(self.parts, chosen, strict=True)])
        cross = self.whiten(covariance[np.ix_(self.seen, self.new)])
        scaled = basis[self.new][:, self.kept] / self.sizes @ self.right.T / self.singular
        left = scaled - cross.T @ self.left
        mean = scaled @ self.explained + cross.T @ self.residual
        return mean, covariance[np.ix_(self.new, self.new)] - cross.T @ cross + left @ left.T
