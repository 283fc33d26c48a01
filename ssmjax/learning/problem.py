"""What `fit`, `infer` and `standard_errors` all start from: free parameters, data, and a loss over them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssmjax.core.arguments import Data, check_series, nan_unless_ordered
from ssmjax.core.checks import check_whole
from ssmjax.core.model import Inputs, Model, Times, Values
from ssmjax.core.parameters import in_working_precision, parameters
from ssmjax.learning.patterns import Fixed, Priors, matching
from ssmjax.learning.trials import PerTrial, TrialsLoss, check_trials
from ssmjax.learning.unconstrained import FreeParameters

Loss: TypeAlias = Callable[[Model, Times, Values, Inputs], Float[Array, ""]]


def negative_log_likelihood(model: Model, t: Times, y: Values, x: Inputs) -> Float[Array, ""]:
    return -nan_unless_ordered(model.log_likelihood(t, y, x), t)


class Problem(NamedTuple):
    """`loss(free.model, *series)` is the loss at the start."""

    free: FreeParameters
    loss: Callable[..., Float[Array, ""]]
    series: tuple[Times, Values, Inputs]

    @staticmethod
    def of(
        model: Model | PerTrial,
        t: Data,
        y: Data,
        x: Data,
        *,
        fixed: Fixed = (),
        priors: Priors | None = None,
        loss: Loss | None = None,
        trials: bool = False,
        per_trial: Iterable[str] | str = (),
        batch_size: int | None = None,
    ) -> "Problem":
        if loss is not None and (not callable(loss) or isinstance(loss, type)):
            raise TypeError(
                f"loss must be a function of (model, t, y, x), such as CRPSLoss(horizon=1); got {loss!r}."
            )
        loss = negative_log_likelihood if loss is None else loss
        patterns, model = (
            [per_trial] if isinstance(per_trial, str) else [*per_trial],
            in_working_precision(model),
        )
        if not trials:
            if patterns or batch_size is not None or isinstance(model, PerTrial):
                raise ValueError("per_trial and batch_size are for many series. Pass trials=True with them.")
            series = check_series(model, t, y, x)
            return Problem(FreeParameters.of(model, fixed, priors), loss, series)

        one = model[0] if isinstance(model, PerTrial) else model
        series, axes = check_trials(one, t, y, x)
        count, values = len(series[1]), parameters(one)
        own = {
            name: jnp.broadcast_to(values[name], (count, *values[name].shape))
            for pattern in patterns
            for name in matching(one, pattern)
        }
        if isinstance(model, PerTrial):
            if len(model) != count:
                raise ValueError(f"model has parameters for {len(model)} trials, but y has {count}.")
            own |= {name: parameters(model.model)[name] for name in model.names}
        if batch_size is not None:
            check_whole(batch_size, "batch_size", 1)
            batch_size = min(batch_size, count)
        free = FreeParameters.of(one, fixed, priors).batched(own)
        return Problem(free, TrialsLoss(loss, free.per_trial, axes, batch_size), series)

    def as_returned(self, model: PyTree) -> PyTree:
        return PerTrial(model, self.free.per_trial) if self.free.per_trial else model
