"""The bounds that the user says the values keep to."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ssmjax.recipes.base import Bounds
from ssmjax.tables.series import Track, describe
from ssmjax.tables.wording import option


def as_bounds(given: Any) -> Bounds | None:
    if given is None:
        return None
    pair = tuple(given) if isinstance(given, tuple | list | np.ndarray) else ()
    if len(pair) != 2 or not all(each is None or isinstance(each, numbers.Real) for each in pair):
        raise ValueError(
            f"{option('bounds')} must be a lower and an upper bound, each a number or None; got {given!r}."
        )
    lower, upper = (None if each is None else float(each) for each in pair)
    if not (-np.inf if lower is None else lower) < (np.inf if upper is None else upper):
        raise ValueError(
            f"In {option('bounds')}, the lower bound must be below the upper one; got {given!r}."
        )
    return lower, upper


def check_bounds(tracks: Iterable[Track], bounds: Bounds | None) -> None:
    if bounds is None:
        return
    lower, upper = -np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]
    for track in tracks:
        if (outside := (track.series.y < lower) | (track.series.y > upper)).any():
            row = np.argmax(outside)
            raise ValueError(
                f"The value of {describe(track.names)} at {track.end.calendar.label(track.times[row])} is "
                f"{track.series.y[row]:g}, outside the bounds {lower:g} to {upper:g}. "
                f"Correct it, or widen {option('bounds')}."
            )
