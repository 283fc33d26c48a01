"""Reading and checking the options of a fit, and the hyperparameters that a user may fix."""

from typing import Any, NamedTuple

import numpy as np

from ssmjax.core.checks import as_floats, check_whole, is_concrete
from ssmjax.models.seasonal.baseline import BaselineTerms


class SeasonalSettings(NamedTuple):
    """The arguments of `SeasonalAutoregression`. None is yet to be chosen."""

    past: int
    future: int
    periods: tuple[float, ...]
    harmonics: Any
    trend: Any
    rank: int | str | None
    regularization: Any
    estimator: str


class Options(NamedTuple):
    train_fraction: float = 2 / 3
    stretches: int = 3
    width: int = 1
    baseline_width: int = 2
    known_ahead: tuple[int, ...] = ()
    refine: bool = True
    progress: bool = False


def read_options(given: dict[str, Any], columns: int) -> Options:
    if unknown := [name for name in given if name not in Options._fields]:
        raise ValueError(
            f"SeasonalAutoregression is fitted by search, and takes no {unknown[0]}. Its options are "
            f"{', '.join(Options._fields)}. To fix a hyperparameter, give it to the constructor."
        )
    options = Options(**given)
    check_whole(options.stretches, "stretches", 1)
    check_whole(options.width, "width", 1)
    check_whole(options.baseline_width, "baseline_width", 1)
    if not 0 < options.train_fraction < 1:
        raise ValueError(f"train_fraction must lie between 0 and 1, got {options.train_fraction}.")
    known = tuple(np.atleast_1d(options.known_ahead).tolist())
    if any(type(each) is not int for each in known) or not set(known) < set(range(columns)):
        raise ValueError(
            f"known_ahead must list some, but not all, of the columns 0 to {columns - 1}; got {known}."
        )
    return options._replace(known_ahead=known)


def check_steps(t: Any, y: Any) -> None:
    """Refuse times that are not whole, and values in two rows of one time."""
    if not is_concrete(t):
        return
    times = np.asarray(t)
    if (fractional := times != np.round(times)).any():
        raise ValueError(
            f"t must count whole steps, but holds {times[fractional][0]:.10g}. "
            "Divide the times by their spacing, or use GaussianProcess for irregular times."
        )
    if y is not None and is_concrete(y):
        repeated = (np.diff(times) == 0) & ~np.isnan(np.asarray(y)).reshape(len(t), -1).all(1)[1:]
        if repeated.any():
            raise ValueError(f"t holds {times[1:][repeated][0]:.10g} twice. Merge those rows into one.")


def frozen(value: Any) -> Any:
    """The value with its sequences as tuples of Python scalars, which can be hashed and saved."""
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


def terms_per_column(trend: Any, harmonics: Any, periods: int, columns: int) -> list[BaselineTerms]:
    trends = trend if isinstance(trend, tuple) else (trend,) * columns
    counts = harmonics if _one_per_column(harmonics) else (harmonics,) * columns
    for name, each in (("trend", trends), ("harmonics", counts)):
        if len(each) != columns:
            raise ValueError(f"{name} is given for {len(each)} columns, but y has {columns}.")
    return [BaselineTerms(each, _counts(count, periods)) for each, count in zip(trends, counts, strict=True)]
