"""Minimising a loss that is only estimated: from a minibatch of series, or by a particle filter."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.objectives.trials import TrialsLoss
from ssmjax.learning.optimize.arrays import choose
from ssmjax.learning.optimize.descent import Optimizer, optax_update, with_extra_arguments
from ssmjax.learning.optimize.implicit import not_differentiable
from ssmjax.learning.optimize.linesearch import Point
from ssmjax.learning.optimize.minimize import as_result, as_scalar, check_options, without_gradient
from ssmjax.learning.result import FitResult, Status
from ssmjax.particles.seeded import reseeded

# The last quarter of the steps is judged and averaged, if it holds at least this many.
_FEWEST_JUDGED = 20
_NO_DERIVATIVE = (
    "A fit by minibatches or by particles ends near a minimum, not at one, so it has no derivative. "
    "Fit without batch_size, or write the steps out with ssmjax.unconstrain."
)


class _Iterate(NamedTuple):
    position: Float[Array, " free"]
    state: PyTree
    last_finite: Float[Array, " free"]
    sums: Float[Array, "3 free"]
    """Over the steps that are judged: of the position, the gradient and its square."""
    judged: Int[Array, ""]


def _has_settled(run: _Iterate, sizes: list[int]) -> Bool[Array, ""]:
    """Whether each parameter's mean gradient is within about three standard errors of zero."""
    mean, square = run.sums[1:] / run.judged
    parts = jnp.split(jnp.stack([run.judged * mean**2, square - mean**2]), np.cumsum(sizes)[:-1], axis=1)
    within = [signal.sum() <= (1 + 8 / np.sqrt(max(signal.size, 1))) * noise.sum() for signal, noise in parts]
    return jnp.array(within).all() & (run.judged >= _FEWEST_JUDGED)


@eqx.filter_jit
def _minimize(
    loss: Callable[..., Array],
    free: FreeParameters,
    data: tuple,
    optimizer: Optimizer | None,
    steps: int,
    key: PRNGKeyArray,
    has_data: Bool[Array, ""],
) -> tuple[PyTree, Array, Array, Array]:
    import optax  # a fit by L-BFGS does not wait for it

    rule = with_extra_arguments(optimizer or optax.adam(optax.cosine_decay_schedule(0.1, steps), b2=0.9))

    def penalized(position: Array, key: PRNGKeyArray) -> Array:
        model, (batch_key, model_key) = free.model_at(position), jax.random.split(key)
        options = {"key": batch_key} if isinstance(loss, TrialsLoss) else {}
        return as_scalar(loss(reseeded(model, model_key), *data, **options)) - free.log_prior(model)

    start = free.start()
    objective = eqx.filter_closure_convert(penalized, start, key)
    still, start = without_gradient((objective, start))

    def advance(run: _Iterate, step: Array) -> tuple[_Iterate, Array]:
        def estimate(position: Array) -> Array:
            return still(position, jax.random.fold_in(key, step))

        here = Point(run.position, *jax.value_and_grad(estimate)(run.position))
        update, state = optax_update(rule, run.state, here, estimate)
        judged = step >= 0.75 * steps
        sums = run.sums + jnp.where(judged, jnp.stack([here.position, here.gradient, here.gradient**2]), 0)
        moved = _Iterate(run.position + update, state, run.position, sums, run.judged + judged)
        # One estimate may fail by chance, so a failure only takes the last step back.
        return choose(here.finite, moved, run._replace(position=run.last_finite)), here.value

    first = _Iterate(start, rule.init(start), start, jnp.zeros((3, len(start))), jnp.zeros((), int))
    run, losses = jax.lax.scan(advance, first, jnp.arange(steps))
    settled, finite = (
        _has_settled(run, [each.moves.size for each in free.transforms().values()]),
        jnp.isfinite(losses),
    )
    status = jnp.select(
        [~finite.any(), ~has_data, run.judged < 0.8 * (steps // 4), settled],
        [Status.NOT_FINITE_AT_START, Status.NO_DATA, Status.DIVERGED, Status.CONVERGED],
        Status.MAX_STEPS,
    )
    position = jnp.where(status == Status.CONVERGED, run.sums[0] / run.judged, run.last_finite)
    return (
        free.model_at(not_differentiable(position, objective, reason=_NO_DERIVATIVE)),
        losses,
        status,
        jnp.array(steps),
    )


def minimize_noisy(
    loss: Callable[..., Float[Array, ""]],
    free: FreeParameters,
    data: tuple,
    optimizer: Optimizer | None,
    steps: int,
    key: PRNGKeyArray | None,
    has_data: Bool[Array, ""],
) -> FitResult:
    """Take all the `steps`, each with fresh random numbers. If they settle, return their late average."""
    check_options(optimizer, steps)
    free.check_start()
    key = jax.random.key(0) if key is None else key
    return as_result(*_minimize(loss, free, data, optimizer, steps, key, has_data)).with_noisy_losses()
