"""What a Forecaster's model has learned, in the picture that suits its kind."""

from typing import TYPE_CHECKING

import jax

from ssmjax.forecasting.forecaster import Forecaster
from ssmjax.forecasting.revisit import components_table, fitted_tracks
from ssmjax.models.gpssm import GPStateSpace
from ssmjax.models.process.online import OnlineGP
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.models.switching import RandomizedSwitchingRegression, SwitchingRegression, switching_history
from ssmjax.plot.forecast import local_times, plot_components
from ssmjax.plot.gpssm import plot_transition
from ssmjax.plot.seasonal import plot_kernel
from ssmjax.plot.switching import plot_switching
from ssmjax.tables.frames import Frame, to_pandas
from ssmjax.tables.layout import listing
from ssmjax.tables.output import long_table
from ssmjax.tables.panel import Name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_model(forecaster: Forecaster, data: Frame, unique_id: Name | None = None) -> "Figure":
    """Draw the model of one series of `data`, by default the first.

    That is the kernel for `seasonal`, the regime weights for `switching`, the learned function for `gpssm`,
    and the components for the others.
    """
    fitted = forecaster._fitted
    pairs = fitted_tracks(to_pandas(data)[0], fitted)
    chosen = [pair for pair in pairs if unique_id is None or str(unique_id) in map(str, pair[0].names)]
    if not chosen:
        names = [name for record, _ in pairs for name in record.names]
        raise ValueError(f"Name one of the series {listing(names)}; got {unique_id!r}.")
    record, track = chosen[0]
    model, (t, y, x) = record.model, track.series
    inner = getattr(model, "model", model)
    with jax.enable_x64(True):
        if isinstance(inner, SeasonalAutoregression):
            return plot_kernel(inner, [*map(str, record.names), *fitted.layout.inputs])
        if isinstance(inner, GPStateSpace):
            return plot_transition(model, t, y, x)  # type: ignore[arg-type]
        if isinstance(inner, SwitchingRegression | RandomizedSwitchingRegression):
            rows = long_table([(track.names, {"ds": track.times}, y)], ["y"], fitted.calendar)
            return plot_switching(switching_history(model, t, y, x), local_times(rows), y)
        if isinstance(model, OnlineGP):
            record = record._replace(model=model.current(record.state))
    return plot_components(components_table([(record, track)], fitted.calendar, forecaster._spread))
