"""Inputs that take values which their models have not learned from."""

from collections.abc import Iterable

import numpy as np

from ssmjax.tables.layout import Layout
from ssmjax.tables.series import Names, Series, observed
from ssmjax.tables.wording import listing, warn

_REACH = 2
"""How many times its range an input may go beyond that range without a warning."""


def input_range(series: Series, before: np.ndarray | None = None) -> np.ndarray | None:
    """Each input's least and greatest value on the observed rows, or in the range from `before`.

    An input that did not vary in fitting is not learned later, so its range stays as it was.
    """
    if series.x is None:
        return None
    x = series.x[observed(series.y)]
    if before is not None and not len(x):
        return before
    x = x if before is None else np.vstack([before, x])
    bounds = np.array([np.fmin.reduce(x), np.fmax.reduce(x)]) if len(x) else None
    return bounds if before is None else np.where(before[0] < before[1], bounds, before)  # type: ignore[arg-type]


def warn_of_unseen_inputs(
    series: Iterable[tuple[Names, np.ndarray | None, np.ndarray | None]], layout: Layout
) -> None:
    """Each of `series` is its names, its inputs' range in training, and their new values."""
    found: dict[int, list] = {}
    for names, bounds, x in series:
        if bounds is not None and x is not None:
            slack = _REACH * (bounds[1] - bounds[0]) + 1e-9 * np.abs(bounds).max(0)
            beyond = (x < bounds[0] - slack) | (x > bounds[1] + slack)
            for i in np.flatnonzero(beyond.any(0)).tolist():
                found.setdefault(i, []).append((names[0], x[np.argmax(beyond[:, i]), i], *bounds[:, i]))
    for i, cases in found.items():
        (name, value, low, high), column = cases[0], layout.input_names[i]
        was = f"it was always {low:g}" if low == high else f"it lay between {low:g} and {high:g}"
        others = f" So it is for {listing([case[0] for case in cases[1:]])}." if len(cases) > 1 else ""
        warn(
            f"Input {column!r} is {value:g} for series {name!r}, a value never seen in training, where {was}."
            f"{others} Its effect there is {'not learned' if low == high else 'extrapolated'}. "
            "Check the value, or fit on rows that have such values."
        )
