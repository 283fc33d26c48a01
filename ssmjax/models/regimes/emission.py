"""A NumPyro distribution as a module, whose arguments are parameters with NumPyro's own constraints."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro import distributions
from numpyro.distributions import Distribution, constraints


def _is_numpyros(family: type) -> bool:
    return getattr(distributions, family.__name__, None) is family


class Emission(eqx.Module):
    """A distribution, kept as its family and its arguments. It has the distribution's attributes.

    A NumPyro distribution may hold one argument in several forms, which `fit` would let drift apart.
    """

    family: str | type = eqx.field(static=True)
    """The name of one of NumPyro's classes, which can be saved, or a user's class."""
    arguments: dict[str, Any] = eqx.field(
        metadata={"constraints_by_key": lambda own: own.argument_constraints}
    )
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())
    """The arguments that are no arrays."""

    @staticmethod
    def of(distribution: Distribution) -> "Emission":
        family, arguments, settings = type(distribution), {}, []
        for name, argument in list(inspect.signature(family.__init__).parameters.items())[1:]:
            # The three forms of a covariance say the same.
            if name == "validate_args" or ("covariance_matrix" in arguments and argument.default is None):
                continue
            if not hasattr(distribution, name):
                raise ValueError(
                    f"A {family.__name__} does not keep its argument {name}, so it cannot be learned. "
                    "Give an equinox module that returns the distribution when it is called with x."
                )
            with jax.ensure_compile_time_eval():
                value = getattr(distribution, name)
                if isinstance(value, Distribution):
                    arguments[name] = Emission.of(value)
                elif (constraint := family.arg_constraints.get(name)) is not None:
                    counts = not constraints.is_dependent(constraint) and constraint.is_discrete
                    arguments[name] = jnp.asarray(value, int if counts else float)  # type: ignore[assignment]
                else:
                    settings.append((name, value))
        return Emission(family.__name__ if _is_numpyros(family) else family, arguments, tuple(settings))

    @property
    def _class(self) -> Any:
        family = getattr(distributions, self.family, None) if isinstance(self.family, str) else self.family
        if not (isinstance(family, type) and issubclass(family, Distribution)):
            raise ValueError(f"This version of NumPyro has no distribution named {self.family}.")
        return family

    @property
    def argument_constraints(self) -> dict[str, constraints.Constraint]:
        """The constraint of each argument that is learned. The ends of the support are not."""
        given = self._class.arg_constraints.items()
        return {
            name: each
            for name, each in given
            if not (constraints.is_dependent(each) or name in ("low", "high"))
        }

    def __call__(self, x: Array | None = None) -> Distribution:
        arguments = {
            name: each() if isinstance(each, Emission) else each for name, each in self.arguments.items()
        }
        return self._class(**arguments, **dict(self.settings))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("family", "arguments", "settings"):
            raise AttributeError(name)
        return self.arguments[name] if name in self.arguments else getattr(self(), name)
