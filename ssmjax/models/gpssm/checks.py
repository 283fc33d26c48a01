"""What a `GPStateSpace` refuses, and what it warns of."""

import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssmjax.core.checks import check_covariance, check_finite, check_whole, is_concrete
from ssmjax.core.model import Inputs, Times, Values
from ssmjax.models.gpssm.basis import Basis, domain
from ssmjax.models.gpssm.dynamics import num_outputs, observation_bases, observation_matrix, state_domain
from ssmjax.models.gpssm.regression import CovariancePrior, as_matrix

if TYPE_CHECKING:
    from ssmjax.models.gpssm.model import GPStateSpace

_MOST_GIGABYTES = 8


def check_structure(model: "GPStateSpace") -> None:
    check_whole(model.state_size, "state_size", 1)
    check_whole(model.input_size, "input_size", 0)
    check_whole(model.num_particles, "num_particles", 2)
    if not isinstance(model.output_shape, tuple) or len(model.output_shape) > 1:
        raise ValueError(f"output_shape must be () or (n,), got {model.output_shape!r}.")
    check_whole(num_outputs(model), "The number of outputs", 1)
    size, width = model.state_size, model.state_size + model.input_size
    used = _columns(model.transition, "transition", width) | _columns(
        observation_bases(model), "observation", size
    )
    if unused := sorted(set(range(width)) - used):
        raise ValueError(
            f"No basis takes column {unused[0]}, of {size} for the state and then the inputs'. Add it to one."
        )
    check_memory(model)
    _check_observation(model)
    with jax.ensure_compile_time_eval():
        _check_noise(model.process_covariance, "process_covariance", [(), (size,), (size, size)], size)
        _check_noise(model.noise_variance, "noise_variance", [(), (num_outputs(model),)], 1)


def _columns(bases: tuple[Basis, ...], name: str, count: int) -> set[int]:
    if not all(isinstance(basis, Basis) for basis in bases) or (name == "transition" and not bases):
        raise ValueError(f"{name} must be a HilbertBasis or LinearBasis, or a list of them.")
    columns = {column for basis in bases for column in basis.columns}
    if max(columns, default=0) >= count:
        raise ValueError(
            f"A basis of the {name} takes column {max(columns)}, but there are only {count} to take. "
            "Set state_size and input_size, or change its columns."
        )
    return columns


def _check_observation(model: "GPStateSpace") -> None:
    observation, size = model.observation, model.state_size
    if observation is None and num_outputs(model) > size:
        raise ValueError(
            f"{num_outputs(model)} outputs cannot be read off {size} states. Give an observation."
        )
    if observation is None or isinstance(observation, tuple):
        return
    if callable(observation):
        shape, needed = (
            jax.eval_shape(lambda state: observation(state), jnp.zeros(size)).shape,
            model.output_shape,
        )
    else:
        shape, needed = observation.shape, (*model.output_shape, size)
        check_finite(observation, "observation")
    if shape != needed:
        raise ValueError(
            f"observation gives shape {shape}, but output_shape and state_size call for {needed}."
        )


def _check_noise(noise: Array | CovariancePrior, name: str, shapes: list[tuple[int, ...]], size: int) -> None:
    if isinstance(noise, CovariancePrior):
        if is_concrete(noise) and not noise.degrees(size) > size - 1:
            raise ValueError(f"The prior of {name} needs df above {size - 1}, got {noise.df}.")
        noise, name = noise.scale, f"The scale of the prior of {name}"
    if noise.shape not in shapes:
        raise ValueError(f"{name} has shape {noise.shape}, but needs one of {shapes}.")
    if not is_concrete(noise):
        return
    matrix = as_matrix(noise, noise.size)
    check_covariance(matrix, name)
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"{name} must be positive definite, since particles need noise; got {noise}.")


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


def check_memory(model: "GPStateSpace", length: int = 0) -> None:
    """A sweep holds about four matrices of features by features, and two of features by times."""
    for bases, copies in ((model.transition, 1), (observation_bases(model), num_outputs(model))):
        count = sum(basis.num_features for basis in bases)
        gigabytes = 8 * copies * count * (4 * count + 2 * length) // 10**9
        if gigabytes >= _MOST_GIGABYTES:
            raise ValueError(
                f"The basis has {count:,} functions, for which a sweep needs about {gigabytes:,} GB; "
                f"the limit is {_MOST_GIGABYTES} GB. Lower `size`, or add up bases that take fewer `columns`."
            )


def warn_if_outside(model: "GPStateSpace", y: Values | None, x: Inputs) -> None:
    """Warn of inputs outside the domain, and of observations that only a state outside it can explain."""
    names = []
    if x is not None:
        edges = domain(model.transition, model.state_size + model.input_size)
        low, high = (np.asarray(edge)[model.state_size :] for edge in edges)
        names += ["x"] * bool(((np.asarray(x) < low) | (np.asarray(x) > high)).any())
    if y is not None and model.draws is not None and (matrix := observation_matrix(model)) is not None:
        center, half_width = state_domain(model)
        reach = np.abs(matrix) @ half_width + 3 * np.sqrt(np.mean(model.draws.noise_variance, axis=0))
        names += ["y"] * bool((np.abs(np.reshape(y, (len(y), -1)) - matrix @ center) > reach).any())
    if names:
        warnings.warn(
            f"Values of {' and '.join(names)} lie outside the model's domain, where it acts as at the edge. "
            "Fit again, on data that cover them or with a larger half_width.",
            stacklevel=2,
        )
