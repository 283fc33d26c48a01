"""Busseti (2019) written out densely, in the paper's order: column by column, then by time."""

import itertools

import numpy as np


def simulate(length, columns, seed=0, missing=0.0):
    """A season of 6 steps plus a vector autoregression in which each column follows the one before."""
    rng = np.random.default_rng(seed)
    transition = 0.6 * np.eye(columns) + 0.3 * np.eye(columns, k=-1)
    noise = rng.normal(size=(length, columns)) + 0.7 * rng.normal(size=(length, 1))
    y = np.zeros((length, columns))
    for i in range(1, length):
        y[i] = transition @ y[i - 1] + noise[i]
    t = np.arange(float(length))
    y = (y + 3 * np.sin(2 * np.pi * t[:, None] / 6 + np.arange(columns)) + 10) * (1 + np.arange(columns))
    return t, np.where(rng.random(y.shape) < missing, np.nan, y)


def baseline(t, y, t_new, trend, harmonics):
    """Equations 1 and 2 for one column. `harmonics` maps a period to its count."""

    def design(t):
        angles = [
            2 * np.pi * t * k / period for period, count in harmonics.items() for k in range(1, count + 1)
        ]
        return np.column_stack([t**0, trend * t, *map(np.sin, angles), *map(np.cos, angles)])

    seen = ~np.isnan(y)
    return design(t_new) @ np.linalg.lstsq(design(t[seen]), y[seen], rcond=1e-10)[0]


def kernel(residuals, window, paper=False):
    """Equations 6 and 7. Unless `paper`, each sum is divided by sqrt(n_i n_j)."""
    length, columns = residuals.shape
    counts = (~np.isnan(residuals)).sum(0)
    matrix = np.zeros((columns, window, columns, window))
    for i, a, j, b in np.ndindex(matrix.shape):
        times = np.arange(max(a - b, 0), min(length, length + a - b))
        products = residuals[times, i] * residuals[times + b - a, j]
        divisor = (~np.isnan(products)).sum() if paper else np.sqrt(counts[i] * counts[j])
        matrix[i, a, j, b] = np.nansum(products) / max(divisor, 1)
    return matrix.reshape(columns * window, -1)


def low_rank(matrix, window, rank, paper=False):
    """Equation 9. Unless `paper`, the blocks are those of what the projection leaves."""
    columns = len(matrix) // window
    vectors = np.linalg.eigh(matrix[::window, ::window])[1][:, columns - rank :]
    projection = np.kron(vectors @ vectors.T, np.eye(window))
    shared, rest = projection @ matrix @ projection, np.eye(len(matrix)) - projection
    blocks = np.kron(np.eye(columns), np.ones((window, window)))
    return shared + blocks * (matrix - shared if paper else rest @ matrix @ rest)


def schur(matrix, window_values, regularization):
    """Equation 8 and its covariance, for a window of rows by columns. The covariance has both twice."""
    rows, columns = window_values.shape
    values = window_values.T.ravel()
    seen = ~np.isnan(values)
    gain = matrix[:, seen] @ np.linalg.inv(matrix[np.ix_(seen, seen)] + regularization * np.eye(seen.sum()))
    covariance = (matrix - gain @ matrix[seen]).reshape(columns, rows, columns, rows).transpose(1, 0, 3, 2)
    return (gain @ values[seen]).reshape(columns, rows).T, covariance


def held_out_loss(matrix, residuals, split, past, future, regularization, known_ahead=()):
    """The mean of the squared deviations of section 3, from every origin that has something to go on."""
    padded, errors = np.vstack([residuals, np.full((future, residuals.shape[1]), np.nan)]), []
    hidden = np.zeros((past + future, residuals.shape[1]), bool)
    hidden[past:, np.setdiff1d(range(residuals.shape[1]), known_ahead)] = True
    for start in range(split, len(residuals)):
        window = padded[start - past : start + future]
        if not np.isnan(window[~hidden]).all():
            errors.append(
                (schur(matrix, np.where(hidden, np.nan, window), regularization)[0] - window)[hidden]
            )
    return np.nanmean(np.square(errors))


def full_grid(table):
    """The index of the least loss, with the tie-breaking of section 4."""
    return min(
        itertools.product(*map(range, table.shape)), key=lambda index: (table[index], sum(index), index)
    )
