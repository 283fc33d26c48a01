"""Hidden Markov chains and switching linear systems, by going through every path of regimes."""

import itertools

import numpy as np
from scipy import special, stats


def stationary(transition):
    values, vectors = np.linalg.eig(np.transpose(transition))
    found = vectors[:, np.argmax(values.real)].real
    return found / found.sum()


def all_paths(start, transitions, length):
    """Every path, and its log prior. There is a transition for each step."""
    paths = np.array(list(itertools.product(range(len(start)), repeat=length)))
    moves = np.asarray(transitions)[np.arange(length - 1), paths[:, :-1], paths[:, 1:]]
    with np.errstate(divide="ignore"):
        return paths, np.log(start[paths[:, 0]]) + np.log(moves).sum(1)


def marginals(paths, log_weights):
    return np.einsum("p,ptk->tk", special.softmax(log_weights), np.eye(paths.max() + 1)[paths])


def given_path(regimes, path, y):
    """The log likelihood of `y`, and the mean and covariance of all the states, stacked, given it.

    A regime is a dict of the matrices A, Q, C, R, d, and the first state's m and P.
    """
    size, length, first = len(regimes[0]["A"]), len(path), regimes[path[0]]
    effect, shocks = np.eye(size * length), np.zeros((size * length,) * 2)
    seen_through = np.zeros((y.size, size * length))
    noise, outputs = np.zeros((y.size, y.size)), y.shape[1]
    for i, own in enumerate(regimes[k] for k in path):
        here, rows = slice(i * size, (i + 1) * size), slice(i * outputs, (i + 1) * outputs)
        if i:
            effect[here] += own["A"] @ effect[(i - 1) * size : i * size]
        shocks[here, here], seen_through[rows, here], noise[rows, rows] = (
            own["Q" if i else "P"],
            own["C"],
            own["R"],
        )
    mean, covariance = effect[:, :size] @ first["m"], effect @ shocks @ effect.T
    seen = ~np.isnan(y.ravel())
    errors = (y - [regimes[k]["d"] for k in path]).ravel()[seen] - seen_through[seen] @ mean
    total = seen_through[seen] @ covariance @ seen_through[seen].T + noise[np.ix_(seen, seen)]
    gain = covariance @ seen_through[seen].T @ np.linalg.inv(total)
    density = stats.multivariate_normal(cov=total).logpdf(errors)
    return density, mean + gain @ errors, covariance - gain @ total @ gain.T
