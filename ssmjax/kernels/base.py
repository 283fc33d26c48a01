"""What a kernel is, and how kernels add and multiply."""

import abc
import itertools
import re
from operator import itemgetter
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
    """`count` independent systems with states of one `size`, over one step. The kernel is their sum."""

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
        return [jax.tree.map(itemgetter(np.s_[..., i : i + 1]), self) for i in range(self.diffuse.shape[1])]


class Matrices(NamedTuple):
    """A kernel's whole system over one step."""

    transition: Blocks
    process_covariance: Blocks
    initial_covariance: Blocks
    observation: Float[Array, " state"]


class Kernel(Parameterized):
    """A prior over functions of time. Kernels add, and stationary ones multiply, also by a number."""

    stationary: ClassVar[bool] = True
    single: ClassVar[bool] = False
    """Whether it is one system, and `parts` also takes vectors of parameters, for several at once."""

    @abc.abstractmethod
    def parts(self, step: Float[Array, ""], x: Float[Array, " input"] | None) -> list[Part]:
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
        return Product((self, other if isinstance(other, Kernel) else Constant(other)))

    __rmul__ = __mul__

    def __call__(self, lag: ArrayLike) -> Float[Array, "..."]:
        """The covariance of two values this far apart."""
        if not self.stationary:
            raise ValueError(f"{self.label} is not stationary, so its covariance is no function of the lag.")

        def covariance(lag: Array) -> Array:
            transition, _, initial, observation = self.matrices(jnp.abs(lag), None)
            return (observation * transition.times(matvec(initial.dense(), observation))).sum()

        return jnp.vectorize(covariance)(jnp.asarray(lag, dtype=float))

    def matrices(self, step: Float[Array, ""], x: Float[Array, " input"] | None) -> Matrices:
        by_size = sorted(self.parts(step, x), key=lambda part: len(part.diffuse))
        groups = [list(group) for _, group in itertools.groupby(by_size, lambda part: len(part.diffuse))]

        def joined(field: str) -> tuple[Array, ...]:
            return tuple(
                jnp.concatenate([getattr(part, field) for part in group], axis=-1) for group in groups
            )

        return Matrices(
            Blocks(joined("transition")),
            Blocks(joined("process_covariance")),
            Blocks(joined("initial_covariance")),
            jnp.concatenate([each.ravel() for each in joined("observation")]),
        )

    def packed(self) -> "Kernel":
        """The same kernel with each run of like terms computed as one, which compiles and runs faster."""
        runs = [list(run) for _, run in itertools.groupby(terms(self), _form)]
        return Sum(
            tuple(jax.tree.map(lambda *each: jnp.stack(each), *run) if run[1:] else run[0] for run in runs)
        )

    def layout(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Masks over the state: its diffuse entries, and the entries of each component by name."""
        masks: list[tuple[str, np.ndarray]] = []

        def collect() -> None:
            for term in terms(self):
                name, copy = term.label, 1
                while any(name == taken for taken, _ in masks) and not isinstance(term, Named):
                    copy += 1
                    name = f"{term.label}_{copy}"
                masks.extend(
                    (name, part.diffuse) for part in term.parts(jnp.zeros(()), jnp.zeros(self.input_size))
                )

        def in_state_order(arrays: list[np.ndarray]) -> np.ndarray:
            groups = itertools.groupby(sorted(arrays, key=len), len)
            return np.concatenate([np.hstack(list(group)).ravel() for _, group in groups])

        jax.eval_shape(collect)
        owner = in_state_order([np.full(mask.shape, name) for name, mask in masks])
        return in_state_order([mask for _, mask in masks]), {name: owner == name for name, _ in masks}


def _is_single(kernel: Kernel) -> bool:
    return all(map(_is_single, kernel.factors)) if isinstance(kernel, Product) else kernel.single


def _form(kernel: Kernel) -> object:
    """Equal for the terms that can be packed together."""
    unpacked = _is_single(kernel) and not any(map(jnp.ndim, jax.tree.leaves(kernel)))
    return jax.tree.structure(kernel) if unpacked else object()


def terms(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


class Constant(Kernel):
    """One random number for all time."""

    single: ClassVar[bool] = True
    variance: Float[Array, ""] = parameter(constraints.positive, scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        one = jnp.ones((1, 1, self.variance.size))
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
        if _is_single(self):
            return [left[0].times(right[0])]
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
