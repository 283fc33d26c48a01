import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import constraints

import ssmjax as sj
from tests.white_noise import WhiteNoise

T = np.arange(80.0)
COVARIANCE = np.array([[1.0, -0.7, 0.2], [-0.7, 2.0, 0.1], [0.2, 0.1, 0.5]])
Y = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, len(T))
SCATTER = Y.T @ Y / len(Y)


class VectorNoise(sj.Model):
    covariance: jax.Array = sj.parameter(constraints.positive_semidefinite)
    output_shape = (3,)

    def initial_state(self):
        return ()

    def step(self, state, t, y, x):
        prediction = sj.MultivariateGaussian(jnp.zeros(3), self.covariance)
        return state, prediction, prediction.log_prob(y)


def fitted_covariance(start, y=Y, **options):
    fitted = sj.fit(VectorNoise(start), T, y, **options)
    assert fitted.converged
    return fitted.model.covariance


@given(st.integers(0, 2**32 - 1), st.sampled_from(["none", "blocks", "band", "variances", "row"]))
def test_any_coordinates_give_a_covariance_with_its_held_entries(seed, pattern):
    rng, (i, j) = np.random.default_rng(seed), np.indices((3, 3))
    zeros = {"blocks": (i + j) % 2 == 1, "band": abs(i - j) > 1, "row": (i == 1) | (j == 1)}
    held = zeros.get(pattern, (i == j) & (pattern == "variances"))
    units = 10 ** rng.uniform(-4, 4, 3)
    start = np.where(zeros.get(pattern, False), 0, COVARIANCE) * np.outer(units, units)
    free, rebuild = sj.unconstrain(VectorNoise(start), {"covariance": held & (pattern != "row")})
    assert_allclose(rebuild(free).covariance, start, rtol=1e-12)

    moved = np.asarray(rebuild({"covariance": free["covariance"] + rng.normal(0, 2, 6)}).covariance)
    assert_array_equal(moved[held], start[held])
    assert (moved != start)[~held].all()
    assert_allclose(moved, moved.T, rtol=1e-14)
    assert np.linalg.eigvalsh(moved / np.outer(units, units)).min() > -1e-12


def test_a_covariance_in_mixed_units_reaches_the_scatter():
    units = np.array([1e-6, 1, 1e9])
    assert_allclose(fitted_covariance(np.eye(3), Y * units), SCATTER * np.outer(units, units), rtol=1e-4)


def test_a_covariance_can_be_held_diagonal_or_in_blocks():
    diagonal = fitted_covariance(np.eye(3), fixed={"covariance": ~np.eye(3, dtype=bool)})
    assert_allclose(diagonal, np.diag(np.diag(SCATTER)), rtol=1e-5)
    blocks = fitted_covariance(np.eye(3), fixed=["covariance[2, :2]"])
    assert_allclose(blocks, SCATTER * [[1, 1, 0], [1, 1, 0], [0, 0, 1]], rtol=1e-5)


def test_a_held_covariance_that_is_not_zero_leaves_the_rest_at_a_stationary_point():
    found = np.asarray(fitted_covariance(COVARIANCE, fixed=["covariance[0, 1]", "covariance[2, 2]"]))
    assert (found[1, 0], found[2, 2]) == (-0.7, 0.5)
    inverse = np.linalg.inv(found)
    slope = inverse - inverse @ SCATTER @ inverse
    assert_allclose(slope[[0, 1, 2, 2], [0, 1, 0, 1]], 0, atol=1e-5)


def test_zeros_stay_zero_under_jit_too():
    def fit(level):
        start = sj.GaussianProcess(sj.LocalLevel(level), 1.0)
        return sj.fit(start, T, Y[:, 0].cumsum(), priors={"variance": dist.LogNormal()})

    fitted = jax.jit(fit)(0.0)
    assert fitted.converged
    assert fitted.model.kernel.variance == 0
    assert_allclose(fitted.model.noise_variance, Y[:, 0].cumsum().var(ddof=1), rtol=1e-5)


def test_a_prior_cannot_take_a_parameter_out_of_its_constraint():
    found = fitted_covariance(np.eye(3), priors={"covariance": dist.Uniform(-4.0, 4.0)})
    assert_allclose(found, SCATTER, rtol=1e-4)
    wide = {"variance": dist.Uniform(-2.0, 2.0)}
    assert sj.fit(WhiteNoise(0.0, 1.0), T, 0 * T, priors=wide).model.variance >= 0
    assert_allclose(sj.fit(WhiteNoise(0.0, 1.0), T, T, priors=wide).model.variance, 2, rtol=1e-6)


def test_a_loop_of_ones_own_trains_a_network_and_a_model_together():
    x = np.linspace(-2, 2, len(T))[:, None]
    y = np.tanh(2 * x[:, 0]) + 0.1 * Y[:, 0]
    pair = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0)), WhiteNoise(0.0, 0.02)
    free, rebuild = sj.unconstrain(pair, fixed="mean")
    optimizer = optax.adam(0.05)

    def loss(free):
        network, model = rebuild(free)
        return -sj.log_likelihood(model, T, y - jax.vmap(network)(x))

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    _, model = rebuild(jax.lax.scan(step, (free, optimizer.init(free)), length=600)[0][0])
    assert model.mean == 0
    assert_allclose(model.variance, 0.01 * SCATTER[0, 0], rtol=0.2)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ("transition[2, 0]", r"entries that transition lacks: its shape is \(2, 2\)"),
        ({"transition": np.ones(3, bool)}, "entries that transition lacks"),
        ({"learning_rate": 0.5}, "must be a mask of True and False"),
        ("transition[0, 0]", "tied together by its constraint"),
    ],
)
def test_entries_that_cannot_be_fixed_are_named(fixed, message):
    model = sj.Aggregation([WhiteNoise(0.0, 1.0)] * 2, transition=np.full((2, 2), 0.5))
    with pytest.raises(ValueError, match=message):
        sj.unconstrain(model, fixed)
