import numpy as np

import ssmjax as sj
from ssmjax.learning.bayes.averaged import Averaged
from ssmjax.models.scaled import Scaled
from ssmjax.recipes import find_recipe
from ssmjax.recipes.base import Context
from ssmjax.tables.series import Series
from tests.cases import Case

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.5, 1.5, 30))
Y = np.where(np.isin(np.arange(30), [4, 22]), np.nan, np.sin(T) + RNG.normal(0, 0.3, 30))
X = RNG.normal(size=(30, 1))


def linear_gaussian():
    model = sj.LinearGaussian([[0.9, 0.2], [0, 0.5]], np.eye(2), [[1, 0], [1, 1]], [[1, 0.3], [0.3, 1]])
    return Case(model, np.arange(30.0), np.column_stack([Y, X]))


def scaled_student_t():
    process = sj.StudentTProcess(sj.LocalLevel(0.1) + sj.Regression(1, 0.01, 1.0), 0.2, df=4.0)
    return Case(Scaled(process, 10.0, 3.0, [1.0], [2.0]), T, 10 + 3 * Y, X)


def averaged_heavy_tails():
    process = sj.GaussianProcess(sj.Matern(0), 0.1, noise_df=4.0)
    return Case(Averaged(process, {"kernel.variance": np.array([0.5, 1.0, 2.0])}), T, Y)


def counts():
    model = sj.GaussianProcess(sj.Matern(0, 1.0, 3.0), likelihood=sj.NegativeBinomial(0.1))
    return Case(model, T, np.round(3 * np.exp(Y)))


def auto():
    return Case(find_recipe("auto").fit(Series(T, 5 + Y, None), Context(regular=False)).model, T, 5 + Y)


CASES = {
    "linear-gaussian": linear_gaussian,
    "gp": lambda: Case(
        sj.GaussianProcess(sj.Matern(1, 1.0, 3.0), 0.1, trend=sj.Polynomial([0.1, 0.01])), T, Y
    ),
    "scaled student-t": scaled_student_t,
    "averaged heavy tails": averaged_heavy_tails,
    "counts": counts,
    "online-gp": lambda: Case(sj.OnlineGP(sj.GaussianProcess(sj.Matern(0, 1.0, 3.0), 0.1)), T, Y),
    "auto": auto,
}
