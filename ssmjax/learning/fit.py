"""Learning a model's parameters by gradient."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ssmjax.core import verbs
from ssmjax.core.arguments import Data, check_series
from ssmjax.core.checks import is_concrete
from ssmjax.core.compiling import at_top_level
from ssmjax.core.distributions.improper import is_proper
from ssmjax.core.model import Model, Values
from ssmjax.learning.collapse import with_collapse_named
from ssmjax.learning.em import expectation_maximization
from ssmjax.learning.free.patterns import Fixed, Priors
from ssmjax.learning.objectives.losses import ForecastLoss
from ssmjax.learning.objectives.trials import PerTrial
from ssmjax.learning.optimize.descent import Optimizer
from ssmjax.learning.optimize.implicit import not_differentiable
from ssmjax.learning.optimize.minimize import minimize_free
from ssmjax.learning.optimize.stochastic import minimize_noisy
from ssmjax.learning.problem import FitProblem, Loss
from ssmjax.learning.result import FitResult, Status
from ssmjax.learning.standard_errors import StandardErrorsAt
from ssmjax.particles.seeded import is_noisy


def fit(
    model: Model | PerTrial, t: Data, y: Data, x: Data = None, *, y_variance: Data = None, **options: Any
) -> FitResult:
    """Learn the parameters by maximum likelihood, or with `priors`, by the maximum of the posterior density.

    The data may be in any units. `fit` works under `jit` and `vmap`, and has derivatives in the data, the
    fixed parameters and the priors, by the implicit function theorem. They are NaN unless it converged.

    Args:
        model: The model to start from. A variance that is exactly zero stays zero. The period of a diffuse
            season stays too, if the times cannot tell its waves apart.
        t: The times, in order. With `trials`, one vector for all series or a row for each.
        y: The observations, with NaN where one is missing.
        x: The inputs, times by inputs, if the model takes any. With `trials`, shared or trials first.
        y_variance: Known error bars, squared, as in `log_likelihood`.
        **options: Those below. A model that is learned another way, such as `GPStateSpace`, has its own.

    Keyword Args:
        method (str): `"gradient"`, or `"em"` for expectation maximisation, in linear models and those with
            regimes. Its loss never rises, and it takes no `loss`, `per_trial`, `batch_size` or `optimizer`.
        fixed (list[str] | dict): The parameters to leave alone, by the names in `ssmjax.parameters(model)`.
            Any run of a name's parts will do, so `"period"` holds every period and `"kernel"` the whole
            kernel. `"transition[0, 1]"` holds one entry, and `{"transition": mask}` those that are True.
        priors (dict): NumPyro distributions over the natural values, by the same names.
        loss (Callable): `loss(model, t, y, x)`, in place of the negative log likelihood. See `PinballLoss`
            and `CRPSLoss`. If there are error bars, it is also given `y_variance=`.
        trials (bool): Whether the first axis of `y` is independent series, whose losses are added up. Pad
            the shorter ones with NaN.
        per_trial (list[str]): The parameters that each series has for itself. The fitted model is then a
            `PerTrial`.
        batch_size (int): How many series each step draws. By default it uses them all.
        optimizer (optax.GradientTransformation): Any optax optimiser. The default is L-BFGS, or for
            minibatches and particle models, Adam with a decaying rate.
        key (PRNGKeyArray): The randomness of minibatches and particle models.
        max_steps (int): 500 by default. Minibatches and particle models take them all.
        tolerance (float): A descent stops when three steps in a row each gain less than this: for each
            observation in a likelihood, and relatively in any other loss.

    Returns:
        The best model that the fit met, the loss at each step, and the `Status`.

    Example:
        ```python
        fitted = sj.fit(sj.GaussianProcess(sj.LocalLevel(1.0), 1.0), t, y)
        print(fitted)  # the estimates, their standard errors and the status
        ```
    """
    if not isinstance(model, Model) or model.learns_by_gradient:
        return _fit_by_gradient(model, t, y, x, y_variance, **options)
    if y_variance is not None:
        raise ValueError(f"{type(model).__name__} is learned without error bars. Leave y_variance out.")
    if unknown := [name for name in ("loss", "trials", "per_trial", "batch_size") if options.get(name)]:
        raise ValueError(f"{type(model).__name__} is not learned by gradient, so it takes no {unknown[0]}.")
    if not model.takes_shape_from_data:
        t, y, x = check_series(model, t, y, x)
        _check_observed(y)
    return model.learn(t, y, x, **options)


def _check_observed(y: Values) -> None:
    if is_concrete(y) and np.isnan(y).all():
        raise ValueError("Every value of y is NaN, so there is nothing to fit to.")


def _loss_scale(y: Data, is_likelihood: bool) -> tuple[Array, float]:
    """The `absolute` and `relative` of `Tolerances` for this data. With no data, the first is zero."""
    xp: Any = np if is_concrete(y) else jnp
    y = np.asarray(y, float) if xp is np else jax.lax.stop_gradient(y)
    count = (~xp.isnan(y)).sum().astype(y.dtype)
    if is_likelihood:
        return count, 0.0
    # Another loss is judged against itself, unless it is small even for the data's units.
    variance = xp.nansum((y - xp.nansum(y) / xp.maximum(count, 1)) ** 2) / xp.maximum(count, 1)
    return xp.where(variance > 0, xp.minimum(variance, 1), xp.minimum(count, 1)), 1.0


_first_state = eqx.filter_jit(
    lambda model: (model[0] if isinstance(model, PerTrial) else model).initial_state()
)


def _has_too_few_values(problem: FitProblem, size: int) -> bool:
    """Whether fewer values have a proper prediction than there are free parameters without a prior."""
    free, _, series = problem
    count = sum(np.sum(~np.asarray(held)) for name, held in free.held.items() if name not in free.priors)
    seen = ~np.isnan(series.y)
    # A diffuse start spends no more values than the root of the size of a Kalman filter's state.
    if seen.sum() >= count + size**0.5:
        return False
    predictions = verbs.filter(free.model, *series[:3], y_variance=series.y_variance).predictions
    return bool((seen & np.asarray(is_proper(predictions, seen.shape))).sum() < count)


def _state_size(model: Model | PerTrial) -> int:
    """How many numbers the model's state holds. It is traced under `jit`, which caches it."""
    return sum(
        leaf.size
        for leaf in jax.tree.leaves(eqx.filter_eval_shape(_first_state, model))
        if hasattr(leaf, "size")
    )


