"""Reading and checking the hyperparameters that a user may fix, for all columns or for each."""

from typing import Any

import numpy as np

from ssmjax.core.checks import as_floats, check_whole
from ssmjax.models.seasonal.baseline import Terms


def frozen(value: Any) -> Any:
    """Nested sequences as nested tuples of Python scalars, which can be hashed and saved."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(frozen, value)) if isinstance(value, list | tuple | range) else value


def as_periods(value: Any) -> tuple[float, ...]:
    periods = np.atleast_1d(as_floats(value, "periods"))
    if (
        periods.ndim > 1
        or not (np.isfinite(periods) & (periods >= 2)).all()
        or len(set(periods)) < len(periods)
    ):
        raise ValueError(
            f"periods must be different numbers of at least 2 steps, as in (24, 168); got {value}."
        )
    return tuple(periods.tolist())


def _one_per_column(harmonics: Any) -> bool:
    return isinstance(harmonics, tuple) and any(isinstance(each, tuple) for each in harmonics)


def _counts(harmonics: Any, periods: int) -> tuple[int | None, ...]:
    counts = harmonics if isinstance(harmonics, tuple) else (harmonics,) * periods
    if len(counts) != periods or (harmonics and not periods):
        raise ValueError(
            f"harmonics needs one count for each of the {periods} periods, got {harmonics}. "
            "Give `periods`, and None for each count that should be searched."
        )
    for count in counts:
        if count is not None:
            check_whole(count, "Each count in harmonics", 0)
    return counts


def check_terms(trend: Any, harmonics: Any, periods: int) -> None:
    for each in trend if isinstance(trend, tuple) else (trend,):
        if each not in (None, False, True):
            raise ValueError(f"trend must be True, False or None, or one of those per column; got {trend!r}.")
    for each in harmonics if _one_per_column(harmonics) else (harmonics,):
        _counts(each, periods)


def terms_per_column(trend: Any, harmonics: Any, periods: int, columns: int) -> list[Terms]:
    trends = trend if isinstance(trend, tuple) else (trend,) * columns
    counts = harmonics if _one_per_column(harmonics) else (harmonics,) * columns
    for name, each in (("trend", trends), ("harmonics", counts)):
        if len(each) != columns:
            raise ValueError(f"{name} is given for {len(each)} columns, but y has {columns}.")
    return [Terms(each, _counts(count, periods)) for each, count in zip(trends, counts, strict=True)]
