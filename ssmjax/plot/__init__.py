"""Pictures of forecasts and of models. matplotlib is imported when the first one is drawn."""

from ssmjax.plot.forecast import plot_components, plot_effects, plot_forecast
from ssmjax.plot.gpssm import plot_transition
from ssmjax.plot.model import plot_model
from ssmjax.plot.regimes import plot_regimes
from ssmjax.plot.residuals import plot_residuals
from ssmjax.plot.seasonal import plot_columns, plot_kernel
from ssmjax.plot.switching import plot_switching

__all__ = [
    "plot_columns",
    "plot_components",
    "plot_effects",
    "plot_forecast",
    "plot_kernel",
    "plot_model",
    "plot_regimes",
    "plot_residuals",
    "plot_switching",
    "plot_transition",
]
