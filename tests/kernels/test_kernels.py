import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import ssmjax as sj
from tests.oracles import dense

LAGS = np.array([-7.3, 0.0, 1e-7, 0.4, 2.0, 11.0, 1e4 + 0.1])


def wave(period):
    return np.cos(2 * np.pi * LAGS / period)


def matern(order, variance=1.0, lengthscale=1.0):
    return dense.matern(LAGS, order, variance, lengthscale)


def periodic(lengthscale):
    return 2 * np.exp(-2 * np.sin(np.pi * LAGS / 5) ** 2 / lengthscale**2)


STATIONARY = {
    "high order": (lambda: sj.Matern(7, 2.0, 3.0), matern(7, 2, 3)),
    "scaled cosine": (lambda: 3 * sj.Cosine(2.5), 3 * wave(2.5)),
    "periodic": (lambda: sj.Periodic(5.0, 2.0, 0.7, harmonics=20), periodic(0.7)),
    "sharp periodic": (lambda: sj.Periodic(5.0, 2.0, 0.2, harmonics=45), periodic(0.2)),
    "quasi-periodic": (
        lambda: sj.Periodic(5.0, 2.0, 2.0, 10) * sj.Matern(1, 1.0, 9.0),
        periodic(2) * matern(1, 1, 9),
    ),
    "spectral": (
        lambda: sj.SpectralMatern(2, [1.0, 2.0], [3.0, 4.0], [0.0, np.pi]),
        matern(2, 1, 3) + matern(2, 2, 4) * wave(2),
    ),
    "product of sums": (
        lambda: (sj.Matern(0) + sj.Matern(1)) * (sj.Matern(2) + sj.Cosine(3.0)),
        (matern(0) + matern(1)) * (matern(2) + wave(3)),
    ),
    "like terms": (
        lambda: sum(sj.Matern(1, j, 2.0 * j) * sj.Cosine(3.0 * j) for j in (1, 2, 3)) + sj.Matern(0),
        sum(matern(1, j, 2 * j) * wave(3 * j) for j in (1, 2, 3)) + matern(0),
    ),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_a_stationary_kernel_has_its_textbook_covariance_and_stays_stationary(name):
    build, expected = STATIONARY[name]

    @jax.jit
    def evaluate(kernel):
        return kernel(LAGS), [
            [each.dense() for each in own.matrices(0.6, None)[:3]] for own in (kernel, kernel.packed())
        ]

    found, (matrices, packed) = evaluate(build())
    transition, process, stationary = map(np.asarray, matrices)
    assert_allclose(found, expected, atol=1e-10)
    assert_allclose(transition @ stationary @ transition.T + process, stationary, atol=1e-12)
    assert_allclose(packed, matrices, atol=1e-14)


@pytest.mark.parametrize("step", [1e-5, 0.3, 0.4, 30.0])
def test_a_damped_trend_solves_its_differential_equation(step):
    drift = np.array([[0, 1], [0, -1 / 3]])
    expected = integrate.quad_vec(
        lambda s: 2 * np.outer(*[linalg.expm(drift * s)[:, 1]] * 2), 0, step, epsrel=1e-13
    )[0]
    transition, process, initial, _ = jax.jit(sj.LocalTrend.matrices)(sj.LocalTrend(2.0, 3.0), step, None)
    assert_allclose(transition.dense(), linalg.expm(drift * step), atol=1e-14)
    assert_allclose(process.dense(), expected, rtol=1e-11)
    assert_allclose(initial.dense(), [[0, 0], [0, 3]])


def test_a_drifting_season_equals_its_dense_covariance():
    t, y = np.array([0, 0.5, 2, 2.2, 7]), np.array([1.0, -1, 0.3, 0.2, 2])
    waves = [
        (1 + j * np.minimum.outer(t, t) / 10) * np.cos(2 * np.pi * j * dense.lags(t) / 6) for j in (1, 2)
    ]
    model = sj.GaussianProcess(sj.LocalSeason(6.0, 2, [0.1, 0.2], 1.0), 0.3)
    assert_allclose(
        sj.log_likelihood(model, t, y), dense.log_likelihood(sum(waves) + 0.3 * np.eye(5), y), rtol=1e-11
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.Matern(1.5), "order"),
        (lambda: sj.Matern(0, variance=-1.0), "variance must be positive"),
        (lambda: sj.Matern(0, lengthscale=np.inf), "lengthscale must be positive and finite"),
        (lambda: sj.Matern(0, variance=[1.0, 2.0]), "variance must be a single number"),
        (lambda: sj.SpectralMatern(0, [1.0], [1.0, 2.0], [1.0]), "vectors of one length"),
        (lambda: sj.LocalLevel(1.0) * sj.Cosine(2.0), "Only stationary kernels multiply"),
        (lambda: sj.LocalSeason(12.0, 3, [1.0, 2.0]), "each of the 3 harmonics"),
        (lambda: sj.Regression([-1]), "columns"),
    ],
)
def test_bad_kernels_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class Decays(sj.StateSpaceKernel):
    """Independent exponential kernels, read through weights."""

    weights: jax.Array = sj.parameter()

    def transition(self, step):
        return jax.numpy.diag(jax.numpy.exp(-step / np.array([1.0, 3.0])))

    def initial_covariance(self):
        return np.eye(2)

    def observation(self, x):
        return self.weights


