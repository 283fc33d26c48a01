"""The data that a `GPStateSpace` refuses, and those that it warns of."""

import warnings

import numpy as np

from ssmjax.core.model import Inputs, Times, Values
from ssmjax.models.gpssm.basis import domain
from ssmjax.models.gpssm.dynamics import Draw
from ssmjax.models.gpssm.structure import Structure


def check_whole_steps(t: Times, name: str) -> None:
    times = np.asarray(t)
    if (fractional := times != np.round(times)).any():
        raise ValueError(
            f"{name} must count whole steps, but holds {times[fractional][0]:.10g}. "
            "Divide the times by their spacing, or use GaussianProcess for irregular times."
        )


def check_steps(t: Times, *, gaps: bool) -> None:
    check_whole_steps(t, "t")
    times = np.asarray(t)
    if (wrong := np.diff(times) < 1 if gaps else np.diff(times) != 1).any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"t goes from {times[i]:.10g} to {times[i + 1]:.10g}, but this model needs a row for each step. "
            "Where a value is missing, put NaN in y."
        )


def warn_if_outside(model: Structure, draws: Draw | None, y: Values | None, x: Inputs) -> None:
    """Warn of inputs outside the domain, and of observations that only a state outside it can explain."""
    names = []
    if x is not None:
        edges = domain(model.transition, model.state_size + model.input_size)
        low, high = (np.asarray(edge)[model.state_size :] for edge in edges)
        names += ["x"] * bool(((np.asarray(x) < low) | (np.asarray(x) > high)).any())
    if y is not None and draws is not None and (matrix := model.observation_matrix) is not None:
        center, half_width = model.state_domain
        reach = np.abs(matrix) @ half_width + 3 * np.sqrt(np.mean(draws.noise_variance, axis=0))
        names += ["y"] * bool((np.abs(np.reshape(y, (len(y), -1)) - matrix @ center) > reach).any())
    if names:
        warnings.warn(
            f"Values of {' and '.join(names)} lie outside the model's domain, where it acts as at the edge. "
            "Fit again, on data that cover them or with a larger half_width.",
            stacklevel=2,
        )
