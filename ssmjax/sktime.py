"""`Forecaster` as an sktime forecaster. It needs `pip install 'ssmjax[sktime]'`."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ssmjax.forecasting.forecaster import Forecaster
from ssmjax.tables.extras import require

require("sktime", "sktime", "The sktime forecaster")

from sktime.forecasting.base import BaseForecaster, ForecastingHorizon  # noqa: E402

__all__ = ["SsmjaxForecaster"]


def _times(index: pd.Index) -> pd.Index:
    times = index.get_level_values(-1)
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


class SsmjaxForecaster(BaseForecaster):
    """An sktime forecaster with quantiles, inputs and updates, for one series or a panel.

    `predict` gives the median. `update(update_params=False)` filters the new rows without fitting again.

    Args:
        model: A model's name, or an `ssmjax.Model`. It and the others are as in `Forecaster`.
        season_length: The seasons' periods in steps, in place of those that the index implies.
        holidays: A country's code, or a table of holidays.
        bounds: The least and the greatest possible value.
        pool: Whether the series of a panel learn from each other.

    Example:
        >>> import pandas as pd
        >>> from ssmjax.sktime import SsmjaxForecaster
        >>> forecaster = SsmjaxForecaster().fit(pd.Series([3.1, 4.0, 3.6, 4.4, 4.1, 4.9]))
        >>> forecaster.predict_interval(fh=[1, 2, 3], coverage=0.8).shape
        (3, 2)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "ssmjax",
        "maintainers": "ssmjax",
        "y_inner_mtype": ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"],
        "X_inner_mtype": ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"],
        "requires-fh-in-fit": False,
        "capability:insample": False,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
    }

    def __init__(
        self,
        model: Any = "auto",
        season_length: Any = None,
        holidays: Any = None,
        bounds: Any = None,
        pool: bool = False,
    ) -> None:
        self.model, self.season_length, self.holidays = model, season_length, holidays
        self.bounds, self.pool = bounds, pool
        super().__init__()

    def _table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows as a long table, whose series are numbered."""
        ids = self.series_.get_indexer(rows.index.droplevel(-1)) if rows.index.nlevels > 1 else 0
        return rows.reset_index(drop=True).assign(unique_id=ids, ds=_times(rows.index))

    def _rows(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        """The values and inputs, with every series carried on to the cutoff by a gap."""
        rows = y.set_axis(["y"], axis=1).astype(float)
        if self.inputs_ and X is not None:
            rows = rows.join(X.set_axis(self.inputs_, axis=1))
        return rows.reindex(rows.index.union(self._index(self.cutoff)), columns=["y", *self.inputs_])

    def _index(self, times: pd.Index) -> pd.Index:
        if self.series_ is None:
            return times.rename(self.index_names_[0])
        levels = self.series_.repeat(len(times)).to_frame().T.to_numpy().tolist()
        return pd.MultiIndex.from_arrays(
            [*levels, times[np.tile(np.arange(len(times)), len(self.series_))]], names=self.index_names_
        )

    def _refit(self) -> None:
        options = {name: getattr(self, name) for name in ("season_length", "holidays", "bounds", "pool")}
        columns: dict[str, Any] = {"time": "ds", "id": "unique_id", "target": "y", "inputs": self.inputs_}
        self.forecaster_ = Forecaster(self.model, **options, **columns, progress=False).fit(
            self._table(self.history_)
        )

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self.series_: Any = y.index.droplevel(-1).unique() if y.index.nlevels > 1 else None
        self.index_names_, self.columns_ = list(y.index.names), y.columns
        self.inputs_ = [] if X is None else [f"input {name}" for name in X]
        self.history_ = self._rows(y, X)
        self._refit()
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> Self:
        rows = self._rows(y, X)
        history = rows.combine_first(self.history_)
        # Earlier rows move sktime's cutoff back, which a filter cannot follow.
        kept = history.index.get_level_values(-1) <= self.cutoff[0]
        self.history_ = history[kept]
        if update_params or not kept.all():
            self._refit()
        else:
            self.forecaster_.update(self._table(rows))
        return self

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float] | None
    ) -> pd.DataFrame:
        leads, future = fh.to_relative(self.cutoff).to_numpy(), None
        every = ForecastingHorizon(np.arange(1, leads.max() + 1), freq=fh.freq).to_absolute_index(self.cutoff)
        if self.inputs_ and X is not None:
            future = self._table(X.set_axis(self.inputs_, axis=1).reindex(self._index(every)))
        found = self.forecaster_.predict(len(every), future=future, quantiles=alpha).sort_values(
            "unique_id", kind="stable"
        )
        values = found.iloc[:, 2:].to_numpy().reshape(-1, len(every), found.shape[1] - 2)[:, leads - 1]
        return pd.DataFrame(
            values.reshape(-1, values.shape[2]),
            self._index(fh.to_absolute_index(self.cutoff)),
            found.columns[2:],
        )

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._forecast(fh, X, None).set_axis(self.columns_, axis=1)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        found = self._forecast(fh, X, sorted(set(alpha))).drop(columns="forecast")
        found = found.iloc[:, np.searchsorted(sorted(set(alpha)), alpha)]
        return found.set_axis(self._get_columns(method="predict_quantiles", alpha=alpha), axis=1)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The settings that sktime's own checks run with."""
        return [{"season_length": 1}, {"season_length": 1, "bounds": (-np.inf, None)}]
