import json
import sys
import tempfile
import zipfile
from pathlib import Path

import jax
import numpy as np

import ssmjax as sj
from ssmjax.learning.bayes.averaged import Averaged
from tests.forecasting.saved import FOLDER, Keepsake, forecast, table

jax.config.update("jax_enable_x64", True)
ROWS = table()[:40]


def named(model, rows=ROWS, inputs="price", **options):
    return sj.Forecaster(model, inputs=inputs, **options).fit(rows)


def given(model, rows=ROWS):
    return named(model, rows, "price" if model.input_size else None, learn=False)


def structural():
    """Its diffuse start takes five values to identify."""
    kernel = sj.LocalLevel(0.1) + sj.LocalSeason(4, 2, 0.01) + sj.Regression(1)
    return sj.GaussianProcess(kernel, 0.1)


def keepsake():
    inner, t, y = structural(), np.arange(-3.0, 0), ROWS["y"].to_numpy()[:3]
    pair = sj.Aggregation([sj.GaussianProcess(sj.Matern(0), 0.1), sj.StudentTProcess(sj.Matern(0), 0.1, 4.0)])
    ensemble, state = named("auto", inputs=None).fitted_model()
    kept = (
        sj.filter(inner, t, y, ROWS[["price"]].to_numpy()[:3]),
        sj.filter(pair, t, y).predictions,
        sj.forecast(ensemble, state, np.array([40.0])),
        sj.MultivariateGaussian(np.zeros(2), np.eye(2)),
    )
    return Keepsake(kept, inner)


HEAVY = sj.GaussianProcess(
    2.0 * sj.Matern(1, 1.0, 9.0) + sj.Periodic(4.0), 0.5, trend=sj.Polynomial([20.0, 0.01]), noise_df=4.0
)
CASES = {
    **{
        name: lambda name=name: named(name)
        for name in ("auto", "gp", "student-t", "online-gp", "seasonal", "switching", "switching-vb", "gpssm")
    },
    # One value is too few for any model, which leaves the fallback.
    "naive": lambda: named("gp", ROWS[38:].assign(y=[20.0, np.nan])),
    "auto-without-inputs": lambda: named("auto", inputs=None),
    "auto-several-seasons": lambda: named("auto", season_length=[4, 10]),
    "auto-profiles": lambda: named("auto", season_length=[4, 8], holidays="DE"),
    "new-kernels": lambda: given(
        sj.GaussianProcess(sj.ARIMA(0.1, ar=[0.3], differences=1) + sj.Oscillator(4.0, 4.0, 20.0), 1.0)
    ),
    "gp-cycle": lambda: named("gp", table("gp-cycle")[:-4]),
    "seasonal-full-kernel": lambda: named("seasonal", inputs=None),
    "heavy-tails": lambda: given(HEAVY),
    "diffuse-linear-gaussian": lambda: given(
        sj.LinearGaussian([[1, 1], [0, 1]], np.diag([0.1, 0.01]), [1, 0], 4.0, diffuse=True)
    ),
    "aggregation": lambda: given(
        sj.Aggregation([structural(), sj.StudentTProcess(sj.LocalLevel(), 1.0, 4.0)])
    ),
    "partly-identified": lambda: given(structural(), ROWS[:3]),
    "partly-identified-online": lambda: given(sj.OnlineGP(structural()), ROWS[:3]),
    "averaged": lambda: given(Averaged(structural(), {"noise_variance": np.array([0.1, 0.2])})),
    "p-markov": lambda: given(sj.OnlineGP.paper(2).process),
    "randomized-switching": lambda: given(
        sj.RandomizedSwitchingRegression([0.01 * np.eye(2), np.eye(2)], intercept=True, key=jax.random.key(0))
    ),
    "keepsake": lambda: given(keepsake()),
}

with tempfile.TemporaryDirectory() as folder:
    given(HEAVY).save(probe := Path(folder) / "probe")
    version = json.loads(zipfile.ZipFile(probe).read("forecaster.json"))["format"]

for name in sys.argv[1:] or CASES:
    path = FOLDER / f"{name}-{version}.ssmjax"
    if not path.with_suffix(".csv").exists():
        forecaster = CASES[name]()
        forecaster.save(path)
        forecast(forecaster, name).to_csv(path.with_suffix(".csv"), index=False)
        print(f"{path.name}: {path.stat().st_size:,} bytes, {forecaster.summary()['model'][0]}")
