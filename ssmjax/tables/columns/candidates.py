"""What the searches for the time, the ids and the targets share: counting distinct rows, and choosing."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssmjax.tables.cells.names import joint_codes
from ssmjax.tables.cells.text import factorize
from ssmjax.tables.wording import listing, option


def only_one(names: Sequence[str], role: str, keyword: str) -> str:
    """The one name in `names`. Several are refused, with the option that chooses among them."""
    if len(names) > 1:
        several = ", or several that make it up" * (keyword == "time")
        raise ValueError(
            f"Any of {listing(names)} could be the {role}. Choose one with {option(keyword)}{several}."
        )
    return names[0]


def row_codes(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """An integer code for each row, equal for rows that agree in these columns."""
    return joint_codes(factorize(frame[name])[0] for name in names)


def count_codes(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def has_at_most(column: pd.Series, count: int) -> bool:
    """Whether the column has at most `count` distinct cells.

    The first rows are tried first, since they usually decide.
    """
    return all(len(factorize(part)[1]) <= count for part in (column.iloc[: 3 * count + 1000], column))


def varies(column: pd.Series) -> bool:
    return not has_at_most(column, 1)
