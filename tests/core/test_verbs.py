import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from ssmjax.core.xla import with_loop_threshold
from tests.white_noise import WhiteNoise

MODEL = sj.GaussianProcess(sj.Matern(0), 0.1)
T, Y = np.arange(3.0), np.array([1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.log_likelihood(MODEL, [2, 0, 1], Y), r"t\[1\] = 0 follows 2. Sort"),
        (lambda: sj.log_likelihood(MODEL, T, Y[:2]), r"y has shape \(2,\)"),
        (lambda: sj.log_likelihood(MODEL, T, Y[:, None]), r"y has shape \(3, 1\)"),
        (lambda: sj.log_likelihood(MODEL, T, [1, np.inf, 3]), r"y\[1\] is inf. Use NaN"),
        (lambda: sj.log_likelihood(MODEL, [0, np.nan, 2], Y), r"t\[1\] is nan"),
        (lambda: sj.log_likelihood(MODEL, T.astype("M8[D]"), Y), "t must hold real numbers.*Forecaster"),
        (lambda: sj.log_likelihood(MODEL, [], []), "at least one time"),
        (lambda: sj.log_likelihood(MODEL, T, Y, Y), "takes no inputs"),
        (
            lambda: sj.log_likelihood(sj.GaussianProcess(sj.Regression(2), 1.0), T, Y),
            r"needs inputs.*\(3, 2\)",
        ),
        (
            lambda: sj.filter(sj.GaussianProcess(sj.Regression(1), 1.0), T, Y, [1, np.nan, 1]),
            r"x\[1, 0\] is nan",
        ),
        (lambda: sj.forecast(MODEL, sj.filter(MODEL, T, Y).state, [1.0]), "before the state's time of 2"),
        (lambda: sj.sample(MODEL, T, key=jax.random.key(0), num_samples=0), "num_samples"),
        (lambda: sj.GaussianProcess(sj.Matern(0), -1.0), "noise_variance must be finite and not negative"),
        (lambda: sj.Gaussian(jnp.zeros(1), jnp.ones(1)).quantile(90), "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_kernel_or_a_model_without_a_smoother_is_pointed_elsewhere():
    with pytest.raises(TypeError, match="A kernel goes inside GaussianProcess"):
        sj.filter(sj.Matern(0), T, Y)
    with pytest.raises(NotImplementedError, match=r"give its state to ssmjax\.forecast"):
        sj.predict(WhiteNoise(0.0, 1.0), T, Y, T)


def test_traced_times_out_of_order_give_nan_and_a_status():
    model, t = WhiteNoise(0.0, 1.0), jnp.array([2.0, 0.0, 1.0])
    value, gradient = jax.jit(jax.value_and_grad(sj.log_likelihood))(model, t, Y)
    run = jax.jit(sj.filter)(model, t, Y)
    assert np.isnan([value, gradient.mean, *run.predictions.mean]).all()
    assert not run.ok


def test_a_masked_value_is_missing():
    model = WhiteNoise(0.0, 1.0)
    assert sj.log_likelihood(model, T, np.ma.masked_equal(Y, 2)) == sj.log_likelihood(
        model, T, [1, np.nan, 3]
    )


def test_new_parameters_and_data_do_not_trace_again():
    traces = []

    class Counting(WhiteNoise):
        def initial_state(self):
            traces.append(1)
            return ()

    sj.log_likelihood(Counting(0, 1), T, Y)
    sj.log_likelihood(Counting(0.5, jnp.array(2.0)), [3, 4, 9], jnp.array([1, 2, 3]))
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "--xla_backend_extra_options={}=10000000"),
        ("--other=1", "--other=1 --xla_backend_extra_options={}=10000000"),
        ("--xla_backend_extra_options=a=b", "--xla_backend_extra_options={}=10000000,a=b"),
        ("--xla_backend_extra_options={}=5", "--xla_backend_extra_options={}=5"),
    ],
)
def test_the_users_xla_flags_are_kept(before, after):
    name = "xla_cpu_small_while_loop_byte_threshold"
    assert with_loop_threshold(before.format(name)) == after.format(name)


def test_xla_flags_may_name_a_file(tmp_path):
    (path := tmp_path / "flags").write_text("--other=1\n")
    assert with_loop_threshold(str(path)).split()[0] == "--other=1"
    assert with_loop_threshold(str(tmp_path / "absent")) == str(tmp_path / "absent")


def test_times_that_float32_has_already_blurred_are_refused(float32):
    model, t = sj.GaussianProcess(sj.Matern(0), 0.1), jnp.asarray(1.7e9 + 60 * np.arange(20))
    with pytest.raises(ValueError, match="Subtract the first time"):
        sj.log_likelihood(model, t, np.zeros(20))
