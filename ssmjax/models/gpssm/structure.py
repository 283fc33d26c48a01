"""What is assumed of a GP state-space model before any data: its sizes, bases and priors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.core.checks import as_floats, check_covariance, check_finite, check_whole, is_concrete
from ssmjax.core.model import Model
from ssmjax.models.gpssm.basis import Basis, domain
from ssmjax.models.gpssm.covariances import CovariancePrior, as_matrix

_MOST_GIGABYTES = 8


def _as_bases(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _as_observation(value: Any) -> Any:
    if any(isinstance(each, Basis) for each in _as_bases(value)):
        return _as_bases(value)
    return value if value is None or callable(value) else _as_array(value, "observation")


def _as_noise(value: Any) -> Any:
    return value if isinstance(value, CovariancePrior) else _as_array(value, "A noise's covariance")


def _as_array(value: Any, name: str) -> Array:
    with jax.ensure_compile_time_eval():
        return jnp.asarray(as_floats(value, name), dtype=float)


class Structure(Model):
    """The fields of a `GPStateSpace` that the sampler and the filter read, without importing either."""

    transition: tuple[Basis, ...] = eqx.field(converter=_as_bases)
    state_size: int = eqx.field(static=True, default=1, kw_only=True)
    input_size: int = eqx.field(static=True, default=0, kw_only=True)
    output_shape: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    observation: Array | Callable | tuple[Basis, ...] | None = eqx.field(
        converter=_as_observation, default=None, kw_only=True
    )
    process_covariance: Array | CovariancePrior = eqx.field(
        converter=_as_noise, default_factory=CovariancePrior, kw_only=True
    )
    noise_variance: Array | CovariancePrior = eqx.field(
        converter=_as_noise, default_factory=CovariancePrior, kw_only=True
    )

    def __check_init__(self) -> None:
        _check_structure(self)

    @property
    def num_outputs(self) -> int:
        """The number of columns of `y`."""
        return self.output_shape[0] if self.output_shape else 1

    @property
    def observation_bases(self) -> tuple[Basis, ...]:
        """The bases of the observation function, of which a known one has none."""
        return self.observation if isinstance(self.observation, tuple) else ()

    @property
    def observation_matrix(self) -> Float[Array, "output state"] | None:
        """The observation as a matrix, if it is known and linear."""
        if self.observation is None:
            return jnp.eye(self.num_outputs, self.state_size)
        given = self.observation
        return jnp.atleast_2d(given) if isinstance(given, jax.Array | np.ndarray) else None

    @property
    def num_hidden(self) -> int:
        """The number of directions of the state that `y` does not see. None count if g is a function."""
        if self.observation_bases:
            return self.state_size
        return 0 if callable(self.observation) else max(self.state_size - self.num_outputs, 0)

    @property
    def hidden_axes(self) -> Float[Array, "hidden state"]:
        """The directions of the state that `y` does not see, orthonormal in half widths of the domain."""
        axes = jnp.eye(self.state_size)
        if self.observation is not None and (matrix := self.observation_matrix) is not None:
            axes = jnp.linalg.svd(matrix * self.state_domain[1])[2]
        return axes[self.state_size - self.num_hidden :]

    @property
    def state_domain(self) -> tuple[Float[Array, " state"], Float[Array, " state"]]:
        """The center and half width of the box in which the model's functions are defined."""
        low, high = domain(self.transition + self.observation_bases, self.state_size)
        return (low + high) / 2, (high - low) / 2

    @property
    def initial_deviation(self) -> Float[Array, " state"]:
        """The standard deviation of the state one step before the first row.

        Its mean is the domain's center.
        """
        return self.state_domain[1] / 3

    @property
    def process_noise(self) -> Array | CovariancePrior:
        """Q as a matrix, or its prior."""
        noise = self.process_covariance
        return noise if isinstance(noise, CovariancePrior) else as_matrix(noise, self.state_size)

    def output_noise(self, output: Array) -> Array | CovariancePrior:
        """One output's noise, as a covariance of size one or its prior."""
        noise = self.noise_variance
        if isinstance(noise, CovariancePrior):
            return CovariancePrior(jnp.broadcast_to(noise.scale, (self.num_outputs,))[output], noise.df)
        return jnp.broadcast_to(noise, (self.num_outputs,))[output].reshape(1, 1)


def _check_structure(model: Structure) -> None:
    check_whole(model.state_size, "state_size", 1)
    check_whole(model.input_size, "input_size", 0)
    if not isinstance(model.output_shape, tuple) or len(model.output_shape) > 1:
        raise ValueError(f"output_shape must be () or (n,), got {model.output_shape!r}.")
    check_whole(model.num_outputs, "The number of outputs", 1)
    size, width = model.state_size, model.state_size + model.input_size
    used = _columns(model.transition, "transition", width)
    used |= _columns(model.observation_bases, "observation", size)
    if unused := sorted(set(range(width)) - used):
        raise ValueError(
            f"No basis takes column {unused[0]}, of {size} for the state and then the inputs'. Add it to one."
        )
    check_memory(model)
    _check_observation(model)
    with jax.ensure_compile_time_eval():
        _check_noise(model.process_covariance, "process_covariance", [(), (size,), (size, size)], size)
        _check_noise(model.noise_variance, "noise_variance", [(), (model.num_outputs,)], 1)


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


def _check_observation(model: Structure) -> None:
    observation, size = model.observation, model.state_size
    if observation is None and model.num_outputs > size:
        raise ValueError(
            f"{model.num_outputs} outputs cannot be read off {size} states. Give an observation."
        )
    if observation is None or isinstance(observation, tuple):
        return
    if callable(observation):
        shape = jax.eval_shape(lambda state: observation(state), jnp.zeros(size)).shape
        needed = model.output_shape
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


def check_memory(model: Structure, length: int = 0) -> None:
    """Refuse bases for which a sweep would need too much memory.

    A sweep holds about four matrices of features by features, and two of features by times.
    """
    for bases, copies in ((model.transition, 1), (model.observation_bases, model.num_outputs)):
        count = sum(basis.num_features for basis in bases)
        gigabytes = 8 * copies * count * (4 * count + 2 * length) // 10**9
        if gigabytes >= _MOST_GIGABYTES:
            raise ValueError(
                f"The basis has {count:,} functions, for which a sweep needs about {gigabytes:,} GB; "
                f"the limit is {_MOST_GIGABYTES} GB. Lower `size`, or add up bases that take fewer `columns`."
            )
