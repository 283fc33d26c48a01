"""What a fit returns, and how it prints."""

import enum
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.core.checks import is_concrete
from ssmjax.core.parameters import parameters
from ssmjax.learning.free.patterns import entry_name
from ssmjax.learning.objectives.trials import PerTrial

_MOST_PRINTED = 16
# Printing a larger model leaves out its errors, which cost a gradient for each entry.
_MOST_FOR_ERRORS = 256


class Status(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    """The gradient is small, and no rescaling of one parameter, or of all variances, lowers the loss."""
    MAX_STEPS = 1
    """The loss was still falling. Raise `max_steps`."""
    DIVERGED = 2
    """The loss or its gradient stopped being finite. Take smaller steps."""
    NOT_FINITE_AT_START = 3
    """The first loss or its gradient was not finite. Start nearer the data's scale."""
    STALLED = 4
    """The loss stopped falling on a slope, as when it has no minimum. Fix a parameter, or give it a prior."""
    NO_DATA = 5
    """The data says nothing about the parameters: all of it is missing, or spent on a diffuse start."""


class _Fields(NamedTuple):
    model: Any
    losses: Float[Array, " step"]
    status: Status | Int[Array, ""]


class FitResult(_Fields):
    """The outcome of `fit`. It is a named tuple of three, `model, losses, status`, and prints as a table.

    Attributes:
        model: The best model that the fit met.
        losses: The loss at the start and after each step, less the log prior. Under `jit` or `vmap` it is
            filled to `max_steps` with its last value.
        status: Why the fit stopped. Under `jit` or `vmap` it is the `Status` as a number.
    """

    # Outside the tuple, so that unpacking and JAX see three entries. It does not pass through jit or vmap.
    _find_errors: Callable[[], dict[str, Array]] | None = None
    _noisy = False

    def with_errors(self, find_errors: Callable[[], dict[str, Array]]) -> "FitResult":
        result = FitResult(*self)
        result._find_errors = find_errors
        return result

    def with_noisy_losses(self) -> "FitResult":
        result = FitResult(*self)
        result._noisy = True
        return result

    def __getstate__(self) -> None:
        return None

    @property
    def converged(self) -> bool | Bool[Array, ""]:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def standard_errors(self) -> dict[str, Array]:
        """`ssmjax.standard_errors` for the fit's own data, `fixed` and priors, computed when asked for."""
        if self._find_errors is None:
            raise ValueError(
                "This result has no standard errors: they need a fit by an exact likelihood, and do not pass "
                "through jit, vmap or pickle. Call ssmjax.standard_errors(model, t, y)."
            )
        return self._find_errors()

    def __str__(self) -> str:
        if not isinstance(self.status, Status) or not is_concrete(tuple(self)):
            return repr(self)
        model = self.model.model if isinstance(self.model, PerTrial) else self.model
        estimates = parameters(model)
        wanted = self.converged and sum(map(np.size, estimates.values())) <= _MOST_FOR_ERRORS
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            errors = self._find_errors() if self._find_errors and wanted else None
        heading = f"{type(model).__name__}: {self.status.name}"
        if self._noisy:
            late = np.asarray(self.losses)[3 * len(self.losses) // 4 :]
            heading += f" after {len(self.losses)} steps, loss about {np.median(late):.5g}"
        elif len(self.losses):
            heading += f" after {len(self.losses) - 1} steps, loss {np.nanmin([*self.losses, np.inf]):.7g}"
        notes = [str(each.message) for each in doubts if each.category is UserWarning]
        return "\n".join([heading, *_table(estimates, errors), *notes])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _table(estimates: dict[str, Array], errors: dict[str, Array] | None) -> list[str]:
    rows = [("parameter", "estimate", "" if errors is None else "std. error")]
    for name, estimate in estimates.items():
        values = np.asarray(estimate)
        if values.size > _MOST_PRINTED:
            rows.append((f"{name} {values.shape}", f"{values.min():.4g} to {values.max():.4g}", ""))
            continue
        own = np.asarray((errors or {}).get(name, np.zeros_like(values)))
        for index in np.ndindex(values.shape):
            error = "" if errors is None else "fixed" if own[index] == 0 else f"{own[index]:.4g}"
            rows.append((entry_name(name, index), f"{values[index]:.6g}", error))
    first, second, third = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [f"{name:<{first}}  {value:>{second}}  {error:>{third}}".rstrip() for name, value, error in rows]
