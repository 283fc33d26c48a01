"""`fit(method="simulation")`: many tempered modes, averaged by how well they simulate rows they never saw."""

# This works in NumPy, where the classes say JAX, since each operation on JAX's arrays would compile.
# mypy: disable-error-code="arg-type"

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ssmjax.core.model import Model
from ssmjax.core.progress import progress_bar
from ssmjax.learning.bayes.averaged import Averaged
from ssmjax.learning.result import FitResult, Status
from ssmjax.models.gpssm.basis import Basis, HilbertBasis, LinearBasis
from ssmjax.models.gpssm.simulation import stacking
from ssmjax.models.gpssm.simulation.calibrated import Calibrated
from ssmjax.models.gpssm.simulation.member import Features, FirstEntry, Member, Transition
from ssmjax.models.gpssm.simulation.modes import Mode, Problem, improve
from ssmjax.models.gpssm.start import fill_gaps, hidden_coordinates
from ssmjax.models.gpssm.structure import Structure
from ssmjax.models.scaled import Scaled, center_and_scale

FEWEST_VALUES = 50
_FOLDS, _SEATS, _SETTLING_ROWS, _LONG_WINDOW = 5, 16, 10, 10
_MOST_FEATURES = 100
_ROWS, _MOST_REPEATS = 2048, 4
"""A short series' modes depend more on the seed and cost less, so its search is repeated."""
_AMPLITUDES = (0.1, 0.3)
"""The prior standard deviations of each Gaussian process, in those of the data."""
_TEMPERATURE = 30.0
_STAGES = {1.0: 7, 0.1: 7, 0.01: 8, 0.001: 8}
"""Each ratio of the process noise to the observation noise, and its number of iterations."""
_UNTRUSTED, _UNEVEN = 0.7, 4.0


class Candidate(NamedTuple):
    """A member for each fold, and their simulations of the folds' held-out blocks, joined up."""

    weights: np.ndarray
    noise_variance: np.ndarray
    ratio: float
    mean: np.ndarray
    variance: np.ndarray


def _features(model: Structure, center: np.ndarray, scale: np.ndarray) -> tuple[Features, np.ndarray]:
    """A line and the model's Gaussian processes, in standard units; and the weights' prior deviations."""
    reach = np.full(len(center), 3.0)
    bases: list[Basis] = []
    kept, deviations = [], []  # type: ignore[var-annotated]
    for basis in model.transition:
        columns = np.array(basis.columns)
        half_width, middle = (
            np.asarray(basis.half_width) / scale[columns],
            (np.asarray(basis.center) - center[columns]) / scale[columns],
        )
        reach[columns] = np.maximum(reach[columns], half_width + np.abs(middle))
        if isinstance(basis, HilbertBasis):
            own = HilbertBasis(
                half_width, basis.size, order=basis.order, center=middle, columns=basis.columns
            )
            given = {"variance": jnp.ones(()), "lengthscale": basis.lengthscale / scale[columns]}
            variances = np.asarray(eqx.filter_jit(HilbertBasis.weight_variances)(own, given))
            largest = np.argsort(-variances, kind="stable")[:_MOST_FEATURES]
            bases, kept = [*bases, own], [*kept, tuple(largest.tolist())]
            deviations.append(
                np.sqrt(variances[largest] / variances[largest].sum() * np.prod(2 * half_width)) + 1e-9
            )
    features = Features((LinearBasis(2 * reach), *bases), (tuple(range(1 + len(reach))), *kept))
    return features, np.concatenate([[1.0], 2 * reach, *deviations])


def _starts(y: np.ndarray, x: np.ndarray | None, size: int) -> list[np.ndarray]:
    """Guesses at the states: `y`, beside lags of the input or summaries of the past."""
    filled = fill_gaps(y)
    source = np.roll(filled, 1, axis=0) if x is None else x
    lags = np.hstack([np.roll(source, lag, axis=0) for lag in range(size)])[:, : size - 1]
    hidden = [lags, *(hidden_coordinates(y, x, size - 1, window) for window in (size, _LONG_WINDOW))]
    return [
        np.hstack([filled, 2 * each / np.maximum(np.abs(each).max(0, initial=0), 1e-9)]) for each in hidden
    ]


