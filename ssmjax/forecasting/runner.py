"""Running a program on many fitted series: check the rows, batch them, and fall back where it fails."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ssmjax.core.model import State
from ssmjax.core.observations import Observations
from ssmjax.core.solving import solver_for, with_solver
from ssmjax.forecasting.fitted import RECENT_ROWS, REVISABLE_ROWS, FittedSeries
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import map_series
from ssmjax.recipes.remarks import remark
from ssmjax.tables.series import Series, describe

LONG = 4096
"""The rows in a chunk. From here on, a model's own `filter` is worth compiling for one length alone."""
NOT_FINITE = "the model's forecast is not finite"

Job: TypeAlias = tuple[FittedSeries, Series]


class Program(NamedTuple):
    """`function(model, state, rows, *arrays(fitted), *settings)`, which gives one array for a series."""

    function: Callable
    arrays: Callable[[FittedSeries], tuple] = lambda _: ()
    settings: tuple[Hashable, ...] = ()
    length: int | None = None
    """What to pad the rows to, once they are checked."""
    scratch_bytes: int = 0
    label: str | None = None
    """For the progress bar, if there is to be one."""
    repeats: int = 1
    """How many times it goes over each row."""
    by_row: bool = False
    """Whether its array has a row for each of the series', so that those of any padding are dropped."""


class Output(NamedTuple):
    """What a program gave for one series."""

    fitted: FittedSeries
    """The series as it was given, or with the fallback if its own model failed."""
    values: np.ndarray
    replaced: np.ndarray | None = None
    """Where the values are the fallback's, on all their axes but the last. None if nowhere."""


def checked_rows(fitted: FittedSeries, series: Series) -> Series:
    """The rows as the model takes them, once it has checked them.

    They stay NumPy arrays, since each operation on a JAX array would compile a program.
    """
    rows: Any = fitted.model_rows(series)
    fitted.model.check(*rows)
    return rows


def attempt(program: Program, jobs: Sequence[Job]) -> list[np.ndarray]:
    """The program's values for each job, finite or not."""
    items = [
        (fitted.model, fitted.state, checked_rows(fitted, series), *program.arrays(fitted))
        for fitted, series in jobs
    ]
    found = map_series(
        program.function,
        items,
        *program.settings,
        lengths=[len(series.t) * program.repeats for _, series in jobs],
        padded_length=program.length,
        scratch_bytes=program.scratch_bytes,
        progress=program.label,
    )
    if program.by_row:
        return [values[: len(series.t)] for values, (_, series) in zip(found, jobs, strict=True)]
    return found


def _states(jobs: Sequence[Job], rows: Sequence[Series]) -> list[State]:
    """Each series' state, or its model's initial state if it has seen no rows."""
    pairs = zip(jobs, rows, strict=True)
    new = [(fitted.model, own.rows(slice(1))) for (fitted, _), own in pairs if fitted.state is None]
    first = iter(map_series(programs.initial_state, new, lengths=[0] * len(new)))
    return [next(first) if fitted.state is None else fitted.state for fitted, _ in jobs]


def started(jobs: Sequence[Job]) -> list[Job]:
    """The jobs, with the initial state for each series that has none."""
    states = _states(jobs, [checked_rows(*job) if job[0].state is None else job[1] for job in jobs])
    return [(fitted._replace(state=state), rows) for (fitted, rows), state in zip(jobs, states, strict=True)]


def _since_history(fitted: FittedSeries) -> Job:
    return fitted._replace(state=fitted.history.state), fitted.recent.rows(
        fitted.recent.t > fitted.history.step
    )


def rewound(series: Sequence[FittedSeries]) -> list[Job]:
    """Each series at the earliest state that it keeps, with the rows that it has had since."""
    return started(list(map(_since_history, series)))


def filtered(jobs: Sequence[Job], progress: bool) -> list[FittedSeries]:
    """Each series with its state after its rows.

    The rows go in padded chunks of one length, so that one program serves series of any length.
    """
    rows, lengths = (
        [checked_rows(*job) if len(job[1].t) else job[1] for job in jobs],
        [len(series.t) for _, series in jobs],
    )
    models, states = [fitted.model for fitted, _ in jobs], _states(jobs, rows)
    label = "Filtering" if progress else None
    if len(set(lengths)) == 1 and lengths[0] >= LONG and not any(model.runs_alone for model in models):
        solvers = (solver_for(model, Observations(*own)) for model, own in zip(models, rows, strict=True))  # type: ignore[arg-type]
        whole = list(zip(map(with_solver, models, solvers), states, rows, strict=True))
        states = map_series(programs.update, whole, None, lengths=lengths, progress=label)
    else:
        for start in range(0, max(lengths, default=0), LONG):
            chunks = {i: rows[i].rows(slice(start, start + LONG)) for i, n in enumerate(lengths) if n > start}
            items = [(models[i], states[i], chunk, np.int64(len(chunk.t))) for i, chunk in chunks.items()]
            work = [lengths[i] for i in chunks]
            found = map_series(programs.update, items, lengths=work, padded_length=LONG, progress=label)
            for i, state in zip(chunks, found, strict=True):
                states[i] = state
    return [fitted._replace(state=state) for (fitted, _), state in zip(jobs, states, strict=True)]


