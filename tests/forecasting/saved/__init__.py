"""Files that released versions saved, with the forecasts they gave. Later versions must give the same.

`python -m tests.forecasting.saved` adds the files that the installed version's format lacks, and the list of
its classes. Run it when a format is released, and never replace a file: users have files like them.
"""

import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import ssmjax as sj

FOLDER = Path(__file__).parent


class Keepsake(sj.Model):
    """A user's model that holds distributions and a filter's result, which none of ssmjax's own does."""

    kept: tuple
    inner: sj.Model
    input_size: int = eqx.field(static=True, default=1)

    def initial_state(self):
        return self.kept[0].state

    def step(self, state, t, y, x):
        return self.inner.step(state, t, y, x)


class Saturating(eqx.Module):
    """A user's function, for a nonlinear model."""

    limit: jax.Array

    def __call__(self, state, x):
        return self.limit * jnp.tanh(state / self.limit)


def load(path):
    return sj.load(path, classes=[Keepsake, Saturating])


def classes_held(version):
    """The saved names of ssmjax's classes in the files of a format."""
    found = set()
    for path in FOLDER.glob(f"*-{version}.ssmjax"):
        header = zipfile.ZipFile(path).read("forecaster.json")
        json.loads(header, object_hook=lambda entry: found.add(entry.get("class")) or entry)
    return found - {None, "Keepsake", "Saturating"}


def table(name=""):
    """Quarterly rows, of which the last four are for the update and the forecast."""
    random, length = np.random.default_rng(0), 204 if name.startswith("gp-cycle") else 44
    price = random.normal(size=length)
    y = 20 + 3 * np.sin(np.pi * np.arange(length) / 2) + price + 0.3 * random.normal(size=length).cumsum()
    if name.startswith("gp-cycle"):
        y += 8 * np.sin(2 * np.pi * np.arange(length) / 13 + 0.2 * random.normal(size=length).cumsum())
    if name.startswith(("poisson", "negative-binomial", "bernoulli")):
        y = 1.0 * (y > 20) if name.startswith("bernoulli") else np.round(y - 12)
    if name.startswith("gpssm-draws"):
        y = (y - 20) / 3
    return pd.DataFrame({"ds": pd.date_range("2010", periods=length, freq="QS"), "y": y, "price": price})


def forecast(forecaster, name):
    """A forecast after an update, which depends on everything in the file, beside the model's description."""
    # A learner's later steps depend on the coordinates of its state, so this one stops after its first.
    rows = table(name)[: 8 if name.startswith("partly-identified-online") else None]
    later = rows[3:-2] if name.startswith("partly-identified") else rows[-4:-2]
    future = rows[-2:] if forecaster.fitted_model()[0].input_size or name.startswith("naive") else None
    result = forecaster.update(later).predict(2, 80, future=future)
    if name.startswith("keepsake") and name != "keepsake-1":
        kept = [each for each in forecaster.fitted_model()[0].kept if isinstance(each, sj.Prediction)]
        result["kept"] = float(jax.jit(lambda kept: sum(each.variance.sum() for each in kept))(kept))
    return result.assign(model=forecaster.summary()["model"][0])
