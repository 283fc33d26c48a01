"""Which of a model's parameters are free, and their map to and from unconstrained numbers."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.distributions import Distribution, constraints

from ssmjax.core.checks import is_concrete
from ssmjax.core.parameters import Leaf, in_working_precision, named_leaves, parameters, with_parameters
from ssmjax.learning.free.patterns import Fixed, Priors, fixed_entries, priors_by_name
from ssmjax.learning.free.transforms import Transform, chosen_constraint, is_covariance, transform_for

Tree = TypeVar("Tree")


class FreeParameters(eqx.Module):
    """The free parameters of `model`, with their priors. A position is a vector of their coordinates."""

    model: PyTree
    priors: dict[str, Distribution]
    held: dict[str, Bool[Array, "..."]]
    """For each free parameter, the entries that `fixed` names."""
    per_trial: tuple[str, ...] = eqx.field(static=True, default=())
    """The parameters that have a leading axis of series."""

    @staticmethod
    def of(model: PyTree, fixed: Fixed = (), priors: Priors | None = None) -> "FreeParameters":
        held = {name: mask for name, mask in fixed_entries(model, fixed).items() if not mask.all()}
        if not held:
            raise ValueError(
                "Every parameter is fixed, so there is nothing to learn. Leave one out of `fixed`."
            )
        named = {name: prior for name, prior in priors_by_name(model, priors).items() if name in held}
        free = FreeParameters(model, named, held)  # type: ignore[arg-type]
        free._check_held()
        return free

    def at(self, model: PyTree) -> "FreeParameters":
        return FreeParameters(model, self.priors, self.held, self.per_trial)

    def holding(self, masks: dict[str, Bool[Array, "..."]]) -> "FreeParameters":
        held = self.held | {name: self.held[name] | mask for name, mask in masks.items()}
        return FreeParameters(self.model, self.priors, held, self.per_trial)

    def with_priors_only(self) -> "FreeParameters":
        held = {name: self.held[name] for name in self.priors}
        return FreeParameters(self.model, self.priors, held, self.per_trial)

    def batched(self, values: dict[str, Array]) -> "FreeParameters":
        """With these values, which have a new leading axis, in place of the model's."""
        priors, held = dict(self.priors), dict(self.held)
        for name in values.keys() & held.keys():
            held[name] = np.broadcast_to(held[name], values[name].shape)  # type: ignore[assignment]
            if name in priors:
                priors[name] = priors[name].expand((len(values[name]), *priors[name].batch_shape))
        return FreeParameters(with_parameters(self.model, values), priors, held, tuple(sorted(values)))

    def _leaves(self) -> list[tuple[Leaf, constraints.Constraint]]:
        """Each free parameter and its prior's support, by name, which is the order within a position."""
        leaves = sorted(leaf for leaf in named_leaves(self.model) if leaf.name in self.held)
        return [
            (leaf, self.priors[leaf.name].support if leaf.name in self.priors else constraints.real)
            for leaf in leaves
        ]

    def _check_held(self) -> None:
        for leaf, support in self._leaves():
            held = self.held[leaf.name]
            constraint = chosen_constraint(leaf.constraint, support, held.shape)
            tied = tuple(range(held.ndim - constraint.event_dim, held.ndim))
            if not is_covariance(constraint) and (held.any(tied) != held.all(tied)).any():
                raise ValueError(
                    f"The entries of {leaf.name} are tied together by its constraint, so single ones "
                    "cannot be fixed. Fix whole rows, or all of it."
                )

    def transforms(self) -> dict[str, Transform]:
        return {
            leaf.name: transform_for(
                jnp.asarray(leaf.value, float),
                jnp.asarray(self.held[leaf.name]),
                leaf.constraint,
                support,
                leaf.units and leaf.units(),
            )
            for leaf, support in self._leaves()
        }

    def coordinates(self) -> dict[str, Array]:
        """Where the model starts."""
        return {name: transform.start() for name, transform in self.transforms().items()}

    def check_start(self, coordinates: dict[str, Array] | None = None) -> None:
        """Refuse a start on the edge of its range, from which no gradient step can move."""
        if not is_concrete(self):
            return
        for name, value in (coordinates or eqx.filter_jit(FreeParameters.coordinates)(self)).items():
            if is_concrete(value) and not np.isfinite(value).all():
                raise ValueError(
                    f"{name} starts at {np.asarray(parameters(self.model)[name])}, on or past the edge "
                    "of what its constraint or its prior allows. "
                    f"Start it inside, or hold it there with fixed=[{name!r}]."
                )

    def rebuild(self, coordinates: dict[str, Array]) -> PyTree:
        return with_parameters(
            self.model, {name: each(coordinates[name]) for name, each in self.transforms().items()}
        )

    def start(self) -> Float[Array, " free"]:
        return ravel_pytree(self.coordinates())[0]

    def moves(self) -> Bool[Array, " free"]:
        """Which entries of a position have an effect."""
        return jnp.concatenate([each.moves.ravel() for each in self.transforms().values()])

    def model_at(self, position: Float[Array, " free"]) -> PyTree:
        values, end = {}, 0
        for name, transform in self.transforms().items():
            start, end = end, end + transform.moves.size
            values[name] = transform(position[start:end].reshape(transform.moves.shape))
        return with_parameters(self.model, values)

    def log_prior(self, model: PyTree) -> Float[Array, ""]:
        """The log density of the natural values. A prior on single entries leaves out those held."""
        values, total = parameters(model), jnp.zeros(())
        transforms = self.transforms() if self.priors else {}
        for name, prior in self.priors.items():
            held = transforms[name].held.all(tuple(range(-prior.event_dim, 0)))
            value = values[name]
            if not prior.event_dim:
                value = jnp.where(held, prior.support.feasible_like(value), value)
            density = prior.log_prob(value)
            if not prior.event_dim and not transforms[name].logarithmic.all():
                density = jnp.where(prior.support(value), density, -jnp.inf)
            total += jnp.where(held, 0, density).sum()
        return total


def unconstrain(
    model: Tree, fixed: Fixed = ()
) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Tree]]:
    """A model as unconstrained arrays, for a training loop of your own.

    Whatever an optimiser does to `free`, `rebuild(free)` has positive variances, valid covariances and the
    fixed values as they were. A variance that starts at exactly zero stays zero.

    Args:
        model: A model, or any pytree that holds models, such as `(network, model)`. A float that is not
            declared with `ssmjax.parameter`, such as a network's weight, is free as it stands.
        fixed: Parameters or entries to leave alone, as in `fit`.

    Returns:
        free: An array for each free parameter, by name: the logarithm of a variance, for example.
        rebuild: The differentiable function from such a dict to a tree like `model`. It is a pytree, so
            it can be an argument of `equinox.filter_jit`.

    Example:
        ```python
        free, rebuild = sj.unconstrain(model)
        gradient = jax.grad(lambda free: -sj.log_likelihood(rebuild(free), t, y))(free)
        model = rebuild(jax.tree.map(lambda value, slope: value - 0.01 * slope, free, gradient))
        ```
    """
    free = FreeParameters.of(in_working_precision(model), fixed)
    coordinates = eqx.filter_jit(FreeParameters.coordinates)(free)
    free.check_start(coordinates)
    return coordinates, jax.tree_util.Partial(_rebuild, free)


@eqx.filter_jit
def _rebuild(free: FreeParameters, coordinates: dict[str, Array]) -> PyTree:
    return free.rebuild(coordinates)
