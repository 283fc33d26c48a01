import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import ssmjax as sj
from ssmjax.models.gpssm import GPStateSpace, HilbertBasis, ParticleGibbs
from ssmjax.models.gpssm.start import first_states, hidden_coordinates

KEY, T = jax.random.key(0), np.arange(150)
RANDOM = np.random.default_rng(0)
STATES = 0.4 * RANDOM.normal(size=len(T))
for i in T[1:]:
    STATES[i] += np.tanh(2 * STATES[i - 1])
Y = np.where(T % 20 == 7, np.nan, STATES + 0.1 * RANDOM.normal(size=len(T)))


def fit(half_width=4.0, noise_variance=0.01, **options):
    model = GPStateSpace(HilbertBasis(half_width, 12), noise_variance=noise_variance)
    return sj.fit(model, T, Y, **{"key": KEY, "num_warmup": 100, "num_samples": 200, **options})


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_true_function_lies_in_a_band_that_widens_away_from_the_data():
    result, grid = fit(), np.linspace(-3, 3, 13)
    assert result.converged
    f = result.model.predict_transition(grid, latent=True)
    errors, deviations = np.asarray(f.mean)[:, 0] - np.tanh(2 * grid), np.sqrt(f.variance)[:, 0]
    assert (np.abs(errors) < 3 * deviations).all()
    assert 3 * deviations[[4, 8]].max() < deviations[[0, -1]].min()
    assert result.model.draws.process_covariance.mean() == pytest.approx(0.16, rel=0.25)


@pytest.mark.slow
def test_states_outside_the_domain_give_a_warning():
    with pytest.warns(UserWarning, match="outside the domain .* Raise half_width"):
        fit(half_width=1.0)


@pytest.mark.slow
def test_chains_that_do_not_mix_give_a_warning():
    # From a start with almost no process noise, the states cannot move to the data quickly.
    with pytest.warns(UserWarning, match="have not mixed: R-hat is"):
        assert not fit(noise_variance=3.0, start=np.zeros(len(T))).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "needs a key"),
        ({"optimizer": None}, "no option 'optimizer'"),
        ({"num_particles": 1}, "num_particles must be"),
        ({"num_leapfrog_steps": -1}, "num_leapfrog_steps must be"),
        ({"start": np.zeros(3)}, "start has shape"),
        ({"start": Y}, r"start\[7, 0\] is nan"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.slow
def test_numpyro_gives_chains_thinning_and_arviz():
    arviz = pytest.importorskip("arviz")
    model = GPStateSpace(
        HilbertBasis(4, 6),
        observation=lambda state: -(state[0] ** 3),
        process_covariance=0.16,
        noise_variance=0.01,
    )
    options = {
        "num_warmup": 20,
        "num_samples": 40,
        "thinning": 4,
        "num_chains": 2,
        "chain_method": "vectorized",
    }
    mcmc = MCMC(ParticleGibbs(model), **options)
    mcmc.run(KEY, T, -(STATES**3), extra_fields=("step_sizes.transition",))
    posterior = arviz.from_numpyro(mcmc).posterior
    assert posterior["weights"].shape == (2, 10, 1, 6)
    assert np.corrcoef(posterior["states"].values.mean((0, 1, 3)), STATES)[0, 1] > 0.98
    assert len(model.with_draws(mcmc.get_samples(), 5).draws.weights) == 5
    step_sizes = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["step_sizes.transition"])
    assert (step_sizes != 1).all() and (step_sizes == step_sizes[:, :1]).all(), "tuned in warm-up only"


def test_the_start_agrees_with_a_known_observation():
    model = GPStateSpace(HilbertBasis([3, 5], 3, center=[1, 0]), state_size=2, observation=[2, -1])
    states = first_states(model, STATES, None)
    np.testing.assert_allclose(states @ [2, -1], STATES, atol=1e-12)
    assert np.linalg.matrix_rank(states - states.mean(0)) == 2


def test_a_hidden_coordinate_remembers_a_delayed_input():
    x = np.random.default_rng(1).normal(size=(2000, 1))
    hidden = hidden_coordinates(np.roll(x, 1), x, 1, 5)
    assert abs(np.corrcoef(hidden[:, 0], x[:, 0])[0, 1]) > 0.99


@pytest.mark.slow
def test_a_hidden_state_mixes_in_float32_and_learns_an_oscillator():
    random, y = np.random.default_rng(0), np.zeros(80)
    for i in range(2, len(y)):
        y[i] = 1.4 * y[i - 1] - 0.8 * y[i - 2] + 0.3 * random.normal()
    t = np.arange(len(y))
    with jax.enable_x64(False):
        model = GPStateSpace(sj.LinearBasis([9, 9], variance=1000), state_size=2, noise_variance=0.001)
        result = sj.fit(model, t, y, key=KEY, num_warmup=200, num_samples=500, num_leapfrog_steps=20)
    assert result.converged
    # The axes are arbitrary, but the transition's trace and determinant are not.
    transitions = np.asarray(result.model.draws.weights)[..., 1:] / 9
    assert np.median(np.trace(transitions, axis1=1, axis2=2)) == pytest.approx(1.4, abs=0.15)
    assert np.median(np.linalg.det(transitions)) == pytest.approx(0.8, abs=0.15)
