"""The names of series, from one column or several."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ssmjax.tables.cells.text import Notation, factorize, locate
from ssmjax.tables.series import Name
from ssmjax.tables.wording import listing, warn

_INVISIBLE = dict.fromkeys([0x00AD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_PUNCTUATION = re.compile(r"(?!^-\d|(?<=\d)[^\w\s]\d)[\W_]")


def key(name: object) -> str:
    """The name in a normal form, which is equal for spellings that differ only in Unicode form."""
    text = str(name)
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_INVISIBLE)).strip()


def loose_key(name: object) -> str:
    """The name without case or punctuation, to find near matches. A number keeps its sign and its point."""
    return _PUNCTUATION.sub("", key(name).casefold())


def joint_codes(columns: Iterable[np.ndarray]) -> np.ndarray:
    """One code for each combination of the columns' codes, in their order."""
    joint, *others = columns
    for codes in others:
        joint = joint.astype(np.int64) * (int(codes.max()) + 1) + codes
        if joint.max() > 4 * len(joint):
            joint = pd.factorize(joint, sort=True)[0]
        else:  # Few enough to look up, which is quicker than hashing.
            present = np.zeros(joint.max() + 1, dtype=bool)
            present[joint] = True
            joint = joint if present.all() else (np.cumsum(present, dtype=np.int32) - 1)[joint]
    return joint


def read_labels(column: pd.Series) -> tuple[np.ndarray, list[Name]]:
    """An integer code for each cell, and the distinct labels, each in its commonest spelling.

    A blank is "".
    """
    codes, cells = factorize(column)
    filled = [cell for cell in cells if cell is not None]
    whole = all(
        isinstance(cell, int | np.integer) or (isinstance(cell, float) and cell % 1 == 0) for cell in filled
    )
    labels: list[Name] = ["" if cell is None else int(cell) if whole else str(cell).strip() for cell in cells]
    keys = list(map(key, labels))
    spellings: dict[str, Name] = {}
    for i in np.argsort(-np.bincount(codes, minlength=len(cells)), kind="stable").tolist():
        spellings.setdefault(keys[i], labels[i])
    places = {each: i for i, each in enumerate(spellings)}
    return np.array([places[each] for each in keys])[codes], list(spellings.values())


def _warn_of_near_matches(labels: Sequence[Name], column: str) -> None:
    alike = defaultdict(list)
    for label in labels:
        alike[loose_key(label)].append(label)
    if groups := [group for loose, group in alike.items() if len(group) > 1 and loose]:
        more = f" The same goes for {len(groups) - 3:,} more." if len(groups) > 3 else ""
        warn(
            f"Column {column!r} has names that differ only in case or punctuation: "
            f"{'; '.join(listing(group) for group in groups[:3])}.{more} "
            "They are taken as different series. If they are one, spell it one way."
        )


def read_names(
    frame: pd.DataFrame, ids: Sequence[str], notation: Notation
) -> tuple[np.ndarray, list[Name], list[tuple]]:
    """Each row's series as an integer code, the sorted names, and the labels that make up each.

    The labels of several columns are joined by "/".
    """
    if not ids:
        return np.zeros(len(frame), dtype=np.int32), [""], []
    columns = [read_labels(frame[name]) for name in ids]
    for name, (_, labels) in zip(ids, columns, strict=True):
        _warn_of_near_matches(labels, name)
    codes, names = joint_codes(own for own, _ in columns), columns[0][1]
    parts: list[tuple] = [(str(name),) for name in names]
    if len(ids) > 1:
        rows = np.unique(codes, return_index=True)[1]
        parts = [tuple(str(labels[own[row]]) for own, labels in columns) for row in rows]
        names = ["/".join(filter(None, each)) for each in parts]
        if len(set(names)) < len(names):
            twice = pd.Index(names)[pd.Index(names).duplicated()][0]
            raise ValueError(f"The columns {listing(ids)} give two series the name {twice!r}. Rename one.")
    if "" in names:
        where = locate(frame[ids[0]], int(np.argmax(codes == names.index(""))), notation)
        raise ValueError(f"In {where}, the series' name is missing. Fill it in, or remove the row.")
    distinct, places = np.unique(np.array(names, dtype=object), return_inverse=True)
    return places.astype(np.int32)[codes], list(distinct), [parts[i] for i in np.argsort(places)]
