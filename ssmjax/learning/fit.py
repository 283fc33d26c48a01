"""Learning a model's parameters by gradient."""

import enum
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.model import Inputs, Model, Times, Values
from ssmjax.core.parameters import in_working_precision
from ssmjax.core.verbs import Data, check_series, nan_unless_ordered
from ssmjax.learning.space import Priors, Space

_PATIENCE = 3


class Status(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    """The loss or its gradient stopped being finite."""
    NOT_FINITE_AT_START = 3


class FitResult(NamedTuple):
    """The best model that a fit met, the loss at each step, and why it stopped.

    Under jit or vmap `status` is the `Status` as a number, and `losses` is filled to `max_steps` with its
    last value.
    """

    model: Any
    losses: Float[Array, "step"]
    status: Status | Int[Array, ""]

    @property
    def converged(self) -> bool | Bool[Array, ""]:
        return self.status == Status.CONVERGED


class _Search(NamedTuple):
    position: Float[Array, "free"]
    optimizer_state: optax.OptState
    best_position: Float[Array, "free"]
    best_loss: Float[Array, ""]
    losses: Float[Array, "step"]
    steps: Int[Array, ""]
    quiet_steps: Int[Array, ""]
    status: Int[Array, ""]


def _default_optimizer() -> optax.GradientTransformationExtraArgs:
    # Backtracking needs values only, so the gradient is compiled once. The cap keeps a step from
    # throwing a log-variance so far that its gradient vanishes.
    return optax.chain(
        optax.scale_by_lbfgs(memory_size=20),
        optax.scale(-1.0),
        optax.clip_by_global_norm(3.0),
        optax.scale_by_backtracking_linesearch(
            max_backtracking_steps=30, decrease_factor=0.5, increase_factor=1e10
        ),
    )


@eqx.filter_jit
def _search(
    loss: Callable[..., Array],
    space: Space,
    data: tuple,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerance: float,
) -> tuple[PyTree, Array, Array, Array]:
    rule = optax.with_extra_args_support(optimizer or _default_optimizer())

    def objective(position: Array) -> Array:
        model = space.model_at(position)
        value = loss(model, *data) - space.log_prior(model)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def advance(search: _Search) -> _Search:
        position = search.position
        value, gradient = jax.value_and_grad(objective)(position)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        change = jnp.abs(value - search.losses[search.steps])
        quiet_steps = jnp.where(change <= tolerance * (1 + jnp.abs(value)), search.quiet_steps + 1, 0)
        updates, optimizer_state = rule.update(
            gradient, search.optimizer_state, position, value=value, grad=gradient, value_fn=objective
        )
        better = value < search.best_loss
        return _Search(
            position + updates,  # type: ignore[operator]
            optimizer_state,
            jnp.where(better, position, search.best_position),
            jnp.where(better, value, search.best_loss),
            jnp.where(jnp.arange(max_steps) >= search.steps, value, search.losses),
            search.steps + 1,
            quiet_steps,
            jnp.select(
                [~finite & (search.steps == 0), ~finite, quiet_steps >= _PATIENCE],
                [Status.NOT_FINITE_AT_START, Status.DIVERGED, Status.CONVERGED],
                Status.MAX_STEPS,
            ).astype(int),
        )

    start, zero, infinity = space.start(), jnp.zeros((), int), jnp.array(jnp.inf, float)
    search = jax.lax.while_loop(
        lambda search: (search.status == Status.MAX_STEPS) & (search.steps < max_steps),
        advance,
        _Search(
            start, rule.init(start), start, infinity, jnp.full(max_steps, infinity), zero, zero, zero + 1
        ),
    )
    return space.model_at(search.best_position), search.losses, search.status, search.steps


def minimize(
    loss: Callable[..., Float[Array, ""]],
    model: PyTree,
    *data: Any,
    optimizer: optax.GradientTransformation | None = None,
    fixed: Iterable[str] | str = (),
    priors: Priors | None = None,
    max_steps: int = 500,
    tolerance: float | None = None,
) -> FitResult:
    """Minimise `loss(model, *data)` less the log prior, within the parameters' constraints. See `fit`."""
    check_whole(max_steps, "max_steps", 1)
    space = Space.of(in_working_precision(model), fixed, priors)
    space.check_start()
    if tolerance is None:
        tolerance = float(np.finfo(jnp.result_type(float)).eps ** 0.7)
    model, losses, status, steps = _search(loss, space, data, optimizer, max_steps, tolerance)
    if is_concrete(status):
        return FitResult(model, jnp.asarray(np.asarray(losses)[: int(steps)]), Status(int(status)))
    return FitResult(model, losses, status)


def _negative_log_likelihood(model: Model, t: Times, y: Values, x: Inputs) -> Array:
    return -nan_unless_ordered(model.log_likelihood(t, y, x), t)


def fit(model: Model, t: Data, y: Data, x: Data = None, **options: Any) -> FitResult:
    """Learn the parameters by maximum likelihood, or with `priors`, by the maximum of the posterior density.

    Options:
        optimizer: any optax optimiser. The default is L-BFGS.
        fixed: the parameters to leave alone, by the names in `ssmjax.parameters(model)`. Any run of a name's
            parts will do, so `"period"` holds every period and `"kernel"` the whole kernel.
        priors: NumPyro distributions over the natural values, by the same names.
        max_steps: 500 by default.
        tolerance: stop when the loss has changed by less than this, relatively, three times in a row.

    A model that is learned another way has a method `learn`, which takes its own options.
    """
    t, y, x = check_series(model, t, y, x)
    if is_concrete(y) and np.isnan(y).all():
        raise ValueError("Every value of y is NaN, so there is nothing to fit to.")
    if hasattr(model, "learn"):
        return model.learn(t, y, x, **options)
    return minimize(_negative_log_likelihood, model, t, y, x, **options)
