"""Seasonal vector autoregression (Busseti, 2019)."""

from ssmjax.models.seasonal.model import SeasonalAutoregression

__all__ = ["SeasonalAutoregression"]
