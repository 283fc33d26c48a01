"""Limits on sizes, so that a typing error is refused at once instead of filling the memory."""

import numbers

from ssmjax.tables.wording import option

MOST_STEPS_AHEAD = 100_000
MOST_ROWS = 50_000_000
MOST_GAP_ROWS = 1_000_000
"""Rows that gaps may add to a table, unless it has over a tenth as many rows of its own."""
MOST_LEVELS = 50
MOST_FILE_BYTES = 2**31


def check_horizon(horizon: int) -> None:
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Integral) or horizon < 1:
        raise ValueError(f"{option('horizon')} must be a whole number of at least 1, got {horizon!r}.")
    if horizon > MOST_STEPS_AHEAD:
        raise ValueError(f"A horizon of {horizon:,} is beyond the limit of {MOST_STEPS_AHEAD:,} steps.")


def check_rows(rows: int, what: str) -> None:
    if rows > MOST_ROWS:
        raise ValueError(
            f"{what} would have {rows:,} rows, beyond the limit of {MOST_ROWS:,}. Work on a part at a time."
        )
