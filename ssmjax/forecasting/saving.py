"""The file of a fitted Forecaster, as docs/file-format.md describes it."""

import copy
import dataclasses
import functools
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ssmjax.core.model import Model, State
from ssmjax.forecasting import archive
from ssmjax.forecasting.archive import IncompatibleError
from ssmjax.forecasting.fitted import FittedPanel, FittedSeries, History
from ssmjax.forecasting.migrations import FORMAT, Change
from ssmjax.forecasting.runner import filtered, rewound
from ssmjax.forecasting.runtime.batching import signature
from ssmjax.forecasting.runtime.cache import caching
from ssmjax.forecasting.serialize import Reader, Writer
from ssmjax.tables.calendars.calendar import Calendar
from ssmjax.tables.layout import Layout
from ssmjax.tables.series import Position, Series

_LARGE_STATE = 2000


def _named_leaves(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _encode_series(fitted: FittedSeries, usual: Calendar, writer: Writer) -> dict[str, Any]:
    calendar, origin, time, step, x, labels, rows, kept_from = fitted.end
    history = fitted.history

    def encoded(state: State) -> dict[str, Any] | None:
        return (
            None
            if state is None
            else {name: writer.encode(leaf, name) for name, leaf in _named_leaves(state).items()}
        )

    # Of two large states the file keeps the earlier, and loading filters the recent rows again.
    is_large = sum(np.size(leaf) for leaf in jax.tree.leaves(history.state)) > _LARGE_STATE
    return {
        "names": fitted.names,
        "status": fitted.status,
        "description": fitted.description,
        "message": fitted.message,
        "observations": fitted.observations,
        "calendar": None if calendar == usual else dataclasses.asdict(calendar),
        "origin": np.asarray(origin).item(),
        "last_time": np.asarray(time).item(),
        "last_step": step,
        "last_inputs": writer.encode(x, "inputs"),
        "recent_steps": writer.encode(fitted.recent.t, "steps"),
        "recent_values": writer.encode(fitted.recent.y, "values"),
        "model": writer.encode(fitted.model, "model"),
        "calendar_inputs": writer.encode(fitted.calendar_inputs, "calendar_inputs"),
        "input_range": writer.encode(fitted.input_range, "input_range"),
        "state": None if is_large and history.step < step else encoded(fitted.state),
        "labels": labels,
        "recent_inputs": writer.encode(fitted.recent.x, "inputs"),
        "kept_rows": writer.encode(None if rows is None else (*rows, float(kept_from)), "rows"),
        "history": {
            name: encoded(value) if name == "state" else writer.encode(value, name)
            for name, value in history._asdict().items()
        },
    }


def write(path: str | os.PathLike, settings: dict[str, Any], panel: FittedPanel) -> None:
    writer = Writer()
    header = {
        "format": FORMAT,
        "settings": {name: writer.encode(value, name) for name, value in settings.items()},
        "layout": dataclasses.asdict(panel.layout),
        "calendar": dataclasses.asdict(panel.calendar),
        "library": panel.library,
        "series": [_encode_series(fitted, panel.calendar, writer) for fitted in panel.series],
        "pooled": writer.encode(panel.pooled, "pooled"),
        "arrays": [{"dtype": dtype, "shape": shape} for dtype, shape, _ in writer.places],
    }
    archive.write(
        path,
        header,
        (np.frombuffer(content, dtype).reshape(shape) for dtype, shape, content in writer.places),
    )


class _InitialState(Mapping):
    """A model's initial state by path. Its shapes are traced, and its values computed only if asked for."""

    def __init__(self, model: Model) -> None:
        template = eqx.filter_eval_shape(type(model).initial_state, model)
        self.model, self.structure = model, jax.tree.structure(template)
        self.shapes = {path: np.shape(leaf) for path, leaf in _named_leaves(template).items()}

    @functools.cached_property
    def _values(self) -> dict[str, Any]:
        return _named_leaves(self.model.initial_state())

    def __getitem__(self, path: str) -> Any:
        return self._values[path]

    def __contains__(self, path: object) -> bool:
        return path in self.shapes

    def __iter__(self) -> Iterator[str]:
        return iter(self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)

    def of(self, model: Model) -> "_InitialState":
        """That of another model of the same shapes, without tracing again."""
        other = copy.copy(self)
        other.model = model
        vars(other).pop("_values", None)
        return other


def _restore_state(
    model: Model, saved: dict[str, Any], changes: Iterable[Change], traced: dict[Hashable, _InitialState]
) -> State:
    """The model's own kind of state, filled by path, so that a file need not name the state's classes."""
    key = signature(model)[1]
    initial = traced[key] = traced[key].of(model) if key in traced else _InitialState(model)
    for change in changes:
        saved = change.state(saved, initial)
    shapes = {path: np.shape(array) for path, array in saved.items()}
    if odd := [path for path in initial.shapes | shapes if initial.shapes.get(path) != shapes.get(path)]:
        raise IncompatibleError(
            f"The saved state does not fit this {type(model).__name__}: they differ in {', '.join(odd)}. "
            "Load it with the version that saved it, or fit again."
        )
    return jax.tree.unflatten(initial.structure, [np.asarray(saved[path]) for path in initial])


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _from_json(cls: type, fields: dict[str, Any]) -> Any:
    return cls(**{name: _frozen(value) for name, value in fields.items()})


def _decode_series(
    saved: dict[str, Any], usual: Calendar, reader: Reader, traced: dict[Hashable, _InitialState]
) -> FittedSeries:
    model = reader.decode(saved["model"])

    def decoded(state: dict[str, Any] | None) -> State:
        arrays = {name: reader.decode(leaf) for name, leaf in (state or {}).items()}
        return None if state is None else _restore_state(model, arrays, reader.changes, traced)

    state, steps, x = (
        decoded(saved["state"]),
        reader.decode(saved["recent_steps"]),
        reader.decode(saved["last_inputs"]),
    )
    if "history" in saved:
        history = History(
            **{
                name: decoded(value) if name == "state" else reader.decode(value)
                for name, value in saved["history"].items()
            }
        )
        inputs, kept = reader.decode(saved["recent_inputs"]), reader.decode(saved["kept_rows"])
    else:  # Before format 3, only rows that come later can be corrected.
        history = History(
            saved["last_step"],
            state,
            hashed_from=float(steps[0]),
            is_young=saved["status"] == "fallback" and x is None,
        )
        inputs, kept = None if x is None else np.full((len(steps), len(x)), np.nan), None
    return FittedSeries(
        tuple(saved["names"]),
        model,
        state,
        Position(
            _from_json(Calendar, saved["calendar"]) if saved["calendar"] else usual,
            saved["origin"],
            saved["last_time"],
            saved["last_step"],
            x,
            tuple(saved.get("labels", ())),
            *(() if kept is None else (Series(*kept[:3]), kept[3])),
        ),
        Series(steps, reader.decode(saved["recent_values"]), inputs),
        tuple(saved["observations"]),
        saved["status"],
        saved["description"],
        saved["message"],
        reader.decode(saved["calendar_inputs"]),
        reader.decode(saved["input_range"]),
        history,
    )


def _check_whole(panel: FittedPanel) -> None:
    """Refuse now, as damage, what would otherwise fail in the middle of a forecast."""
    if not panel.series or not all(isinstance(name, str) for name in panel.layout.columns):
        raise ValueError("it has no series, or its columns have no names")
    for fitted in panel.series:
        (t, y, _), end = fitted.recent, fitted.end
        if not (
            isinstance(fitted.model, Model)
            and fitted.status in ("ok", "warning", "fallback")
            and isinstance(fitted.description, str)
            and all(isinstance(name, str | int) for name in fitted.names)
            and 0 < len(t) * len(fitted.names) == y.size == len(t) * len(fitted.observations)
            and all(
                isinstance(each, int | float)
                for each in (end.origin, end.time, end.step, *fitted.observations)
            )
            and (None in end.labels or np.asarray(end.x).size == max(len(panel.layout.input_names), 1))
            and (fitted.state is not None or fitted.history.state is not None)
        ):
            raise ValueError(f"the series {fitted.names} is not whole")
    for calendar in {panel.calendar, *(fitted.end.calendar for fitted in panel.series)}:
        start = np.array([panel.series[0].end.origin])
        if not calendar.size > 0 or calendar.dtype not in (
            "int",
            "float",
            "date",
            "duration",
            "s",
            "ms",
            "us",
            "ns",
        ):
            raise ValueError(f"{calendar!r} is no calendar")
        calendar.index(calendar.times(start, calendar.steps(start, start)))
        str(calendar)


def restore(contents: archive.Contents, classes: Iterable[type]) -> tuple[dict[str, Any], FittedPanel]:
    header, arrays, changes = contents
    reader = Reader(arrays, classes, changes)
    traced: dict[Hashable, _InitialState] = {}
    layout, calendar = _from_json(Layout, header["layout"]), _from_json(Calendar, header["calendar"])
    with jax.enable_x64(True):
        series = [_decode_series(saved, calendar, reader, traced) for saved in header["series"]]
        settings = {name: reader.decode(value) for name, value in header["settings"].items()}
    panel = FittedPanel(layout, calendar, str(header["library"]), series, reader.decode(header.get("pooled")))
    _check_whole(panel)
    with jax.enable_x64(True), caching():
        again = iter(filtered(rewound([each for each in series if each.state is None]), False))
    return settings, panel._replace(series=[next(again) if each.state is None else each for each in series])
