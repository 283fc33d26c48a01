"""What a fit returns, and how it prints."""

import enum
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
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
    TOO_FEW_VALUES = 6
    """The diffuse start leaves fewer values than there are free parameters. Fix some, or give them priors."""
    COLLAPSED = 7
    """A variance has shrunk onto one value, where the likelihood has no maximum. Fix it, or give it a
    prior."""


class FitResult(eqx.Module, Sequence):
    """The outcome of `fit`. It unpacks as `model, losses, status`, and prints as a table.

    It is a pytree that also holds the fit's data, so it keeps its standard errors through `jit`, `vmap` and
    pickle.

    Attributes:
        model: The best model that the fit met.
        losses: The loss at the start and after each step, less the log prior. Under `jit` or `vmap` it is
            filled to `max_steps` with its last value.
        status: Why the fit stopped. Under `jit` or `vmap` it is the `Status` as a number.
    """

    model: Any
    losses: Float[Array, " step"]
    status: Status | Int[Array, ""]
    _: KW_ONLY
    _steps: Int[Array, ""] | None = eqx.field(default=None, repr=False)
    """How many of the losses come before the filling, if there is any."""
    _errors_at: Callable[[Any], dict[str, Array]] | None = eqx.field(default=None, repr=False)
    _noisy: bool = eqx.field(default=False, static=True, repr=False)

    # What a named tuple of three offers.
    _fields: ClassVar[tuple[str, ...]] = ("model", "losses", "status")

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return (self.model, self.losses, self.status)[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple | FitResult) and self[:] == other[:]

    def __hash__(self) -> int:
        return hash(self[:])

    def __add__(self, other: tuple) -> tuple:
        return self[:] + other

    def __radd__(self, other: tuple) -> tuple:
        return other + self[:]

    @classmethod
    def _make(cls, fields: Iterable) -> "FitResult":
        return cls(*fields)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> "FitResult":
        """A result with these fields changed. It is no longer the fit's, so it has no standard errors."""
        return FitResult(**self._asdict() | changes)

    def with_errors(self, find_errors: Callable[[], dict[str, Array]]) -> "FitResult":
        return replace(self, _errors_at=lambda _: find_errors())

    def with_noisy_losses(self) -> "FitResult":
        return replace(self, _noisy=True)

    @property
    def converged(self) -> bool | Bool[Array, ""]:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def standard_errors(self) -> dict[str, Array]:
        """`ssmjax.standard_errors` for the fit's own data, `fixed` and priors, computed when asked for."""
        if self._errors_at is None:
            raise ValueError(
                "This result has no standard errors: they need a fit by an exact likelihood. "
                "Call ssmjax.standard_errors(model, t, y)."
            )
        if np.ndim(self.status):
            return jax.vmap(lambda one: one.standard_errors)(self)
        return self._errors_at(self.model)

    def __str__(self) -> str:
        if np.ndim(self.status) or not is_concrete(self):
            return repr(self)
        losses = np.asarray(self.losses)[: self._steps]
        model = self.model.model if isinstance(self.model, PerTrial) else self.model
        estimates = parameters(model)
        wanted = self.converged and sum(map(np.size, estimates.values())) <= _MOST_FOR_ERRORS
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            errors = self.standard_errors if self._errors_at and wanted else None
        heading = f"{type(model).__name__}: {Status(int(self.status)).name}"
        if self._noisy:
            late = losses[3 * len(losses) // 4 :]
            heading += f" after {len(losses)} steps, loss about {np.median(late):.5g}"
        elif len(losses):
            heading += f" after {len(losses) - 1} steps, loss {np.nanmin([*losses, np.inf]):.7g}"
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
