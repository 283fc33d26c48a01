"""What a Forecaster's model has learned, in the picture that suits its kind."""

from functools import partial
from typing import TYPE_CHECKING

import jax

from ssmjax.forecasting.components import components_table, fitted_tracks
from ssmjax.forecasting.forecaster import Forecaster, fitted_panel
from ssmjax.forecasting.runtime.cluster import distribute
from ssmjax.models.gpssm import GPStateSpace
from ssmjax.models.process.online import OnlineGP
from ssmjax.models.scaled import unscaled
from ssmjax.models.seasonal import SeasonalAutoregression
from ssmjax.models.seasonal.inputs import SeasonalWithInputs
from ssmjax.models.switching import switching_history
from ssmjax.models.switching.regimes import RegimeRegression
from ssmjax.plot.forecast import local_times, plot_components
from ssmjax.plot.gpssm import plot_transition
from ssmjax.plot.seasonal import plot_kernel
from ssmjax.plot.switching import plot_switching
from ssmjax.tables.files.frames import Frame, as_table
from ssmjax.tables.output.long_table import long_table
from ssmjax.tables.series import Name
from ssmjax.tables.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_model(forecaster: Forecaster, data: Frame, unique_id: Name | None = None) -> "Figure":
    """Draw what one series' model has learned.

    That is the kernel for `seasonal`, the regime weights for `switching`, the learned function for `gpssm`,
    and the components for the others.

    Args:
        forecaster: A fitted Forecaster.
        data: Rows of the series, usually the table that was fitted.
        unique_id: The series; by default the first.

    Returns:
        A matplotlib figure.
    """
    panel = fitted_panel(forecaster)
    pairs = fitted_tracks(as_table(data), panel)
    chosen = [pair for pair in pairs if unique_id is None or str(unique_id) in map(str, pair[0].names)]
    if not chosen:
        names = [name for fitted, _ in pairs for name in fitted.names]
        raise ValueError(f"Name one of the series {listing(names)}; got {unique_id!r}.")
    fitted, track = chosen[0]
    model, (t, y, x) = fitted.model, fitted.model_rows(track.series)
    inner = unscaled(model)
    with jax.enable_x64(True):
        if isinstance(inner, SeasonalAutoregression | SeasonalWithInputs):
            return plot_kernel(inner, [*map(str, fitted.names), *panel.layout.input_names])  # type: ignore[arg-type]
        if isinstance(inner, GPStateSpace):
            return plot_transition(model, t, y, x)  # type: ignore[arg-type]
        if isinstance(inner, RegimeRegression):
            rows = long_table([(track.names, {"ds": track.times}, y)], ["y"], panel.calendar)
            return plot_switching(switching_history(model, t, y, x), local_times(rows), y)
        if isinstance(model, OnlineGP):
            fitted = fitted._replace(model=model.current(fitted.state))
    return plot_components(
        components_table([(fitted, track)], panel.layout, partial(distribute, client=None, progress=False))
    )
