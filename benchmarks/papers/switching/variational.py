"""The paper's remark that variational Bayes was ineffective, and SVI beside coordinate ascent."""

from collections.abc import Iterator

import numpy as np
import optax

import ssmjax as sj
from benchmarks.papers import Row, Settings
from benchmarks.papers.switching.recovery import TRUTH
from benchmarks.papers.switching.synthetic import COVARIANCES, DESIGNS, METHODS, mean_squared_errors, simulate
from tests.oracles import switching as oracle


def variational_remark(settings: Settings) -> Iterator[Row]:
    """Table 1's two Gaussian designs. Variational Bayes is told the true variances and transitions."""
    if settings.quick:
        return  # Compiling alone takes too long, and the tests run a small version.
    rng, t = np.random.default_rng(0), np.arange(1000)
    for name, design in ("WS", DESIGNS[0]), ("MS", DESIGNS[3]):
        x, y, *_ = sequences = simulate(rng, design, 30, len(t))
        errors = dict(zip(METHODS, np.asarray(mean_squared_errors(sequences)).T, strict=True))
        for start in "equal", "kim":
            model = sj.VariationalSwitchingRegression(COVARIANCES, start=start)
            means = np.array([sj.filter(model, t, *each).predictions.mean for each in zip(y, x, strict=True)])
            errors[f"VB from {start}"] = ((means - y) ** 2).mean(1)
        for method, each in errors.items():
            excess = each - errors["KFMH"]
            margin = excess.std(ddof=1) / np.sqrt(len(excess))
            ours = f"{each.mean():.2f} ({excess.mean():+.3f} ± {margin:.3f})"
            yield Row(f"MSE (and excess over KFMH), {name}, {method}", "ineffective" * ("VB" in method), ours)


def svi_and_ascent(settings: Settings) -> Iterator[Row]:
    """The ELBO that each reaches from the same start, on 20 series of 500 rows."""
    if settings.quick:
        return
    variances, noise_variances, transition = TRUTH.values()
    covariances, t, rng = variances[:, None] * np.eye(2), np.arange(500), np.random.default_rng(0)
    model = sj.VariationalSwitchingRegression(covariances, noise_variances, transition=transition)
    adam, gaps = optax.adam(0.1, b2=0.9), []
    for _ in range(20):
        _, x, y = oracle.simulate(rng, len(t), covariances, noise_variances, transition)
        ascent, svi = (
            sj.variational_bayes(model, t, y, x, num_iterations=count, optimizer=optimizer).elbo[-1]
            for count, optimizer in ((100, None), (500, adam))
        )
        gaps.append(float(svi - ascent))
    yield Row("series whose two ELBOs are within 0.01", "", f"{(np.abs(gaps) < 0.01).sum()} of {len(gaps)}")
    yield Row("SVI's ELBO less the ascent's: least and most", "", f"{min(gaps):+.3f}, {max(gaps):+.3f}")
