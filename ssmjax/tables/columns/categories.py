"""Inputs as numbers. A category or text becomes a column of 0 and 1 for each level but its commonest."""

import numpy as np
import pandas as pd

from ssmjax.tables.cells.names import key, read_labels
from ssmjax.tables.cells.numbers import is_missing, is_number, read_numbers
from ssmjax.tables.cells.text import Notation
from ssmjax.tables.layout import Layout
from ssmjax.tables.limits import MOST_LEVELS
from ssmjax.tables.wording import listing, note, warn

_BLANKS_THAT_MAKE_A_LEVEL = 0.2
"""A column that names events is mostly blank. In one with only a few blanks, they are missing values."""


def _levels(column: pd.Series, notation: Notation) -> tuple[str, ...]:
    """The column's levels from the commonest down, or none if it holds numbers."""
    declared = isinstance(column.dtype, pd.CategoricalDtype) and not notation.from_file
    if column.dtype.kind in "biuf" and not declared:
        return ()
    codes, found = read_labels(column)
    labels = list(map(str, found))
    words = [label for label in labels[:1000] if not is_missing(label)]
    numeric = 2 * sum(map(is_number, words)) >= len(words) if words else "none" not in labels
    if numeric and len(labels) <= MOST_LEVELS:
        # A word that comes again and again, such as "3+" beside 1 and 2, is no typing error.
        counts = np.bincount(codes)[[labels.index(word) for word in words if not is_number(word)]]
        numeric = not (counts >= max(2, 0.02 * len(codes))).any()
    if numeric and not declared:
        return ()
    if "" in labels and np.mean(codes == labels.index("")) < _BLANKS_THAT_MAKE_A_LEVEL:
        labels.remove("")
    if len(labels) > MOST_LEVELS:
        raise ValueError(
            f"The input {column.name!r} is a category with {len(labels):,} levels, such as {labels[0]!r}; "
            f"the limit is {MOST_LEVELS}. Merge the rare ones, or convert the column to numbers."
        )
    note(
        f"The input {column.name!r} is a category: {listing(labels[1:]) or 'nothing'} against {labels[0]!r}."
    )
    return tuple(labels)


def find_levels(frame: pd.DataFrame, inputs: tuple[str, ...], notation: Notation) -> tuple:
    """Each input that is a category with its levels, as `Layout.levels` holds them."""
    return tuple((name, levels) for name in inputs if (levels := _levels(frame[name], notation)))


def _value_of(label: str) -> str:
    """The label in a form that is the same in any type: 0, 0.0 and False are one level."""
    label = {"true": "1", "false": "0"}.get(label.lower(), label.removesuffix(" 00:00:00"))
    try:
        number = float(label.replace(",", "."))
    except ValueError:
        return label
    return f"{number:.0f}" if number.is_integer() else f"{number:.6g}"


def _indicators(column: pd.Series, levels: tuple[str, ...]) -> np.ndarray:
    """A column of 0 and 1 for each level but the first, with NaN where the category is missing."""
    codes, labels = read_labels(column)
    known = [key(level) for level in levels]
    by_value = {_value_of(level): level for level in known}
    labels = [
        label if key(label) in known else by_value.get(_value_of(key(label)), label) for label in labels
    ]
    if unseen := [label for label in labels if label != "" and key(label) not in known]:
        warn(
            f"The input {column.name!r} has {listing(unseen)}, which it never had in training. "
            f"That is taken as its commonest level, {levels[0]!r}. Check the spelling, or fit again with it."
        )
    rows = (np.array(list(map(key, labels)))[:, None] == np.array(known)).astype(float)
    rows = rows[:, 1:] if len(levels) > 1 else 0 * rows
    if "" in labels and "" not in levels:
        rows[labels.index("")] = np.nan
    return rows[codes]


def read_inputs(frame: pd.DataFrame, layout: Layout, notation: Notation) -> np.ndarray | None:
    """The inputs as a matrix with the columns of `layout.input_names`, or None if there are none."""
    levels = dict(layout.levels)
    columns = [
        _indicators(frame[name], levels[name]) if name in levels else read_numbers(frame[name], notation)
        for name in layout.inputs
    ]
    return np.column_stack(columns) if columns else None
