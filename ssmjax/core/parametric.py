"""A model that is written as a function from its parameters to another model."""

import abc
from typing import Any

import equinox as eqx

from ssmjax.core.model import Model
from ssmjax.core.observations import Observations
from ssmjax.core.solving import HasSolver, solver_for, with_solver
from ssmjax.core.wrapper import Wrapper


class ParametricModel(Wrapper, HasSolver):
    """A model in parameters of your own. Declare them as fields and write `build`, and every verb works.

    `fit` and `infer` learn the fields, within their constraints, and nothing else. The keyword `solver` goes
    to the model that is built, if that has none.

    Example:
        ```python
        class NoisyAutoregression(sj.ParametricModel):
            slope: jax.Array = sj.parameter(constraints.interval(-1, 1))
            variances: jax.Array = sj.parameter(constraints.positive)

            def build(self):
                process, noise = self.variances
                return sj.LinearGaussian([[self.slope]], [[process]], [1.0], noise, stationary=True)


        fitted = sj.fit(NoisyAutoregression(0.5, [1.0, 1.0]), t, y)
        ```
    """

    solver: Any = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def build(self) -> Model:
        """The model at these parameters. They may be traced, so write it with `jax.numpy`."""

    @property
    def model(self) -> Model:  # type: ignore[override]
        built = self.build()
        if not isinstance(built, Model):
            raise TypeError(
                f"{type(self).__name__}.build must return a model, such as a LinearGaussian or a "
                f"GaussianProcess; got {type(built).__name__}."
            )
        return with_solver(built, self.solver)

    def choose_solver(self, t: Any, y: Any = None, x: Any = None, *, y_variance: Any = None) -> Any:
        return self.solver or solver_for(self.model, Observations(t, y, x, y_variance))
