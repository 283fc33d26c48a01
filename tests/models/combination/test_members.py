import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.models.combination.lead_errors import errors_that_grow
from ssmjax.recipes.auto.members import structural_template


def test_the_fast_filter_equals_the_gaussian_process_that_it_stands_for():
    rng = np.random.default_rng(0)
    members = structural_template("quarterly", (4.0,), ("inputs",), 2, False).members
    t, x = np.cumsum(rng.uniform(0.5, 2, 24)), rng.normal(size=(24, 1))
    values = rng.normal(size=(20, 2)).cumsum(0)
    values[[3, 11]] = np.nan

    @jax.jit
    def fast(members):
        def step(state, row):
            t, length, values, x = row
            system = members.system(length, ())
            return members.update(system, members.predict(system, state, t, x)[0], t, values, x), None

        rows = t[:20], np.diff(t[:20], prepend=t[0]), values, x[:20]
        return members.forecast(jax.lax.scan(step, members.initial_state(2), rows)[0], t[19], t[20:], x[20:])

    (means, variances), design = fast(members), members.design(t, x)
    for member, scale in (0, 0), (5, 1), (12, 1):
        process = members.process(member)
        expected = sj.forecast(
            process, sj.filter(process, t[:20], values[:, scale], design[:20]).state, t[20:], design[20:]
        )
        assert_allclose(means[:, member, scale], expected.mean, rtol=1e-7)
        assert_allclose(variances[:, member], expected.variance, rtol=1e-7)


def test_a_spread_that_grows_like_a_random_walks_gives_its_correlations():
    steps = np.arange(1.0, 7)
    errors = jax.jit(errors_that_grow, static_argnums=2)(jnp.sqrt(steps), jax.random.key(0), 20000)
    expected = np.minimum.outer(steps, steps) / np.sqrt(np.outer(steps, steps))
    assert_allclose(np.cov(errors.T), expected, atol=0.04)
