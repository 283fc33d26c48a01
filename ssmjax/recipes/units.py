"""Standardising a series for a recipe, and returning its model to the series' own units."""

from typing import NamedTuple

import numpy as np

from ssmjax.core.model import Model
from ssmjax.models.scaled import Scaled, center_and_scale
from ssmjax.tables.series import Series, still_inputs


class Units(NamedTuple):
    """What standardises a series and its inputs."""

    center: np.ndarray
    scale: np.ndarray
    input_center: np.ndarray | None = None
    input_scale: np.ndarray | None = None

    @staticmethod
    def of(series: Series) -> "Units":
        if series.x is None:
            return Units(*center_and_scale(series.y))
        center, scale = center_and_scale(series.x)
        # An input that never varies has no scale to judge a later change by, so it is shrunk to nothing.
        return Units(*center_and_scale(series.y), center, np.where(still_inputs(series), 1e30, scale))

    def standardize(self, series: Series) -> Series:
        x = None if series.x is None else (series.x - self.input_center) / self.input_scale
        return Series(series.t, (series.y - self.center) / self.scale, x)

    def restore(self, model: Model) -> Scaled:
        """A model of the standardised series, as one of the series itself."""
        return Scaled(model, *self)