def _fit_by_gradient(
    model: Model | PerTrial,
    t: Data,
    y: Data,
    x: Data,
    y_variance: Data,
    *,
    method: str = "gradient",
    fixed: Fixed = (),
    priors: Priors | None = None,
    loss: Loss | None = None,
    trials: bool = False,
    per_trial: Iterable[str] | str = (),
    batch_size: int | None = None,
    optimizer: Optimizer | None = None,
    key: PRNGKeyArray | None = None,
    max_steps: int = 500,
    tolerance: float | None = None,
) -> FitResult:
    if method not in ("gradient", "em"):
        raise ValueError(
            f'method must be "gradient" or "em", got {method!r}. "simulation" is for a GPStateSpace.'
        )
    for name, value in {
        "loss": loss,
        "per_trial": per_trial,
        "batch_size": batch_size,
        "optimizer": optimizer,
    }.items():
        if method == "em" and value:
            raise ValueError(f'method="em" takes no {name}. Leave one of the two out.')
    problem = FitProblem.of(
        model,
        t,
        y,
        x,
        y_variance,
        fixed=fixed,
        priors=priors,
        loss=loss,
        trials=trials,
        per_trial=per_trial,
        batch_size=batch_size,
    )
    _check_observed(problem.series.y)
    problem = problem.without_aliasing() if loss is None and method != "em" else problem
    free, objective, series = problem
    scale = _loss_scale(series.y, loss is None)
    if method == "em":
        result = expectation_maximization(problem, max_steps, tolerance, scale)
    elif batch_size is not None or is_noisy(model):
        if tolerance is not None:
            raise ValueError("Minibatches and particle models take all of max_steps. Leave tolerance out.")
        result = minimize_noisy(objective, free, (series,), optimizer, max_steps, key, scale[0] > 0)
    else:
        size = _state_size(problem.as_returned(free.model))
        work = series.y.size * size
        result = minimize_free(objective, free, (series,), optimizer, max_steps, tolerance, scale, work)
        is_plain = loss is None and not trials and at_top_level() and result.status != Status.NO_DATA
        if is_plain and result.status != Status.NOT_FINITE_AT_START and _has_too_few_values(problem, size):
            result = replace(result, status=Status.TOO_FEW_VALUES)
    if loss is None and not trials and (method == "em" or free.model.num_regimes):
        result = with_collapse_named(result, series)
    if isinstance(loss, ForecastLoss) and not loss.smooth and not is_concrete(result.model):
        reason = (
            f"{type(loss).__name__} has a kink at its minimum, so the fit has no derivative. Use CRPSLoss."
        )
        result = replace(result, model=not_differentiable(result.model, problem, reason=reason))
    errors_at = StandardErrorsAt(problem) if loss is None and not is_noisy(model) else None
    return replace(result, model=problem.as_returned(result.model), _errors_at=errors_at)


_fit_by_gradient.__qualname__ = "fit"  # which Python names when it refuses an unknown option
