import numpy as np
import numpyro.distributions as dist

import ssmjax as sj
from tests.cases import Case
from tests.cases.processes import X, Y

T, P, PAIRS = np.arange(30.0), [[0.8, 0.2], [0.3, 0.7]], np.column_stack([Y, Y[::-1]])
SLOPES = 0.3 * np.ones((2, X.shape[1]))


CASES = {
    "hidden markov": lambda: Case(
        sj.HiddenMarkov(P, dist.Normal(np.array([-1.0, 1.0]), np.array([0.5, 1.0]))), T, Y
    ),
    "markov autoregression": lambda: Case(
        sj.MarkovAutoregression(P, [-0.5, 0.5], [0.4, 0.1], [0.5, 1.0], SLOPES), T, Y, X
    ),
    "varmax": lambda: Case(
        sj.VARMAX(
            1,
            1,
            mean=[0.1, 0.2],
            ar=[0.5 * np.array(P)],
            ma=[0.2 * np.eye(2)],
            covariance=np.eye(2),
            coefficients=SLOPES,
        ),
        T,
        PAIRS,
        X,
    ),
    "dynamic factor": lambda: Case(
        sj.DynamicFactor(
            quarterly=[1], mean=[0.1, 0.2], loadings=[[1.0], [0.2]], ar=[[[0.6]]], noise_variance=[0.5, 0.1]
        ),
        T,
        PAIRS,
    ),
    "several outputs": lambda: Case(
        sj.GaussianProcess(
            sj.MultiOutput(sj.SquaredExponential(1.0, 3.0, 4), [1.0, 0.5])
            + sj.LinearSDE(-np.array(P), np.eye(2), P),
            0.2,
        ),
        T**1.1,
        PAIRS,
    ),
}
