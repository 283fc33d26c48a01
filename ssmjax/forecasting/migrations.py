"""What has changed from each format to the next. Loading applies the later formats' changes, in order.

A field that is added with a default needs no entry, as long as the default is how old models behaved.
A function here that needs a model's code imports it when it is called.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

FORMAT = 3
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

Fields: TypeAlias = dict[str, Any]
"""A class's fields by name, or a state's arrays by dotted path."""


class Change:
    """One difference between two formats. It rewrites the header, a class's fields or a state's arrays."""

    def header(self, header: Fields) -> Fields:
        return header

    def fields(self, name: str, fields: Fields) -> Fields:
        return fields

    def state(self, arrays: Fields, initial: Mapping[str, Any]) -> Fields:
        """`initial` is the model's initial state as it is today."""
        return arrays


@dataclass(frozen=True)
class RenamedField(Change):
    saved_name: str
    old: str
    new: str

    def fields(self, name: str, fields: Fields) -> Fields:
        if name != self.saved_name:
            return fields
        return {self.new if field == self.old else field: value for field, value in fields.items()}


@dataclass(frozen=True)
class AddedField(Change):
    """A field with no default, or one whose default is not how old models behaved."""

    saved_name: str
    field: str
    value: Any

    def fields(self, name: str, fields: Fields) -> Fields:
        return {self.field: self.value} | fields if name == self.saved_name else fields


@dataclass(frozen=True)
class RecomputedFields(Change):
    """`function` takes all of a class's old fields and gives all the new."""

    saved_name: str
    function: Callable[[Fields], Fields]

    def fields(self, name: str, fields: Fields) -> Fields:
        return self.function(fields) if name == self.saved_name else fields


def _holds(path: str, part: str) -> bool:
    return f".{part}." in f".{path}."


@dataclass(frozen=True)
class RenamedPath(Change):
    """A part of a state's paths, at any depth. A path that the model's state still has is left alone."""

    old: str
    new: str

    def state(self, arrays: Fields, initial: Mapping[str, Any]) -> Fields:
        def renamed(path: str) -> str:
            return path if path in initial else f".{path}.".replace(f".{self.old}.", f".{self.new}.", 1)[1:-1]

        return {renamed(path): array for path, array in arrays.items()}


@dataclass(frozen=True)
class AddedPath(Change):
    """A new part of a state, at any depth, which starts as it is in the initial state."""

    part: str

    def state(self, arrays: Fields, initial: Mapping[str, Any]) -> Fields:
        return {path: initial[path] for path in initial if _holds(path, self.part)} | arrays


@dataclass(frozen=True)
class RecomputedState(Change):
    """Wherever all the `paths` lie under one node, at any depth, `function`'s result takes their place.

    It takes and gives arrays by their paths from that node. The members of an ensemble are a leading axis.
    """

    paths: tuple[str, ...]
    function: Callable[[Fields], Fields]

    def state(self, arrays: Fields, initial: Mapping[str, Any]) -> Fields:
        first, arrays = self.paths[0], dict(arrays)
        for node in [path.removesuffix(first) for path in arrays if f".{path}".endswith(f".{first}")]:
            if all(node + path in arrays for path in self.paths):
                new = self.function({path: arrays.pop(node + path) for path in self.paths})
                arrays |= {node + path: array for path, array in new.items()}
        return arrays


@dataclass(frozen=True)
class RewrittenHeader(Change):
    function: Callable[[Fields], Fields]

    def header(self, header: Fields) -> Fields:
        return self.function(header)


def _header_2(header: Fields) -> Fields:
    added = dict.fromkeys(["calendar", "calendar_inputs", "input_range"])
    series, layout = [added | each for each in header["series"]], dict(header["layout"])
    name = layout.pop("id", None)
    layout["ids"] = [] if name is None else [name]
    layout["joint"] = len(header["arrays"][series[0]["recent_values"]["array"]]["shape"]) > 1
    return header | {"series": series, "layout": layout}


_START = tuple(f"knowledge.start.{name}" for name in ("mean", "covariance", "unknown", "reach"))
_START_SLOPES = tuple(path.replace("knowledge", "sensitivity") for path in _START)


def _start_fields_2(old: Fields) -> Fields:
    from ssmjax.legacy.diffuse_migration import converted

    return converted(old["mean"], old["covariance"], old["unknown"])._asdict()


def _start_2(old: Fields) -> Fields:
    from ssmjax.core.parameters import named_leaves
    from ssmjax.legacy.diffuse_migration import converted, converted_slopes

    moments = [old[path] for path in _START[:3]]
    new = {"filtered": {"start": converted(*moments)}}
    if _START_SLOPES[0] in old:
        new["sensitivity"] = {"start": converted_slopes(moments, [old[path] for path in _START_SLOPES[:3]])}
    return {leaf.name: leaf.value for leaf in named_leaves(new)}


def _auto_numbers_3(saved_name: str) -> Change:
    def completed(old: Fields) -> Fields:
        from ssmjax.legacy.auto_numbers import missing_fields

        return missing_fields(saved_name) | old

    return RecomputedFields(saved_name, completed)


def _header_3(header: Fields) -> Fields:
    """In format 2, a `freq` of "M", "Q" or "Y" dated a period by its first day."""

    def by_start(part: Fields) -> Fields:
        match = re.fullmatch(r"([\d ]*[MQYA])(?:-(\w{3}))?", str(part.get("freq")))
        if match is None:
            return part
        first = _MONTHS[(_MONTHS.index((match[2] or "DEC").upper()) + 1) % 12]
        return part | {"freq": f"{match[1]}S" + f"-{first}" * bool(match[2])}

    return header | {"layout": by_start(header["layout"]), "settings": by_start(header["settings"])}


def _solver_3(old: Fields) -> Fields:
    from ssmjax.kalman.solvers.choice import stated_solver

    return old | {"solver": stated_solver(None, old.get("parallel", False))}


CHANGES: dict[int, Collection[Change]] = {
    2: [
        RewrittenHeader(_header_2),
        RecomputedState(_START + _START_SLOPES, _start_2),
        RecomputedState(_START, _start_2),
        RenamedPath("knowledge.belief", "filtered.conditional"),
        RenamedPath("sensitivity.belief", "sensitivity.conditional"),
        RenamedPath("evidence", "terms"),
        AddedPath("opening"),
        RecomputedFields("Start", _start_fields_2),
        RenamedField("Knowledge", "belief", "conditional"),
        RenamedField("KalmanState", "knowledge", "filtered"),
        RenamedField("KalmanState", "evidence", "terms"),
    ],
    3: [
        RewrittenHeader(_header_3),
        *(
            RecomputedFields(name, _solver_3)
            for name in ("GaussianProcess", "StudentTProcess", "LinearGaussian")
        ),
        RecomputedFields(
            "PMarkovFilter", lambda old: {name: old[name] for name in old.keys() - {"parallel"}}
        ),
        *map(_auto_numbers_3, ("Combination", "Weighting", "Record", "Profiles")),
        RenamedField("Combination", "record", "lead_errors"),
        RenamedField("Combination", "frame", "preprocessing"),
        RenamedField("Weighting", "doubt", "between_share"),
        RenamedField("Weighting", "caution", "inflation"),
        RenamedField("Weighting", "few", "halving_length"),
        RenamedField("Support", "grain", "resolution"),
        RenamedPath("record", "lead_errors"),
        RenamedPath("breaches", "violations"),
    ],
}
"""For each format, how it differs from the one before."""


def changes_since(version: int) -> list[Change]:
    return [change for later in range(version + 1, FORMAT + 1) for change in CHANGES[later]]
