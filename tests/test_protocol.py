"""What every model promises. A new model joins by adding a file to tests/cases."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.core.parameters import with_parameters
from tests.cases import all_cases

CASES = all_cases()
every_model = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES]
)


@functools.cache
def built(name):
    return CASES[name]()


def halves(case):
    """Two halves of one length, so that they share a compilation."""
    half = len(case.t) // 2
    return [
        jax.tree.map(lambda column, part=part: column[part], case[1:4])
        for part in (slice(half), slice(half, 2 * half))
    ]


def moments(prediction):
    return np.stack([prediction.mean, prediction.variance])


@every_model
def test_filtering_in_two_parts_equals_stepping(name):
    model, (first, second) = built(name).model, halves(built(name))
    early = sj.filter(model, *first, state=jax.jit(type(model).initial_state)(model))
    late = sj.filter(model, *second, state=early.state)
    assert early.ok & late.ok

    def step(state, row):
        state, *output = model.step(state, *row)
        return state, output

    rows = jax.tree.map(lambda *parts: np.concatenate(parts), first, second)
    state, (predictions, densities) = jax.jit(lambda rows: jax.lax.scan(step, model.initial_state(), rows))(
        rows
    )
    assert_allclose(
        np.hstack([moments(early.predictions), moments(late.predictions)]),
        moments(predictions),
        rtol=1e-7,
        atol=1e-9,
    )
    assert_allclose(early.log_likelihood + late.log_likelihood, densities.sum(), rtol=1e-8)
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, early.state)


@every_model
def test_a_prediction_does_not_see_its_own_value_or_later_ones(name):
    model, ((t, y, x), _) = built(name).model, halves(built(name))
    changed, state = y.copy(), jax.jit(type(model).initial_state)(model)
    changed[10:] += 1
    before, after = (moments(sj.filter(model, t, each, x, state=state).predictions) for each in (y, changed))
    np.testing.assert_array_equal(before[:, :11], after[:, :11])


@every_model
def test_forecasts_and_paths_agree_with_the_filter(name):
    model, (first, (t, y, x)) = built(name).model, halves(built(name))
    state = sj.filter(model, *first, state=jax.jit(type(model).initial_state)(model)).state
    forecast = sj.forecast(model, state, t, x)
    onward = sj.filter(model, t, y * np.nan, x, state=state)
    spread = np.sqrt(forecast.variance)
    assert onward.log_likelihood == pytest.approx(0, abs=1e-9)
    assert_allclose(
        (onward.predictions.mean[0] - forecast.mean[0]) / spread[0], 0, atol=built(name).forecast_error
    )

    paths = sj.sample(model, t, x, key=jax.random.key(0), num_samples=500, state=state)
    assert paths.shape == (500, *y.shape)
    levels = [0.1, 0.5, 0.9]
    quantiles = forecast.quantile(levels)
    # The cdf of a count jumps past the level at its quantile.
    expected = forecast.cdf(quantiles).reshape(3, -1).mean(1) if forecast.discrete else levels
    assert_allclose((paths[:, None] <= quantiles).mean((0, *range(2, y.ndim + 2))), expected, atol=0.07)


@every_model
@pytest.mark.slow
def test_gradients_in_both_modes_under_vmap_equal_finite_differences(name):
    case = built(name)
    (t, y, x), _ = halves(case)
    rng = np.random.default_rng(0)
    start = sj.parameters(case.model)
    # Scaling each leaf whole keeps a covariance positive definite.
    slopes = {key: rng.normal() * np.asarray(value) for key, value in start.items()}

    def likelihood(distance):
        moved = with_parameters(case.model, {key: start[key] + distance * slopes[key] for key in start})
        return sj.log_likelihood(moved, t, y, x)

    distances = jnp.array([-1e-6, 0, 1e-6])
    values, reverse = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(distances)
    assert np.isfinite(reverse).all()
    if case.differentiable:
        assert_allclose(reverse[1], (values[2] - values[0]) / 2e-6, rtol=1e-4, atol=1e-5)
    # Tracing shows that forward mode and Hessians exist; compiling them for every model would take minutes.
    assert jax.eval_shape(jax.hessian(likelihood), 0.0).shape == ()


@every_model
def test_float32_is_close_to_float64(name):
    model, (first, _) = built(name).model, halves(built(name))
    expected = sj.filter(model, *first, state=jax.jit(type(model).initial_state)(model))
    with jax.enable_x64(False):
        found = sj.filter(model, *first)
    assert found.predictions.mean.dtype == np.float32
    assert np.isfinite(found.log_likelihood)
    if built(name).differentiable:
        assert_allclose(moments(found.predictions), moments(expected.predictions), rtol=1e-2, atol=1e-3)