def _first_mode(values: np.ndarray, targets: np.ndarray, problem: Problem) -> Mode:
    """A ridge regression of a start's states on the features of those before them."""
    design, targets = values * problem.prior_deviation, targets - values @ problem.prior_mean.T
    gram, noise = design.T @ design, 1e-3
    for _ in range(2):
        whitened = np.linalg.solve(gram + problem.temperature * noise * np.eye(len(gram)), design.T @ targets)
        noise = max(np.mean((targets - design @ whitened)[:, 0] ** 2), 1e-6)
    return Mode(
        problem.prior_mean + whitened.T * problem.prior_deviation, np.array(noise / 2), np.array(1e-4)
    )


def _members(
    features: Features,
    priors: list[tuple[np.ndarray, float]],
    y: np.ndarray,
    x: np.ndarray | None,
    size: int,
    folds: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Problem, Mode]:
    """A problem and its first mode for each fold, start and prior, stacked in that order."""
    found, lines = [], len(features.kept[0])
    for fold in range(_FOLDS):
        shown = folds != fold
        restarts = np.diff(shown * 1, prepend=0) > 0
        rows = np.arange(len(y))
        settled = rows - np.maximum.accumulate(np.where(restarts, rows, 0)) >= min(
            _SETTLING_ROWS, len(y) // 25
        )
        counted, inputs = shown & settled & ~np.isnan(y), None if x is None else x[shown]
        for states, (deviation, temperature) in itertools.product(_starts(y[shown], inputs, size), priors):
            mean = (
                0.3
                * deviation
                * rng.normal(size=(size, len(deviation)))
                * (np.arange(len(deviation)) >= lines)
            )
            problem = Problem(
                np.where(shown, y, np.nan), restarts, counted, mean, deviation, np.array(temperature)
            )
            padded = np.zeros((len(y), size))
            padded[shown] = states
            values = np.asarray(eqx.filter_jit(Features.at)(features, np.roll(padded, 1, axis=0).T, x)).T
            used = counted & np.roll(shown, 1)
            found.append((problem, _first_mode(values[used], padded[used], problem)))
    return jax.tree.map(lambda *each: np.stack(each), *found)


def _candidates(
    features: Features,
    x: np.ndarray | None,
    members: tuple[Problem, Mode],
    folds: np.ndarray,
    advance: Callable,
) -> list[Candidate]:
    (problems, modes), found, rows = members, [], np.arange(len(folds))  # type: ignore[var-annotated]
    for ratio, iterations in _STAGES.items():
        for _ in range(iterations):
            last, (modes, runs) = (
                modes,
                jax.block_until_ready(improve(features, x, problems, modes, np.array(ratio))),
            )
            advance(1)
        weights, noise, mean, variance = (
            np.asarray(each).reshape(_FOLDS, -1, *each.shape[1:]).swapaxes(0, 1)
            for each in (*last[:2], runs.mean, runs.variance)
        )
        found += map(
            Candidate, weights, noise, itertools.repeat(ratio), mean[:, folds, rows], variance[:, folds, rows]
        )
    return [each for each in found if all(np.isfinite(part).all() for part in each)]


def _average(features: Features, chosen: list[Candidate], input_size: int) -> Averaged:
    size, count = chosen[0].weights.shape[1], sum(map(len, features.kept))
    weights = np.concatenate(
        [np.pad(each.weights, ((0, 0), (0, 0), (0, count - each.weights.shape[2]))) for each in chosen]
    )
    noise, ratios = (
        np.concatenate([each.noise_variance for each in chosen])[:, None, None],
        np.repeat([each.ratio for each in chosen], _FOLDS),
    )
    draws = {
        "transition.weights": weights,
        "noise_covariance": noise,
        "process_covariance": ratios[:, None, None] * noise * np.eye(size),
    }
    member = Member(
        Transition(features, weights[0]),
        np.eye(size),
        FirstEntry(),
        1.0,
        np.zeros(size),
        np.eye(size),
        input_size=input_size,
    )
    return Averaged(member, jax.tree.map(jnp.asarray, draws))