@pytest.mark.parametrize(
    ("combine", "expected"),
    [
        (lambda own: own, lambda own: own),
        (lambda own: own * 1.0, lambda own: own),
        (lambda own: sj.Matern(1) * own + sj.Matern(0), lambda own: matern(1) * own + matern(0)),
        (lambda own: own * (own + sj.Cosine(3.0)), lambda own: own * (own + wave(3))),
    ],
)
def test_products_keep_the_observation_vector_of_an_own_kernel(combine, expected):
    found = jax.jit(lambda kernel: kernel(LAGS))(combine(Decays([1.0, 2.0])))
    assert_allclose(found, expected(matern(0) + matern(0, 4, 3)), atol=1e-10)


def test_an_own_kernel_has_the_dense_likelihood_and_its_slips_are_named():
    t, y = np.array([0, 0.5, 2, 2.2, 7]), np.array([1.0, -1, 0.3, 0.2, 2])
    covariance = dense.matern(dense.lags(t), 0, 1, 1) + dense.matern(dense.lags(t), 0, 4, 3) + 0.3 * np.eye(5)
    found = sj.log_likelihood(sj.GaussianProcess(Decays([1.0, 2.0]), 0.3), t, y)
    assert_allclose(found, dense.log_likelihood(covariance, y), rtol=1e-11)
    with pytest.raises(ValueError, match=r"Decays.observation gives the shape \(3,\)"):
        Decays([1.0, 2.0, 3.0])(0.0)

    class Wandering(Decays):
        stationary = False

    with pytest.raises(NotImplementedError, match="must define process_covariance"):
        sj.log_likelihood(sj.GaussianProcess(Wandering([1.0, 2.0]), 0.3), t, y)


class Written(sj.StateSpaceKernel):
    """Stationary only if `gain` is 1."""

    gain: jax.Array = sj.parameter()

    def transition(self, step):
        return [[jax.numpy.exp(-step)]]

    def initial_covariance(self):
        return [[1.0]]

    def process_covariance(self, step):
        return [[-self.gain * jax.numpy.expm1(-2 * step)]]


def test_an_own_kernel_that_wanders_cannot_pass_for_a_stationary_one():
    for build in lambda: Written(1.001), jax.jit(lambda: Written(np.array(3.0))):
        with pytest.raises(ValueError, match="stationary = False"):
            build()
    assert_allclose(Written(1.0)(LAGS), matern(0), atol=1e-12)
    assert_allclose(jax.jit(lambda gain: Written(gain)(LAGS))(1.0), matern(0), atol=1e-12)


def test_an_own_process_covariance_is_used_on_regular_times():
    t, y = np.arange(6.0), np.array([1.0, -1, 0.3, 0.2, 2, 0])
    # A traced gain cannot be refused. The variance then moves from 1 to the gain.
    found = jax.jit(lambda gain: sj.log_likelihood(sj.GaussianProcess(Written(gain), 0.3), t, y))(3.0)
    covariance = (3 - 2 * np.exp(-2 * np.minimum.outer(t, t))) * np.exp(-np.abs(t[:, None] - t))
    assert_allclose(found, dense.log_likelihood(covariance + 0.3 * np.eye(6), y), rtol=1e-11)


def test_an_input_that_float32_cannot_tell_from_the_level_is_named():
    t, x = np.arange(20.0), np.random.default_rng(0).normal(size=(20, 2))
    with jax.enable_x64(False):
        model = sj.GaussianProcess(sj.LocalLevel(0.01) + sj.Regression(2), 0.25)
        assert np.isfinite(sj.log_likelihood(model, t, x[:, 1], x + np.array([0, 1e3])))
        with pytest.warns(UserWarning, match="Column 1 of x varies by only"):
            sj.log_likelihood(model, t, x[:, 1], x + np.array([0, 2e5]))
