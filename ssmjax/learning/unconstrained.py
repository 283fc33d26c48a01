"""Which of a model's parameters are free, and their map to and from one unconstrained vector."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform, biject_to

from ssmjax.core.checks import is_concrete
from ssmjax.core.parameters import Leaf, named_leaves, parameters, with_parameters

Priors: TypeAlias = Mapping[str, Distribution]


def matching(model: PyTree, pattern: str) -> list[str]:
    """The parameters that a pattern names: a dotted path, any run of its parts, or one with `*` in it."""
    names = list(parameters(model))
    found = [name for name in names if fnmatchcase(f".{name}.", f"*.{pattern}.*")]
    if not found:
        raise ValueError(f"No parameter is named {pattern!r}. This model has: {', '.join(names)}.")
    return found


def priors_by_name(model: PyTree, priors: Priors | None) -> dict[str, Distribution]:
    """Each prior under the name of each parameter that it matches, as a distribution over that leaf."""
    values, named = parameters(model), {}
    for pattern, prior in (priors or {}).items():
        if not isinstance(prior, Distribution):
            raise TypeError(f"The prior for {pattern!r} must be a NumPyro distribution, got {prior!r}.")
        for name in matching(model, pattern):
            shape = jnp.shape(values[name])
            named[name] = prior.expand(shape[: len(shape) - prior.event_dim]).to_event()
    return named


def _support(leaf: Leaf, prior: Distribution | None) -> constraints.Constraint:
    """A prior with bounds of its own narrows the search to them."""
    support = leaf.constraint if prior is None else prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.real:
        support = leaf.constraint
    return constraints.positive_definite if support is constraints.positive_semidefinite else support


class FreeParameters(eqx.Module):
    """The free parameters of `model`, with their priors."""

    model: PyTree
    priors: dict[str, Distribution]
    free: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(model: PyTree, fixed: Iterable[str] | str = (), priors: Priors | None = None) -> "FreeParameters":
        patterns = [fixed] if isinstance(fixed, str) else fixed
        held = {name for pattern in patterns for name in matching(model, pattern)}
        free = tuple(name for name in parameters(model) if name not in held)
        if not free:
            raise ValueError(
                "Every parameter is fixed, so there is nothing to learn. Leave one out of `fixed`."
            )
        return FreeParameters(
            model,
            {name: prior for name, prior in priors_by_name(model, priors).items() if name in free},
            free,
        )

    def _transforms(self) -> dict[str, Transform]:
        leaves = (leaf for leaf in named_leaves(self.model) if leaf.name in self.free)
        return {leaf.name: biject_to(_support(leaf, self.priors.get(leaf.name))) for leaf in leaves}

    def unconstrained(self) -> dict[str, Array]:
        values = parameters(self.model)
        return {name: transform.inv(values[name]) for name, transform in self._transforms().items()}

    def check_start(self) -> None:
        """Refuse a start on the edge of its range, from which no gradient step can move."""
        if not is_concrete(self):
            return
        for name, value in eqx.filter_jit(FreeParameters.unconstrained)(self).items():
            if is_concrete(value) and not np.isfinite(value).all():
                raise ValueError(
                    f"{name} starts at {np.asarray(parameters(self.model)[name])}, on or past the edge "
                    "of what its constraint or its prior allows. "
                    f"Start it inside, or hold it there with fixed=[{name!r}]."
                )

    def start(self) -> Float[Array, " free"]:
        return ravel_pytree(self.unconstrained())[0]

    def model_at(self, position: Float[Array, " free"]) -> PyTree:
        values = ravel_pytree(self.unconstrained())[1](position)
        return with_parameters(
            self.model, {name: each(values[name]) for name, each in self._transforms().items()}
        )

    def log_prior(self, model: PyTree) -> Float[Array, ""]:
        values = parameters(model)
        return sum((prior.log_prob(values[name]) for name, prior in self.priors.items()), jnp.zeros(()))
