"""The extended and the unscented filters and RTS smoothers, as Särkkä and Svensson (2023) write them."""

import numpy as np
from scipy import stats


def taylor(function, mean, covariance):
    """The function's mean and covariance, and its covariance with the state."""
    jacobian = np.array([function(mean + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(mean))]).T
    return function(mean), jacobian @ covariance @ jacobian.T, covariance @ jacobian.T


def unscented(alpha, beta, kappa):
    def transform(function, mean, covariance):
        n = len(mean)
        scaling = alpha**2 * (n + kappa) - n
        columns = np.sqrt(n + scaling) * np.linalg.cholesky(covariance).T
        points = np.vstack([mean, mean + columns, mean - columns])
        weights = np.array([scaling, *[0.5] * (2 * n)]) / (n + scaling)
        values = np.array([function(point) for point in points])
        average = weights @ values
        weights[0] += 1 - alpha**2 + beta
        weighted = weights[:, None] * (values - average)
        return average, (values - average).T @ weighted, (points - mean).T @ weighted

    return transform


def filter_and_smooth(transform, transition, process, observation, noises, mean, covariance, y, x):
    """The log likelihood, the predictions' means and covariances, and the smoothed states' ones."""
    total, predictions, predicted, filtered = 0.0, [], [], []
    for k, (value, noise, row) in enumerate(zip(y, noises, x, strict=True)):
        if k:
            mean, covariance, cross = transform(lambda z, row=row: transition(z, row), mean, covariance)
            covariance = covariance + process
            predicted.append((mean, covariance, cross))
        expected, spread, cross = transform(lambda z, row=row: observation(z, row), mean, covariance)
        predictions.append((expected, spread + noise))
        if (seen := ~np.isnan(value)).any():
            error, spread = (value - expected)[seen], (spread + noise)[np.ix_(seen, seen)]
            gain = cross[:, seen] @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ error, covariance - gain @ spread @ gain.T
            total += stats.multivariate_normal(cov=spread).logpdf(error)
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for (mean, covariance), (ahead, spread, cross) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        gain, later = cross @ np.linalg.inv(spread), smoothed[-1]
        smoothed.append((mean + gain @ (later[0] - ahead), covariance + gain @ (later[1] - spread) @ gain.T))
    return total, *(tuple(map(np.array, zip(*each, strict=True))) for each in (predictions, smoothed[::-1]))
