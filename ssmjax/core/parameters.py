"""Declaring a module's parameters, and finding them again by name with their constraints."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.distributions import constraints

from ssmjax.core.checks import as_floats, check_covariance, is_concrete

Role: TypeAlias = Literal["variance", "dynamics", "other"]

_DESCRIPTIONS = (
    (constraints.real, "finite"),
    (constraints.positive, "positive and finite"),
    (constraints.nonnegative, "finite and not negative"),
    (constraints.unit_interval, "between 0 and 1"),
    (constraints.simplex, "probabilities that sum to one in each row"),
)


def _to_leaf(value: Any) -> Array | None:
    if value is None:
        return None
    # A concrete value stays concrete inside jit, so that it can still be checked.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(as_floats(value, "A parameter"), dtype=float)


def parameter(
    constraint: constraints.Constraint = constraints.real,
    *,
    role: Role | None = None,
    learned: bool = True,
    scalar: bool = False,
    ndim: int | None = None,
    units: Callable[[Any], Array] | None = None,
    **field: Any,
) -> Any:
    """Declare a field of a model as a float array in a NumPyro `constraint`.

    The constructor refuses a value outside the constraint, and `fit` keeps to it. With `learned=False`
    the value is a setting that `fit` leaves alone; with `scalar=True` it must be a single number.
    `ndim` is an array's number of axes. Either one lets a batch of models be told from a single model.
    Other arguments, such as `default`, go to `dataclasses.field`.

    The `role` tells `fit` how to reach the data's units. It rescales every `"variance"` (or covariance)
    together, and leaves `"dynamics"`, such as a transition matrix, alone while it solves for the other real
    parameters. By default the role is `"variance"` if the field's name holds that word, and else `"other"`.
    `units(model)` may give the usual size of each entry of a large array, which then sets the steps in it.
    """
    if role not in (None, *get_args(Role)):
        raise ValueError(f"role must be one of {', '.join(map(repr, get_args(Role)))}; got {role!r}.")
    metadata = {"constraint": constraint, "role": role, "learned": learned, "scalar": scalar, "units": units}
    metadata["ndim"] = 0 if scalar else ndim
    return eqx.field(converter=_to_leaf, metadata=metadata, **field)


def _check_parameter(value: Array, name: str, constraint: constraints.Constraint) -> None:
    if constraint is constraints.positive_semidefinite:
        check_covariance(value, name)
    elif is_concrete(value):
        concrete = np.asarray(value)
        with jax.ensure_compile_time_eval():
            valid = np.isfinite(concrete).all() and np.all(constraint(concrete))
        if not valid:
            wanted = next((text for known, text in _DESCRIPTIONS if known is constraint), None)
            if wanted is None and isinstance(constraint, constraints.greater_than):
                wanted = f"finite and greater than {constraint.lower_bound:g}"
            if wanted is None and isinstance(constraint, constraints.interval):
                wanted = f"between {constraint.lower_bound:g} and {constraint.upper_bound:g}"
            raise ValueError(f"{name} must be {wanted or f'in {constraint}'}, got {concrete}.")


if TYPE_CHECKING:
    # Type checkers do not follow the fields' converters, and would refuse a float for an array.
    class _Module:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *values: Any, **named: Any) -> None: ...

else:
    _Module = eqx.Module


class Parameterized(_Module):
    """A module whose constructor checks every field declared with `parameter`."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "constraint" not in field.metadata or value is None:
                continue
            if field.metadata["scalar"] and value.ndim:
                raise ValueError(
                    f"{field.name} must be a single number, got shape {value.shape}. "
                    "SeriesDistribution takes a batch of models: build them inside jax.vmap."
                )
            _check_parameter(value, field.name, field.metadata["constraint"])


class Leaf(NamedTuple):
    """A leaf of a model. Its name is its dotted path, such as `kernel.terms.0.lengthscale`."""

    name: str
    value: Any
    constraint: constraints.Constraint
    learned: bool
    role: Role
    ndim: int | None
    """How many axes it has in a single model, if that is declared."""
    units: Callable[[], Array] | None = None


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or eqx.is_inexact_array(value)


def named_leaves(tree: PyTree) -> Iterator[Leaf]:
    """Every leaf, in the order of `jax.tree.leaves`. An undeclared float is a free parameter."""
    for path, value in jax.tree.leaves_with_path(tree):
        node, constraint, learned, role, ndim = tree, constraints.real, _is_float(value), None, None
        parts, units, by_key = [], None, None
        for key in path:
            parts.append(key)
            if isinstance(key, jax.tree_util.GetAttrKey):
                if dataclasses.is_dataclass(node):
                    metadata = node.__dataclass_fields__[key.name].metadata
                    constraint = metadata.get("constraint", constraint)
                    role = metadata.get("role", role)
                    ndim = metadata.get("ndim")
                    learned = learned and metadata.get("learned", True)
                    units = metadata.get("units") and functools.partial(metadata["units"], node)
                    # The keys of such a dict stand in the field's place.
                    if (by_key := metadata.get("constraints_by_key", lambda _: None)(node)) is not None:
                        parts.pop()
                node = getattr(node, key.name)
            else:
                node = node[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
                if by_key is not None:
                    constraint = by_key.get(key.key, constraint)
                    learned = learned and (key.key in by_key or dataclasses.is_dataclass(node))
        name = jax.tree_util.keystr(tuple(parts), simple=True, separator=".")
        by_name: Role = "variance" if "variance" in name.rpartition(".")[2] else "other"
        yield Leaf(name, value, constraint, learned, role or by_name, ndim, units)


def check_parameters(tree: PyTree, prefix: str) -> None:
    """Refuse a float outside its constraint, in a tree whose own constructor does not."""
    for leaf in named_leaves(tree):
        if leaf.learned:
            _check_parameter(leaf.value, prefix + leaf.name, leaf.constraint)


def parameters(model: PyTree) -> dict[str, Array]:
    """The parameters that `fit` learns, by the names that its `fixed` and `priors` take."""
    return {leaf.name: leaf.value for leaf in named_leaves(model) if leaf.learned}


def batch_shape(model: PyTree) -> tuple[int, ...]:
    """The leading axes that `jax.vmap` has given to every array of a batch of models. One model has none."""
    arrays = [leaf for leaf in named_leaves(model) if eqx.is_array(leaf.value)]
    shapes = {leaf.value.shape[: leaf.value.ndim - leaf.ndim] for leaf in arrays if leaf.ndim is not None}
    shape = min(shapes, key=len, default=())
    return shape if all(leaf.value.shape[: len(shape)] == shape for leaf in arrays) else ()


def with_parameters(model: PyTree, values: dict[str, Array]) -> PyTree:
    """The model with the named leaves replaced, unchecked."""
    leaves = [values.get(leaf.name, leaf.value) for leaf in named_leaves(model)]
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def in_working_precision(tree: PyTree) -> PyTree:
    """The tree with every float leaf as a JAX array of the precision that JAX is set to now."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float) if _is_float(leaf) else leaf, tree)


def as_pytree(function: Callable) -> Callable:
    """A plain function as part of a tree's structure, so that `jax.jit` and `jax.grad` take its model."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function
