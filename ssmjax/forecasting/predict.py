"""What the models say of the coming rows: quantiles, or joint paths."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from ssmjax.core.agreement import warn_if_paths_disagree
from ssmjax.core.observations import Observations
from ssmjax.forecasting import messages
from ssmjax.forecasting.fitted import Distribute, FittedPanel
from ssmjax.forecasting.runner import Job, Output, Program, fallback_reason, run
from ssmjax.forecasting.runtime import programs
from ssmjax.forecasting.runtime.batching import FEW_SERIES
from ssmjax.forecasting.unseen import warn_of_unseen_inputs
from ssmjax.tables.files.frames import Frame, as_table
from ssmjax.tables.limits import check_horizon, check_rows
from ssmjax.tables.output.levels import probabilities_of
from ssmjax.tables.output.long_table import Block, long_table
from ssmjax.tables.panel.known import future_tracks
from ssmjax.tables.series import bucket


def _without_models(outputs: list[Output]) -> list[tuple]:
    """Each output's values, and its fallback if one was used. A cluster then sends no model back."""
    return [
        (values, None if replaced is None else fitted._replace(message=fallback_reason(replaced, "steps")))
        for fitted, values, replaced in outputs
    ]


def _quantiles(jobs: list[Job], probabilities: np.ndarray, mean: bool, *, progress: bool) -> list[tuple]:
    steps = max(len(rows.t) for _, rows in jobs)
    # For a few series, spare steps cost far less than compiling for each horizon.
    is_padded = len(jobs) <= FEW_SERIES and any(fitted.model.runs_alone for fitted, _ in jobs)
    program = Program(
        programs.quantiles_and_mean if mean else programs.quantiles,
        lambda _: (probabilities,),
        length=bucket(steps, 64) if is_padded else None,
        by_row=True,
        scratch_bytes=1024 * len(probabilities) * steps,
        label="Forecasting" if progress else None,
    )
    return _without_models(run(program, jobs))


def _paths(jobs: list[Job], key: np.ndarray, num_samples: int, *, progress: bool) -> list[tuple]:
    program = Program(
        programs.paths,
        # Seeded by name, a series draws the same paths whichever others are in the table.
        lambda fitted: (key, np.uint32(zlib.crc32(str(fitted.names[0]).encode()))),
        (num_samples,),
        scratch_bytes=num_samples * (2**16 + 64 * len(jobs[0][1].t)),
        label="Sampling" if progress else None,
        repeats=num_samples,
    )
    return _without_models(run(program, jobs))


def _look_ahead(
    panel: FittedPanel, horizon: int, future: Frame, repeats: int, work: Callable[[list[Job]], Any]
) -> list[Block]:
    """Each series' next times and its values at them, which will fill `repeats` rows each."""
    check_horizon(horizon)
    check_rows(int(horizon) * repeats * sum(len(fitted.names) for fitted in panel.series), "The forecast")
    ahead = future_tracks(
        None if future is None else as_table(future), panel.layout, panel.ends, int(horizon)
    )
    jobs = [(fitted, track.series) for fitted, (track, _) in zip(panel.series, ahead, strict=True)]
    warn_of_unseen_inputs(((fitted.names, fitted.input_range, rows.x) for fitted, rows in jobs), panel.layout)
    with jax.enable_x64(True):
        warn_if_paths_disagree(
            jobs[0][0].model, jobs[0][0].state, Observations(jobs[0][1].t, None, jobs[0][1].x)
        )
    results = work(jobs)
    messages.warn_of([fallback for _, fallback in results if fallback], stacklevel=5)
    return [
        (track.names, {"ds": track.times}, values[places])
        for (track, places), (values, _) in zip(ahead, results, strict=True)
    ]


def forecast_table(
    panel: FittedPanel,
    horizon: int,
    future: Frame,
    columns: dict[str, float],
    mean: bool,
    distribute: Distribute,
) -> pd.DataFrame:
    probabilities = probabilities_of(columns)
    blocks = _look_ahead(
        panel, horizon, future, 1, lambda jobs: distribute(_quantiles, jobs, probabilities, mean)
    )
    return long_table(blocks, [*columns, *["forecast-mean"] * mean], panel.calendar)


def _threefry_data(key: Any) -> np.ndarray:
    """The two words of a Threefry key, from a seed or from a key of any generator.

    Under `vmap`, the other generators use only a batch's first key, so a series' paths would not be its own.
    """
    if isinstance(key, int | np.integer):
        with jax.enable_x64(True):
            key = jax.random.key(key, impl="threefry2x32")
    is_typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(key) if is_typed else key)
    if words.dtype != np.uint32 or words.ndim != 1:
        raise TypeError(f"key must be a whole number or one JAX key, such as jax.random.key(0); got {key!r}.")
    return words if len(words) == 2 else np.random.SeedSequence(words).generate_state(2)


def paths_table(
    panel: FittedPanel, horizon: int, future: Frame, key: Any, count: int, distribute: Distribute
) -> pd.DataFrame:
    words = _threefry_data(key)
    paths = _look_ahead(panel, horizon, future, count, lambda jobs: distribute(_paths, jobs, words, count))
    blocks = (
        (names, {"ds": np.tile(times["ds"], count)}, np.concatenate(np.moveaxis(values, -1, 0)))
        for names, times, values in paths
    )
    table = long_table(blocks, ["y"], panel.calendar)
    table.insert(2, "sample", np.arange(len(table)) // horizon % count)
    return table
