"""What holding an input at a value does to a combination's level, in the data's units. This is NumPy."""

from typing import Any

import jax
import numpy as np

from ssmjax.models.combination.inputs import hinge
from ssmjax.models.combination.model import Combination, CombinationState
from ssmjax.models.combination.structural import Structural


@jax.enable_x64(True)
def curves(
    model: Combination, state: CombinationState, points: int | None, holidays: dict[str, float]
) -> dict[int | str, tuple[np.ndarray, ...]]:
    """For each input and holiday: some values, their effects beside the usual value, and standard errors.

    With no `points`, there is one value: the usual one plus one, whose effect is read off the slope there.
    """
    (across, within), preprocessing, count = (
        jax.device_get(model.weights(state)),
        model.preprocessing,
        model.members.input_size,
    )
    if not count:
        return {}
    if isinstance(model.members, Structural):
        size = state.members.shape[2]
        slopes = np.einsum("ms,msi->is", within, state.members[:, size:, -count:])
        scales = np.asarray(model.weighting.squared_scale(state.scores))
        variances = np.einsum(
            "ms,mi->is", within * scales, np.diagonal(state.members, axis1=1, axis2=2)[:, -count:]
        )
        level = np.einsum("ms,ms->s", within, state.members[:, size:, 0])
    else:
        slopes, covariance = state.members.coefficients
        variances, level = (
            np.diagonal(covariance)[:, None] + 0 * slopes,
            state.members.corrections[-1, -1, : len(across)],
        )
    level = preprocessing.center + preprocessing.unit * (level + state.surprises.steps)

    def in_data_units(steps: np.ndarray) -> np.ndarray:
        before, after = (
            preprocessing.transforms.to_data(level + preprocessing.unit * each) for each in (0, steps)
        )
        return np.asarray(after - before) @ across

    def described(steps: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return in_data_units(steps), np.abs(in_data_units(steps + errors) - in_data_units(steps - errors)) / 2

    found: dict[int | str, tuple[np.ndarray, ...]] = {}
    inputs: Any = model.inputs
    for i in range(0 if inputs is None else len(inputs.center)):
        (low, high), is_marker = (
            inputs.limits[:, i],
            bool(inputs.is_marker[i]) or inputs.scale[i] * np.ptp(inputs.limits[:, i]) == 1,
        )
        z = (
            np.linspace(low, high, points)
            if points
            else np.array([low, high] if is_marker else [max(low, -0.5), min(high, 0.5)])
        )
        own = (inputs.places % len(inputs.center) == i) & (inputs.waves[0] == 0)
        steps = (hinge(z[:, None], inputs.knots, np) * own) @ inputs.weights
        columns = inputs.column_weights[0, i] * steps[:, -1:] + inputs.column_weights[1, i] * z[:, None]
        steps = steps + columns * slopes[i]
        errors = np.sqrt(np.maximum(columns**2 * variances[i], (z[:, None] * inputs.errors[i]) ** 2))
        effects, errors = described(steps, errors)
        if points:
            found[i] = inputs.center[i] + inputs.scale[i] * z, effects, errors
        else:
            width = inputs.scale[i] * np.ptp(z) or np.nan
            found[i] = (
                inputs.center[i : i + 1] + 1,
                np.diff(effects) / width,
                errors.sum(keepdims=True) / width,
            )
    for name, size in holidays.items():
        i = model.members.input_names.index("holidays")
        column = np.array([[size / np.asarray(preprocessing.input_scale)[i]]])
        found[name] = np.ones(1), *described(column * slopes[i], np.abs(column) * np.sqrt(variances[i]))
    return found
