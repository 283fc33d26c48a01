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
from ssmjax.learning.linesearch import scale_by_wolfe_search
from ssmjax.learning.unconstrained import FreeParameters, Priors

_PATIENCE = 3


class Status(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    """The loss or its gradient stopped being finite."""
    NOT_FINITE_AT_START = 3
    STALLED = 4
    """The loss stopped falling where its gradient is not small, as when it has no minimum."""


class FitResult(NamedTuple):
    """The best model that a fit met, the loss at each step, and why it stopped.

    Under jit or vmap `status` is the `Status` as a number, and `losses` is filled to `max_steps` with its
    last value.
    """

    model: Any
    losses: Float[Array, " step"]
    status: Status | Int[Array, ""]

    @property
    def converged(self) -> bool | Bool[Array, ""]:
        return self.status == Status.CONVERGED


class _Search(NamedTuple):
    position: Float[Array, " free"]
    optimizer_state: optax.OptState
    best_position: Float[Array, " free"]
    best_loss: Float[Array, ""]
    losses: Float[Array, " step"]
    first_slope: Float[Array, ""]
    steps: Int[Array, ""]
    quiet_steps: Int[Array, ""]
    waited: Bool[Array, ""]
    """Whether the optimiser stood still on a slope, as one that accumulates gradients does."""
    status: Int[Array, ""]


def _lbfgs() -> optax.GradientTransformationExtraArgs:
    # The cap keeps one step from throwing a log-variance so far that its gradient vanishes.
    return optax.chain(
        optax.scale_by_lbfgs(memory_size=20),
        optax.scale(-1.0),
        optax.clip_by_global_norm(3.0),
        scale_by_wolfe_search(),
    )


@eqx.filter_jit
def _search(
    loss: Callable[..., Array],
    space: FreeParameters,
    data: tuple,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerance: float,
) -> tuple[PyTree, Array, Array, Array]:
    rule = optax.with_extra_args_support(optimizer or _lbfgs())

    def objective(position: Array) -> Array:
        model = space.model_at(position)
        return loss(model, *data) - space.log_prior(model)

    def move(search: _Search) -> tuple[Array, optax.OptState, Array, Array]:
        """The next position and optimiser state, with the loss and gradient at the position to judge."""
        position, state = search.position, search.optimizer_state
        if optimizer is None:
            # L-BFGS's line search keeps these. It starts with a zero gradient, so that its first step only
            # evaluates the start, and the gradient is compiled once.
            value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        else:
            value, gradient = jax.value_and_grad(objective)(position)
        updates, state = rule.update(
            gradient, state, position, value=value, grad=gradient, value_fn=objective
        )
        if optimizer is None:
            value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        return position + updates, state, value, gradient

    def advance(search: _Search) -> _Search:
        position, state, value, gradient = move(search)
        first, slope, size = search.steps == 0, jnp.abs(gradient).max(), 1 + jnp.abs(value)
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        quiet = jnp.abs(value - search.losses[search.steps]) <= tolerance * size
        if optimizer is None:
            # Before it gives up, it forgets its curvature and tries plain descent.
            fresh = optax.tree.set(rule.init(position), value=value, grad=gradient)
            state = optax.tree.where(first | (quiet & (search.quiet_steps == 0)), fresh, state)
        quiet_steps = jnp.where(
            search.waited, search.quiet_steps, jnp.where(quiet, search.quiet_steps + 1, 0)
        )
        first_slope = jnp.where(first, slope, search.first_slope)
        stopped, steep = (
            quiet_steps >= _PATIENCE,
            (slope > first_slope / 100) & (slope > tolerance ** (1 / 3) * size),
        )
        status = jnp.select(
            [~finite & first, ~finite, stopped & steep, stopped],
            [Status.NOT_FINITE_AT_START, Status.DIVERGED, Status.STALLED, Status.CONVERGED],
            Status.MAX_STEPS,
        )
        better = jnp.isfinite(value) & (value < search.best_loss)
        return _Search(
            position,
            state,
            jnp.where(better, position if optimizer is None else search.position, search.best_position),
            jnp.where(better, value, search.best_loss),
            jnp.where(jnp.arange(max_steps) >= search.steps, value, search.losses),
            first_slope,
            search.steps + 1,
            quiet_steps,
            (position == search.position).all() & (slope > 0) & (optimizer is not None),
            status.astype(int),
        )

    start, zero, infinity = space.start(), jnp.zeros((), int), jnp.array(jnp.inf, float)
    losses, running = jnp.full(max_steps, infinity), zero + Status.MAX_STEPS
    search = jax.lax.while_loop(
        lambda search: (search.status == running) & (search.steps < max_steps),
        advance,
        _Search(
            start, rule.init(start), start, infinity, losses, infinity, zero, zero, jnp.array(False), running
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
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01); got {optimizer!r}.")
    space = FreeParameters.of(in_working_precision(model), fixed, priors)
    space.check_start()
    if tolerance is None:
        tolerance = float(np.finfo(jnp.result_type(float)).eps ** 0.7)
    model, losses, status, steps = _search(loss, space, data, optimizer, max_steps, tolerance)
    if is_concrete(status, losses):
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
    if isinstance(model, Model) and model.takes_shape_from_data:
        return model.learn(t, y, x, **options)
    t, y, x = check_series(model, t, y, x)
    if is_concrete(y) and np.isnan(y).all():
        raise ValueError("Every value of y is NaN, so there is nothing to fit to.")
    if not model.learns_by_gradient:
        return model.learn(t, y, x, **options)
    return minimize(_negative_log_likelihood, model, t, y, x, **options)
