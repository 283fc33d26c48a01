"""What a kernel is, and how kernels add and multiply."""

import abc
import re
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from ssmjax.core.linalg import matvec
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.kalman.blocks import Blocks


class Part(NamedTuple):
    """`count` independent systems with states of one `size`, over one step in time. The kernel is their sum."""

    transition: Float[Array, "size size count"]
    process_covariance: Float[Array, "size size count"]
    initial_covariance: Float[Array, "size size count"]
    observation: Float[Array, "size count"]
    diffuse: np.ndarray
    """Which entries of the first state have a flat prior, as size by count."""

    @staticmethod
    def of(transition: Array, process_covariance: Array, initial_covariance: Array) -> "Part":
        """The usual part: seen through the first entry of each state, and nowhere diffuse."""
        size, _, count = transition.shape
        observation = jnp.asarray(np.eye(size, 1) * np.ones(count), dtype=transition.dtype)
        return Part(
            transition, process_covariance, initial_covariance, observation, np.zeros((size, count), bool)
        )

    def times(self, other: "Part") -> "Part":
        """The product of two stationary parts, system by system; a count of one is repeated."""

        def kron(left: Array, right: Array) -> Array:
            product = left[:, None, :, None] * right[None, :, None, :]
            return product.reshape(len(left) * len(right), len(left) * len(right), -1)

        # Written as a sum, since the usual difference from the stationary covariance cancels on short steps.
        kept = self.initial_covariance - self.process_covariance
        return Part.of(
            kron(self.transition, other.transition),
            kron(self.process_covariance, other.initial_covariance) + kron(kept, other.process_covariance),
            kron(self.initial_covariance, other.initial_covariance),
        )

    def split(self) -> list["Part"]:
        return [Part(*(each[..., i : i + 1] for each in self)) for i in range(self.diffuse.shape[1])]


class Matrices(NamedTuple):
    """A kernel's whole system over one step."""

    transition: Blocks
    process_covariance: Blocks
    initial_covariance: Blocks
    observation: Float[Array, "state"]


def _group_by_size(parts: list[Part], arrays: list) -> list[list]:
    sizes = [len(part.diffuse) for part in parts]
    return [
        [each for each, own in zip(arrays, sizes, strict=True) if own == size] for size in sorted(set(sizes))
    ]


def _flatten_static(parts: list[Part], arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.hstack(group).ravel() for group in _group_by_size(parts, arrays)])


class Kernel(Parameterized):
    """A prior over functions of time. Kernels add, and stationary ones multiply, also by a number."""

    stationary: ClassVar[bool] = True

    @abc.abstractmethod
    def parts(self, step: Float[Array, ""], x: Float[Array, "input"] | None) -> list[Part]:
        """The systems over a step of this length, at whose end the inputs are `x`."""

    @property
    def input_size(self) -> int:
        return 0

    @property
    def label(self) -> str:
        return re.sub("(?<=.)(?=[A-Z])", "_", type(self).__name__).lower()

    def named(self, name: str) -> "Kernel":
        """The same kernel, under this name in `ssmjax.components`. Terms of one name are added up there."""
        return Named(self, name)

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum((*terms(self), *terms(other)))

    def __radd__(self, other: int) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for the built-in sum

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return Product((self, other if isinstance(other, Kernel) else Constant(other)))  # type: ignore[arg-type]

    __rmul__ = __mul__

    def __call__(self, lag: ArrayLike) -> Float[Array, "..."]:
        """The covariance of two values this far apart."""
        if not self.stationary:
            raise ValueError(f"{self.label} is not stationary, so its covariance is no function of the lag.")

        def covariance(lag: Array) -> Array:
            transition, _, initial, observation = self.matrices(jnp.abs(lag), None)
            return (observation * transition.times(matvec(initial.dense(), observation))).sum()

        return jnp.vectorize(covariance)(jnp.asarray(lag, dtype=float))

    def matrices(self, step: Float[Array, ""], x: Float[Array, "input"] | None) -> Matrices:
        parts = self.parts(step, x)

        def groups(field: str) -> tuple[Array, ...]:
            arrays = [getattr(part, field) for part in parts]
            return tuple(jnp.concatenate(group, axis=-1) for group in _group_by_size(parts, arrays))

        return Matrices(
            Blocks(groups("transition")),
            Blocks(groups("process_covariance")),
            Blocks(groups("initial_covariance")),
            jnp.concatenate([group.ravel() for group in groups("observation")]),
        )

    def layout(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Masks over the state: its diffuse entries, and the entries of each component by name."""
        parts: list[Part] = []
        names: list[str] = []

        def collect() -> None:
            for term in terms(self):
                name, copy = term.label, 1
                while name in names and not isinstance(term, Named):
                    copy += 1
                    name = f"{term.label}_{copy}"
                own = term.parts(jnp.zeros(()), jnp.zeros(self.input_size))
                parts.extend(own)
                names.extend([name] * len(own))

        jax.eval_shape(collect)
        owners = [np.full(part.diffuse.shape, name) for part, name in zip(parts, names, strict=True)]
        owner = _flatten_static(parts, owners)
        return _flatten_static(parts, [part.diffuse for part in parts]), {
            name: owner == name for name in names
        }


def terms(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


class Constant(Kernel):
    """One random number for all time."""

    variance: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        one = jnp.ones((1, 1, 1))
        return [Part.of(one, 0 * one, self.variance * one)]


class Sum(Kernel):
    terms: tuple[Kernel, ...]

    @property
    def stationary(self) -> bool:  # type: ignore[override]
        return all(term.stationary for term in self.terms)

    @property
    def input_size(self) -> int:
        return max(term.input_size for term in self.terms)

    @property
    def label(self) -> str:
        return f"({'+'.join(term.label for term in self.terms)})"

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return [part for term in self.terms for part in term.parts(step, x)]


class Product(Kernel):
    factors: tuple[Kernel, Kernel]

    def __check_init__(self) -> None:
        for factor in self.factors:
            if not factor.stationary:
                raise ValueError(
                    f"Only stationary kernels multiply, and {factor.label} is not one. Add it instead."
                )

    @property
    def label(self) -> str:
        return "*".join(factor.label for factor in self.factors)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        left, right = (factor.parts(step, x) for factor in self.factors)
        return [single.times(other) for part in left for single in part.split() for other in right]


class Named(Kernel):
    kernel: Kernel
    name: str = eqx.field(static=True)

    @property
    def stationary(self) -> bool:  # type: ignore[override]
        return self.kernel.stationary

    @property
    def input_size(self) -> int:
        return self.kernel.input_size

    @property
    def label(self) -> str:
        return self.name

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return self.kernel.parts(step, x)
