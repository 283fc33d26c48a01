import numpy as np
import pandas as pd
import pytest

import ssmjax as sj

MODEL = sj.GaussianProcess(sj.Regression(2), 1.0)
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)), columns=["y", "a", "b"]).assign(t=range(8))


def test_rows_are_matched_by_their_index():
    inputs = FRAME[["a", "b"]]
    expected = sj.log_likelihood(MODEL, FRAME.t.to_numpy(), FRAME.y.to_numpy(), inputs.to_numpy())
    assert sj.log_likelihood(MODEL, FRAME.t, FRAME.y[::-1], inputs.sort_values("a")) == expected
    assert sj.log_likelihood(MODEL, FRAME.index, FRAME.y[::-1], inputs) == expected
    with pytest.raises(ValueError, match="x and t have different pandas indexes"):
        sj.log_likelihood(MODEL, FRAME.t, FRAME.y, inputs.set_axis(range(1, 9)))


def test_new_inputs_are_matched_by_their_names():
    def predict(x_new):
        return sj.predict(MODEL, FRAME.t, FRAME.y, FRAME.t, x=FRAME[["a", "b"]], x_new=x_new).mean

    np.testing.assert_array_equal(predict(FRAME[["b", "a"]]), predict(FRAME[["a", "b"]].to_numpy()))
    with pytest.raises(ValueError, match="x_new has the columns"):
        predict(FRAME[["a", "y"]])