def _doubt(errors: np.ndarray, folds: np.ndarray) -> str | None:
    """What the held-out errors, in standard deviations of the data, say against the simulation."""
    blocks = np.sqrt(np.bincount(folds, errors**2)[np.unique(folds)] / np.bincount(folds)[np.unique(folds)])
    if (overall := np.sqrt(np.mean(errors**2))) > _UNTRUSTED:
        return f"held-out simulations miss by {overall:.0%} of the values' own spread, so they say little"
    if blocks.max() > max(_UNEVEN * np.median(blocks), 0.1):
        times = blocks.max() / np.median(blocks)
        return (
            f"one held-out simulation's error is {times:.0f} times the usual, so intervals may be too narrow"
        )
    return None


def fit_for_simulation(
    model: Structure, y: np.ndarray, x: np.ndarray | None, key: PRNGKeyArray, progress: bool = False
) -> tuple[FitResult, str | None]:
    """The fit, whose loss is the mean squared error of held-out simulations; and any doubt about it."""
    if model.output_shape or model.observation is not None:
        raise ValueError(
            'method="simulation" needs one output, which is the first state. Leave observation out.'
        )
    if (~np.isnan(y)).sum() < FEWEST_VALUES:
        raise ValueError(
            f'method="simulation" holds blocks of rows out, and needs at least {FEWEST_VALUES} values.'
        )
    size, (middle, half_width) = model.state_size, map(np.asarray, model.state_domain)
    center, scale = center_and_scale(y[:, None] if x is None else np.column_stack([y, x]))
    units = center[0], scale[0], *(() if x is None else (center[1:], scale[1:]))
    y, x = (y - center[0]) / scale[0], None if x is None else (x - center[1:]) / scale[1:]
    features, deviation = _features(
        model, np.insert(center, 1, middle[1:]), np.insert(scale, 1, half_width[1:] / 3)
    )

    seen = np.cumsum(~np.isnan(y)) - min(_SETTLING_ROWS, (~np.isnan(y)).sum() // 10)
    folds, rng = (
        np.where(seen > 0, (seen - 1) * _FOLDS // seen[-1], -1),
        np.random.default_rng(np.asarray(jax.random.key_data(key))),
    )
    lines = len(features.kept[0])
    nonlinear = [
        (np.r_[deviation[:lines], each * deviation[lines:]], _TEMPERATURE)
        for each in _AMPLITUDES
        if len(deviation) > lines
    ]
    # The training mean is the transition that is zero, with all its variance as noise.
    constant = Candidate(
        np.zeros((_FOLDS, size, 1)), np.ones(_FOLDS), 1e-3, np.zeros(len(y)), np.ones(len(y))
    )
    judged, chosen = (folds >= 0) & ~np.isnan(y), []
    repeats = int(np.clip(_ROWS // len(y), 1, _MOST_REPEATS)) if nonlinear else 1
    with progress_bar("Fitting for simulation", (1 + repeats) * sum(_STAGES.values()), progress) as advance:

        def candidates(own: Features, priors: list) -> list[Candidate]:
            return (
                _candidates(own, x, _members(own, priors, y, x, size, folds, rng), folds, advance)
                if priors
                else []
            )

        plain = [
            constant,
            *candidates(Features(features.bases[:1], features.kept[:1]), [(deviation[:lines], 1.0)]),
        ]
        for _ in range(repeats):
            found = plain + candidates(features, nonlinear)
            weights = stacking.simplex_weights(np.array([each.mean - y for each in found])[:, judged], rng)
            chosen += [found[i] for i in stacking.apportioned(weights, max(_SEATS // repeats, _SEATS // 2))]

    means, variances = (
        np.array([getattr(each, name)[judged] for each in chosen]) for name in ("mean", "variance")
    )
    errors = y[judged] - means.mean(0)
    calibration = stacking.student_fit(errors / np.sqrt(variances.mean(0) + means.var(0)))
    fitted: Model = Scaled(Calibrated(_average(features, chosen, model.input_size), *calibration), *units)
    return FitResult(fitted, jnp.array([scale[0] ** 2 * np.mean(errors**2)]), Status.CONVERGED), _doubt(
        errors, folds[judged]
    )