def run(program: Program, jobs: Sequence[Job], reason: str = NOT_FINITE) -> list[Output]:
    """The program's values for each job, with the naive model's at each step where they are not finite.

    The last axis, of quantiles or samples, is replaced whole, so that it describes one distribution.
    """
    outputs = [Output(job[0], values) for job, values in zip(jobs, attempt(program, jobs), strict=True)]
    failed = [i for i, output in enumerate(outputs) if not np.isfinite(output.values).all()]
    naive = filtered([(jobs[i][0].as_fallback(reason), jobs[i][0].recent) for i in failed], False)
    again = [(fitted, jobs[i][1]) for i, fitted in zip(failed, naive, strict=True)]
    for i, fitted, values in zip(failed, naive, attempt(program._replace(label=None), again), strict=True):
        replaced = ~np.isfinite(outputs[i].values).all(-1)
        values = np.where(replaced[..., None], values, outputs[i].values)
        if not np.isfinite(values).all():
            raise ValueError(f"The values of {describe(fitted.names)} are too large. Rescale them.")
        outputs[i] = Output(fitted, values, replaced)
    return outputs


def fallback_reason(replaced: np.ndarray, unit: str) -> str:
    """A message that says how many steps or windows, along the first axis, needed the fallback."""
    count = replaced.reshape(len(replaced), -1).any(1).sum()
    rest = "" if replaced.all() else ". Wherever it is finite, it is kept"
    return f"{NOT_FINITE} in {count} of {len(replaced)} {unit}{rest}"


def _with_remark(fitted: FittedSeries) -> FittedSeries:
    """The series with a remark on its present state in its description, in place of any earlier one."""
    said = remark(fitted.model, fitted.state)
    return fitted._replace(description=f"{fitted.description.split('; ')[0]}; {said}") if said else fitted


def _next_row(fitted: FittedSeries) -> Series:
    end = fitted.end
    return Series(np.array([end.step + 1]), None, None if end.x is None else end.x[None])  # type: ignore[arg-type]


def advance(jobs: Sequence[Job], progress: bool) -> list[FittedSeries]:
    """Each series after its rows, with the fallback for good if its model has failed."""
    results = filtered(jobs, progress)
    # A NaN in a state may only mark a gap, so a forecast decides.
    suspects = [
        i
        for i, fitted in enumerate(results)
        if fitted.status != "fallback" and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(fitted.state))
    ]
    probes = [(results[i], _next_row(results[i])) for i in suspects]
    outputs = run(Program(programs.nan_if_broken), probes, "the model's state is not finite")
    for i, output in zip(suspects, outputs, strict=True):
        results[i] = output.fitted
    return list(map(_with_remark, results))


def absorb(jobs: Sequence[Job], progress: bool) -> list[FittedSeries]:
    """Each series after its later rows, which it remembers. One with no state starts again from its history.

    That history moves on only when it would fall behind the recent rows, so most updates filter each row
    once.
    """
    moving, rest = {}, {}
    for i, (fitted, rows) in enumerate(jobs):
        earlier, held = _since_history(fitted)
        if len((both := held.followed_by(rows)).t) > RECENT_ROWS:
            moving[i] = earlier, both.rows(slice(-REVISABLE_ROWS))
            rest[i] = fitted.remembering(rows), both.rows(slice(-REVISABLE_ROWS, None))
        elif fitted.state is None:
            rest[i] = earlier.remembering(rows), both
        else:
            rest[i] = fitted.remembering(rows), rows
    # All first states come from one program.
    firsts = {i: moving.get(i, job) for i, job in rest.items() if moving.get(i, job)[0].state is None}
    for i, job in zip(firsts, started([*firsts.values()]), strict=True):
        (moving if i in moving else rest)[i] = job
    for i, moved in zip(moving, filtered([*moving.values()], progress), strict=True):
        history = rest[i][0].history._replace(step=float(moving[i][1].t[-1]), state=moved.state)
        rest[i] = rest[i][0]._replace(state=moved.state, history=history), rest[i][1]
    return advance([*rest.values()], progress)
