"""What `fit`, `infer` and `standard_errors` all start from: free parameters, data, and a loss over them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.core.alignment import align_rows
from ssmjax.core.arguments import Data, check_observations, nan_unless_ordered
from ssmjax.core.checks import check_whole, is_concrete
from ssmjax.core.compiling import Runs, bind
from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.padding import padded
from ssmjax.core.parameters import in_working_precision, parameters
from ssmjax.core.solving import solver_for, with_solver
from ssmjax.learning.free.patterns import Fixed, Priors, matching
from ssmjax.learning.free.unconstrained import FreeParameters
from ssmjax.learning.objectives.aliasing import AliasingPenalty, is_aliased, periods_in
from ssmjax.learning.objectives.trials import PerTrial, TrialsLoss, check_trials

Loss: TypeAlias = Callable[..., Float[Array, ""]]
"""`loss(model, t, y, x)`, which is also given `y_variance=` if there are error bars."""


class SeriesLoss(eqx.Module):
    """A user's loss on one series, or with None the negative log likelihood, under a chosen solver."""

    loss: Loss | None
    solver: Any

    def __call__(self, model: Model, data: Observations) -> Float[Array, ""]:
        model = with_solver(model, self.solver)
        if self.loss is None:
            return -nan_unless_ordered(data.passed_to(model.log_likelihood), data.t)
        return self.loss(
            model, *data[:3], **({} if data.y_variance is None else {"y_variance": data.y_variance})
        )


def _is_positive(function: Loss, *arguments: Any) -> Bool[Array, ""]:
    return function(*arguments) > 0


class FitProblem(NamedTuple):
    """`loss(free.model, series)` is the loss at the start."""

    free: FreeParameters
    loss: Callable[..., Float[Array, ""]]
    series: Observations

    @staticmethod
    def of(
        model: Model | PerTrial,
        t: Data,
        y: Data,
        x: Data,
        y_variance: Data,
        *,
        fixed: Fixed = (),
        priors: Priors | None = None,
        loss: Loss | None = None,
        trials: bool = False,
        per_trial: Iterable[str] | str = (),
        batch_size: int | None = None,
        pad: bool = True,
    ) -> "FitProblem":
        if loss is not None and (not callable(loss) or isinstance(loss, type)):
            raise TypeError(
                f"loss must be a function of (model, t, y, x), such as CRPSLoss(horizon=1); got {loss!r}."
            )
        patterns = [per_trial] if isinstance(per_trial, str) else [*per_trial]
        if isinstance(model, Model) and model.takes_shape_from_data and not trials:
            model = model.started(*align_rows(t=t, y=y, x=x))
        model = in_working_precision(model)
        if not trials:
            if patterns or batch_size is not None or isinstance(model, PerTrial):
                raise ValueError("per_trial and batch_size are for many series. Pass trials=True with them.")
            series = check_observations(model, t, y, x, y_variance)
            of_series = SeriesLoss(loss, solver_for(model, series))
            series = padded(model, series) if pad and loss is None else series
            return FitProblem(FreeParameters.of(model, fixed, priors), of_series, series)

        one = model[0] if isinstance(model, PerTrial) else model
        series, axes = check_trials(one, t, y, x, y_variance)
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
        shared = series if axes.t is None else series._replace(t=series.t[0])
        of_series = SeriesLoss(loss, solver_for(one, shared._replace(y=series.y[0])))
        return FitProblem(free, TrialsLoss(of_series, free.per_trial, axes, batch_size), series)

    def _on_each_series(self, change: Callable[[Loss], Loss]) -> Loss:
        if isinstance(self.loss, TrialsLoss):
            return dataclasses.replace(self.loss, loss=change(self.loss.loss))
        return change(self.loss)

    def without_aliasing(self) -> "FitProblem":
        """For a likelihood: periods whose waves start out collinear are held, and others kept from that."""
        held: dict[str, Any] = {}
        for name in self.free.held.keys() & periods_in(self.free.model):
            count = self._on_each_series(lambda _, name=name: is_aliased(name))  # type: ignore[misc]
            aliased = bind(_is_positive, count, self.free.model, self.series, runs=Runs.ONCE)()
            held[name] = np.asarray(aliased) if is_concrete(aliased) else aliased
        if not held:
            return self
        loss = self._on_each_series(lambda loss: AliasingPenalty(loss, held))
        return FitProblem(self.free.holding(held), loss, self.series)

    def as_returned(self, model: PyTree) -> PyTree:
        return PerTrial(model, self.free.per_trial) if self.free.per_trial else model
