import jax
import pytest
from numpy.testing import assert_allclose

from ssmjax.models.combination.profiles import Profiles
from ssmjax.models.combination.structural import Structural
from tests.cases.auto import fitted


@pytest.mark.parametrize(("seasons", "kind"), [((3.0, 30.5), Structural), ((24.0, 168.0), Profiles)])
def test_advancing_equals_stepping(seasons, kind):
    model, t, y, x, *_ = fitted(seasons, 200)
    y[100:103], y[150:] = 0, y[150:] + 30
    assert isinstance(model.members, kind)

    @jax.jit
    def both(model):
        start, rows = model.initial_state(), (t[:190], y[:190], x[:190])
        stepped, _ = jax.lax.scan(lambda state, row: (model.step(state, *row)[0], None), start, rows)
        return model.advance(start, *map(jax.numpy.asarray, (t, y, x)), 190), stepped

    advanced, stepped = both(model)
    assert stepped.lead_errors.number.all() and stepped.surprises.steps.all()
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-8, atol=1e-10), advanced, stepped)
