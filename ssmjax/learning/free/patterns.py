"""Finding the parameters, and the entries of parameters, that `fixed` and `priors` name."""

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import PyTree
from numpyro.distributions import Distribution

from ssmjax.core.parameters import parameters

Priors: TypeAlias = Mapping[str, Distribution]
Fixed: TypeAlias = Iterable[str] | str | Mapping[str, Any]

# A bracket after a dot is a class of characters, as in `terms.[01]`.
_INDEXED = re.compile(r"(.*[^.])\[([-\d\s,:]+)\]")


def matching(model: PyTree, pattern: str) -> list[str]:
    """The parameters that a pattern names: a dotted path, any run of its parts, or one with `*` in it."""
    names = list(parameters(model))
    found = [name for name in names if fnmatchcase(f".{name}.", f"*.{pattern}.*")]
    if not found:
        raise ValueError(f"No parameter is named {pattern!r}. This model has: {', '.join(names)}.")
    return found


def _parse_index(text: str) -> tuple[int | slice, ...]:
    return tuple(
        slice(*(int(end) if end.strip() else None for end in part.split(":"))) if ":" in part else int(part)
        for part in text.split(",")
    )


def fixed_entries(model: PyTree, fixed: Fixed) -> dict[str, np.ndarray]:
    """For each parameter, a mask that is True at the entries that `fixed` names."""
    masks = {name: np.zeros(np.shape(value), bool) for name, value in parameters(model).items()}
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
    for pattern, mask in fixed.items():
        if np.asarray(mask).dtype != bool:
            raise ValueError(
                f"fixed[{pattern!r}] must be a mask of True and False, got {mask!r}. "
                "The value to hold goes in the model."
            )
        indexed = _INDEXED.fullmatch(pattern)
        for name in matching(model, indexed[1] if indexed else pattern):
            try:
                masks[name][_parse_index(indexed[2]) if indexed else ...] |= np.asarray(mask)
            except (IndexError, TypeError, ValueError) as error:
                raise ValueError(
                    f"fixed names entries that {name} lacks: its shape is {masks[name].shape}, "
                    f"and {pattern!r} does not fit it ({error})."
                ) from error
    return masks


def as_patterns(model: PyTree, fixed: Fixed) -> tuple[str, ...]:
    """`fixed` as text alone, which can be hashed and saved."""
    if not isinstance(fixed, Mapping):
        return (fixed,) if isinstance(fixed, str) else tuple(fixed)
    masks = fixed_entries(model, fixed).items()
    return tuple(entry_name(name, index) for name, mask in masks for index in np.argwhere(mask))


def entry_name(name: str, index: Iterable[int]) -> str:
    """One entry of a parameter, as `fixed` takes it."""
    numbers = [int(i) for i in index]
    return f"{name}{numbers}" if numbers else name


def priors_by_name(model: PyTree, priors: Priors | None) -> dict[str, Distribution]:
    """Each prior under the name of each parameter that it matches, expanded to that parameter's shape."""
    values, named = parameters(model), {}
    for pattern, prior in (priors or {}).items():
        if not isinstance(prior, Distribution):
            raise TypeError(f"The prior for {pattern!r} must be a NumPyro distribution, got {prior!r}.")
        for name in matching(model, pattern):
            shape = np.shape(values[name])
            named[name] = prior.expand(shape[: len(shape) - prior.event_dim])
    return named
