"""Per-series arrays as one long table."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.series import Name, Names

Block = tuple[Names, dict[str, np.ndarray], np.ndarray]
"""Names, their time columns, and their values as rows by names (if there are several) by value columns."""


def long_table(blocks: Iterable[Block], columns: Sequence[str], calendar: Calendar) -> pd.DataFrame:
    """A table of `unique_id`, the time columns and the value `columns`, with one series after another."""
    names: list[Name] = []
    times, values = [], []
    for block_names, block_times, block in blocks:
        names += block_names
        times += [block_times] * len(block_names)
        values += list(block.reshape(len(block), len(block_names), len(columns)).swapaxes(0, 1))
    return pd.DataFrame(
        {
            "unique_id": pd.Index(names).repeat([len(each) for each in values]),
            **{name: calendar.index(np.concatenate([each[name] for each in times])) for name in times[0]},
            **dict(zip(columns, np.concatenate(values).T, strict=True)),
        }
    )
