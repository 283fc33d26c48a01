"""pandas arguments are matched by their labels, as pandas would, or refused."""

import sys
from typing import Any


def _is(value: Any, *kinds: str) -> bool:
    # Whoever holds a pandas object has imported pandas, and nobody else should have to.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def _is_reordering(labels: Any, wanted: Any) -> bool:
    unique = labels.is_unique and wanted.is_unique
    return bool(unique and len(labels) == len(wanted) and labels.isin(wanted).all())


def align_rows(**arguments: Any) -> list[Any]:
    """The arguments, with every Series and DataFrame in the row order of the first.

    An Index that holds their labels, as `t=frame.index` does, counts as the first.
    """
    labelled = {name: value for name, value in arguments.items() if _is(value, "Series", "DataFrame")}
    if not labelled:
        return list(arguments.values())
    first = next(iter(labelled))
    index, (leader, leading) = labelled[first].index, next(iter(arguments.items()))
    if _is(leading, "Index") and _is_reordering(leading, index):
        first, index = leader, leading
    for name, value in labelled.items():
        # A wrong length has its own message.
        if value.index.equals(index) or len(value) != len(index):
            continue
        if not _is_reordering(value.index, index):
            raise ValueError(
                f"{name} and {first} have different pandas indexes, so their rows cannot be matched. "
                f"Give them one index, or pass {name}.to_numpy() to match them by position."
            )
        arguments[name] = value.reindex(index)
    return list(arguments.values())


def align_columns(x_new: Any, x: Any) -> Any:
    """`x_new` with its columns in the order of `x`'s, if both are DataFrames."""
    if not (_is(x, "DataFrame") and _is(x_new, "DataFrame")) or x_new.columns.equals(x.columns):
        return x_new
    if not _is_reordering(x_new.columns, x.columns):
        raise ValueError(
            f"x_new has the columns {list(x_new.columns)}, but x has {list(x.columns)}. "
            "Give them the same names, or pass x_new.to_numpy() to match them by position."
        )
    return x_new[x.columns]
