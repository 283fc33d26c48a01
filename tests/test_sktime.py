import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.utils.estimator_checks import check_estimator

import ssmjax as sj
from ssmjax.sktime import SsmjaxForecaster
from tests.forecasting.toys import panel


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_sktimes_own_checks_pass():
    results = check_estimator(SsmjaxForecaster, verbose=False)
    assert {name: repr(each) for name, each in results.items() if each != "PASSED"} == {}
    assert len(results) > 100


def test_a_panel_with_inputs_and_an_update_gives_the_forecasters_quantiles():
    table = panel([40, 40]).assign(price=np.random.default_rng(0).normal(size=80))
    rows = table.assign(ds=table["ds"].dt.to_period("M")).set_index(["unique_id", "ds"])
    age = table.groupby("unique_id").cumcount().to_numpy()
    old, new, coming = age < 30, (age >= 30) & (age < 37), age >= 37
    ours = SsmjaxForecaster().fit(rows.loc[old, ["y"]], rows.loc[old, ["price"]])
    ours.update(rows.loc[new, ["y"]], rows.loc[new, ["price"]], update_params=False)
    found = ours.predict_quantiles([1, 3], rows.loc[coming, ["price"]], [0.1, 0.9])
    forecaster = sj.Forecaster(inputs="price").fit(table[old]).update(table[new])
    expected = forecaster.predict(3, 80, future=table[coming].drop(columns="y"))
    assert_allclose(found, expected.iloc[[0, 2, 3, 5], 3:])
    assert found.index[1] == ("s00", pd.Period("2023-04"))
