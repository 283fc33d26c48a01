"""The base class for a user's own kernel."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ssmjax.core.checks import is_concrete
from ssmjax.core.linalg import matmul
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.parts import Part


class StateSpaceKernel(Kernel):
    r"""A kernel written as the linear system that generates it. Subclass this to write your own.

    Over a step of length $\Delta$, the state $z$ moves and gives the function's value $f$ by

    $$
    z \leftarrow A(\Delta) z + \mathcal N(0, Q(\Delta)), \quad f = h^\top z, \quad z_0 \sim \mathcal N(0, P).
    $$

    A stationary kernel needs only `transition` ($A$) and `initial_covariance` ($P$), and its covariance is
    $h^\top A(\tau) P h$. One that wanders sets `stationary = False` and also writes `process_covariance`.

    Example:
        ```python
        class Exponential(sj.StateSpaceKernel):
            rate: jax.Array = sj.parameter(constraints.positive)

            def transition(self, step):
                return [[jnp.exp(-self.rate * step)]]

            def initial_covariance(self):
                return [[1.0]]
        ```
    """

    def __check_init__(self) -> None:
        if not self.stationary:
            return
        name = type(self).__name__
        if self.input_size or np.any(np.asarray(self.diffuse())):
            raise ValueError(f"{name} has a diffuse start or inputs, so give it `stationary = False`.")
        if type(self).process_covariance is not StateSpaceKernel.process_covariance and self._wanders():
            raise ValueError(
                f"{name}.process_covariance does not keep the state at its initial_covariance. "
                "If the kernel is meant to wander, give it `stationary = False`."
            )

    def _wanders(self) -> bool:
        """Products and the covariance by lag take a stationary kernel at its word."""
        with jax.ensure_compile_time_eval():
            [part] = self.parts(jnp.ones(()), None)
        if not is_concrete(part):
            return False
        transition, gained, initial = (np.asarray(each)[..., 0] for each in part[:3])
        change, variances = transition @ initial @ transition.T + gained - initial, initial.diagonal()
        return bool((change**2 > np.finfo(change.dtype).eps * abs(np.outer(variances, variances))).any())

    @abc.abstractmethod
    def transition(self, step: Float[Array, ""]) -> ArrayLike:
        """The square matrix that moves the state over a step of this length. At zero it is the identity."""

    @abc.abstractmethod
    def initial_covariance(self) -> ArrayLike:
        """The covariance of the state at the first time, which a stationary kernel has at all times."""

    def process_covariance(self, step: Float[Array, ""]) -> ArrayLike:
        """The covariance that the state gains over a step. By default, what keeps it stationary.

        The default subtracts, and so loses digits on steps far shorter than the kernel's time scale.
        """
        if not self.stationary:
            raise NotImplementedError(
                f"{type(self).__name__} is not stationary, so it must define process_covariance(step)."
            )
        transition = jnp.asarray(self.transition(step), dtype=float)
        covariance = jnp.asarray(self.initial_covariance(), dtype=float)
        return covariance - matmul(matmul(transition, covariance), transition.T)

    def observation(self, x: Float[Array, " input"] | None) -> ArrayLike:
        """The vector that reads the function from the state. By default it reads the first entry.

        `x` holds the inputs at that time, if the kernel has an `input_size`.
        """
        return np.eye(self._size)[0]

    def diffuse(self) -> ArrayLike:
        """For each entry of the first state, whether it has a flat prior. By default none has."""
        return np.zeros(self._size, bool)

    def stationary_entries(self) -> ArrayLike:
        """In a kernel that wanders, which entries are stationary by themselves. By default none is.

        Only predictions before the first observation depend on it.
        """
        return np.zeros(self._size, bool)

    @property
    def _size(self) -> int:
        return len(jnp.atleast_1d(jnp.asarray(self.initial_covariance())))

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        size = self._size

        def batched(method: Callable, *arguments: Any, axes: int, library: ModuleType = jnp) -> Any:
            value = library.asarray(method(*arguments), dtype=float if library is jnp else bool)
            if value.shape != (size,) * axes:
                raise ValueError(
                    f"{type(self).__name__}.{method.__name__} gives the shape {value.shape}, "
                    f"but a state of size {size} needs {(size,) * axes}."
                )
            return value[..., None]

        part = Part(
            batched(self.transition, step, axes=2),
            batched(self.process_covariance, step, axes=2),
            batched(self.initial_covariance, axes=2),
            batched(self.observation, x, axes=1),
            batched(self.diffuse, axes=1, library=np),
            batched(self.stationary_entries, axes=1, library=np),
        )
        return [part]
