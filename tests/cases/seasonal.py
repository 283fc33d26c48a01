import numpy as np

from ssmjax.learning.fit import fit
from ssmjax.models.seasonal import SeasonalAutoregression
from tests.cases import Case
from tests.oracles.seasonal import simulate


def build(rank):
    t, y = simulate(200, 3)
    settings = {"periods": 6, "harmonics": 1, "trend": False, "rank": rank, "regularization": 0.1}
    model = fit(SeasonalAutoregression(3, 8, **settings), t, y).model
    t, y = t[:30], y[:30]
    y[4, 1] = y[11] = y[17, :2] = np.nan
    return Case(model, t, y)


CASES = {"seasonal": lambda: build("full"), "seasonal-low-rank": lambda: build(1)}
