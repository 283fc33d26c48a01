"""What a kernel is, and how kernels add and multiply."""

import abc
import itertools
import re
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from ssmjax.core.linalg import matmul
from ssmjax.core.parameters import Parameterized, parameter
from ssmjax.kernels.parts import Matrices, Part, StateLayout, in_state_order

Regressors: TypeAlias = list[
    tuple[str | None, Callable[[Float[Array, " time"]], Float[Array, "time column"]]]
]


class Kernel(Parameterized):
    """A prior over functions of time. Kernels add, and stationary ones multiply, also by a number.

    To write your own, subclass `StateSpaceKernel`.

    Example:
        ```python
        kernel = sj.LocalLevel(0.1) + (2.0 * sj.Matern(1, lengthscale=50.0) * sj.Cosine(12.0)).named("cycle")
        ```
    """

    stationary: ClassVar[bool] = True
    """Whether the covariance depends on the lag alone."""
    single: ClassVar[bool] = False
    """Whether it is one system, and `parts` also takes vectors of parameters, for several at once."""

    @abc.abstractmethod
    def parts(self, step: Float[Array, ""], x: Float[Array, " input"] | None) -> list[Part]:
        """The systems over a step of this length, at whose end the inputs are `x`."""

    @property
    def input_size(self) -> int:
        """How many columns of `x` the kernel needs."""
        return 0

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the function's value: `()` for a number, `(n,)` for a vector."""
        return ()

    def check(self, t: Float[ArrayLike, " time"]) -> None:
        """Raise on times that the kernel cannot step between. They are in any order, and may be traced."""

    def diffuse_regressors(self) -> Regressors:
        """The curves that a diffuse start fits, so that `fit` can keep a period's from becoming collinear.

        Each is a function of the time since the first, with a mean square of about one. It comes with the
        name of the parameter that shapes it, if any.
        """
        return []

    @property
    def label(self) -> str:
        """The kernel's name in `ssmjax.components` and `ssmjax.smooth`."""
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
        """The covariance of two values that are `lag` apart, in the shape of `lag`.

        With several outputs it has two more axes: for the later value's output, and for the earlier one's.
        """
        if not self.stationary:
            raise ValueError(f"{self.label} is not stationary, so its covariance is no function of the lag.")

        def covariance(lag: Array) -> Array:
            transition, _, initial, observation = self.matrices(jnp.abs(lag), None)
            rows = jnp.atleast_2d(observation)
            found = matmul(rows, transition.times(matmul(initial.dense(), rows.T)))
            return jnp.where(lag < 0, found.T, found)

        lags = jnp.asarray(lag, dtype=float)
        return jax.vmap(covariance)(lags.ravel()).reshape(lags.shape + 2 * self.output_shape)

    def marked_parts(self, step: Float[Array, ""], x: Float[Array, " input"] | None) -> list[Part]:
        """The `parts`, with the entries of every stationary term marked as such."""
        return [
            part._replace(stationary=~part.diffuse) if leaf.stationary else part
            for leaf in leaves(self)
            for part in leaf.parts(step, x)
        ]

    def matrices(self, step: Float[Array, ""], x: Float[Array, " input"] | None) -> Matrices:
        return Matrices.of(self.parts(step, x))

    def angular_frequencies(self) -> Float[Array, " state"]:
        parts = self.parts(jnp.zeros(()), jnp.zeros(self.input_size))
        return in_state_order(
            [
                jnp.zeros(p.diffuse.shape) if p.angular_frequency is None else p.angular_frequency
                for p in parts
            ]
        )

    def packed(self) -> "Kernel":
        """The same kernel with each run of like terms computed as one, which compiles and runs faster."""
        runs = [list(run) for _, run in itertools.groupby(terms(self), _form)]
        return Sum(
            tuple(jax.tree.map(lambda *each: jnp.stack(each), *run) if run[1:] else run[0] for run in runs)
        )

    def layout(self) -> StateLayout:
        named: list[tuple[str, Part]] = []

        def collect() -> None:
            for term in terms(self):
                name, copy = term.label, 1
                while any(name == taken for taken, _ in named) and not isinstance(term, Named):
                    copy += 1
                    name = f"{term.label}_{copy}"
                named.extend(
                    (name, part) for part in term.marked_parts(jnp.zeros(()), jnp.zeros(self.input_size))
                )

        jax.eval_shape(collect)
        return StateLayout.of(named)


def _is_single(kernel: Kernel) -> bool:
    return all(map(_is_single, kernel.factors)) if isinstance(kernel, Product) else kernel.single


def _form(kernel: Kernel) -> object:
    """Equal for the terms that can be packed together."""
    unpacked = _is_single(kernel) and not any(map(jnp.ndim, jax.tree.leaves(kernel)))
    return jax.tree.structure(kernel) if unpacked else object()


def terms(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


def leaves(kernel: Kernel) -> list[Kernel]:
    """The terms, with every sum and name among them opened."""
    if isinstance(kernel, Named):
        return leaves(kernel.kernel)
    return [leaf for term in kernel.terms for leaf in leaves(term)] if isinstance(kernel, Sum) else [kernel]


def _regressors_within(field: str, kernel: Kernel) -> Regressors:
    return [(name and f"{field}.{name}", curves) for name, curves in kernel.diffuse_regressors()]


def _shared_shape(kernels: tuple[Kernel, ...]) -> tuple[int, ...]:
    if len(shapes := {each.output_shape for each in kernels} - {()}) > 1:
        raise ValueError(
            f"Kernels must agree in their number of outputs, but have {sorted(each[0] for each in shapes)}."
        )
    return max(shapes, default=())


class Constant(Kernel):
    """One random number for all time."""

    single: ClassVar[bool] = True
    variance: Float[Array, ""] = parameter(constraints.positive, role="variance", scalar=True)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        one = jnp.ones((1, 1, self.variance.size))
        return [Part.of(one, 0 * one, self.variance * one)]


class Sum(Kernel):
    terms: tuple[Kernel, ...]

    def __check_init__(self) -> None:
        _shared_shape(self.terms)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return _shared_shape(self.terms)

    @property
    def stationary(self) -> bool:  # type: ignore[override]
        return all(term.stationary for term in self.terms)

    @property
    def input_size(self) -> int:
        return max(term.input_size for term in self.terms)

    @property
    def label(self) -> str:
        return f"({'+'.join(term.label for term in self.terms)})"

    def check(self, t: ArrayLike) -> None:
        for term in self.terms:
            term.check(t)

    def diffuse_regressors(self) -> Regressors:
        return [each for i, term in enumerate(self.terms) for each in _regressors_within(f"terms.{i}", term)]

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
        _shared_shape(self.factors)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return _shared_shape(self.factors)

    @property
    def label(self) -> str:
        return "*".join(factor.label for factor in self.factors)

    def check(self, t: ArrayLike) -> None:
        for factor in self.factors:
            factor.check(t)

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
    def output_shape(self) -> tuple[int, ...]:
        return self.kernel.output_shape

    @property
    def label(self) -> str:
        return self.name

    def check(self, t: ArrayLike) -> None:
        self.kernel.check(t)

    def diffuse_regressors(self) -> Regressors:
        return _regressors_within("kernel", self.kernel)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        return self.kernel.parts(step, x)
