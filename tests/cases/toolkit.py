import jax.numpy as jnp
import numpy as np

import ssmjax as sj
from tests.cases import Case
from tests.cases.processes import X, Y


def arima_and_oscillator():
    kernel = sj.ARIMA(0.3, ar=[0.5], ma=[-0.3], differences=1) + sj.Oscillator(1.0, 6.0, 0.5)
    return Case(sj.GaussianProcess(kernel, 0.0), np.cumsum(np.resize([1.0, 1.0, 3.0, 1.0, 6.0], 30)), Y)


def unscented():
    def transition(state, x):
        return jnp.array([0.8 * state[0] + 0.2 * jnp.sin(state[1]), 0.5 * state[1] + x[0]])

    model = sj.NonlinearGaussian(
        transition, 0.1 * np.eye(2), lambda z, _: z[0] + 0.1 * z[1] ** 2, 0.1, [0, 1], np.eye(2), "unscented"
    )
    return Case(model, np.arange(30.0), Y, X)


CASES = {"arima and oscillator": arima_and_oscillator, "unscented": unscented}
