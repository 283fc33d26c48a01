import pkgutil
import sys

import jax
import numpy as np
import numpyro.distributions as dist

import ssmjax as sj
from ssmjax.forecasting.forecaster import fitted_panel
from ssmjax.forecasting.migrations import FORMAT
from ssmjax.forecasting.saved_classes import SAVED_CLASSES
from tests.cases.gpssm import controlled
from tests.forecasting.saved import FOLDER, Keepsake, Saturating, classes_held, forecast, load, table

jax.config.update("jax_enable_x64", True)
ROWS = table()[:40]


def build(saved_name, *arguments):
    """An object of a class that is not public, wherever this version defines it."""
    return pkgutil.resolve_name(f"ssmjax.{SAVED_CLASSES[saved_name]}")(*arguments)


FACTORS = build("Factors", np.zeros(()), np.sin(np.arange(256.0)).reshape(64, 4), np.ones((64, 4)))


def named(model, rows=ROWS, inputs="price", **options):
    return sj.Forecaster(model, inputs=inputs, **options).fit(rows)


def given(model, rows=ROWS):
    return named(model, rows, "price" if model.input_size else None, learn=False)


def structural():
    """Its diffuse start takes five values to identify."""
    kernel = sj.LocalLevel(0.1) + sj.LocalSeason(4, 2, 0.01) + sj.Regression(1)
    return sj.GaussianProcess(kernel, 0.1)


def counts(name, likelihood):
    return given(sj.GaussianProcess(sj.Matern(0, 2.0, 30.0), likelihood=likelihood), table(name)[:40])


def online(optimizer):
    return given(sj.OnlineGP(sj.GaussianProcess(sj.Matern(0, 400.0, 30.0), 4.0), optimizer=optimizer))


def ensemble():
    """The default model of format 1, which a later format holds once such a file is saved again."""
    return load(FOLDER / "auto-without-inputs-1.ssmjax")


def corrected():
    """The default model under a network, whose weights are random here."""
    inner = fitted_panel(named("auto", ROWS.assign(ds=np.arange(40)), None, season_length=4)).series[0].model
    network = build("Network", (4.0,), 4, np.array(0.5)).initialized(32, jax.random.key(0))
    network = jax.tree.map(lambda leaf: np.asarray(leaf, float) + 0.01, network)
    return given(
        build(
            "Corrected",
            inner,
            network,
            np.zeros(()),
            build("Peers", FACTORS, np.eye(9, 4), 0.5 ** np.arange(32)),
        )
    )


def pooled():
    """The series "y", which the update goes on with, is one of three."""
    wide = ROWS.assign(second=2 * ROWS["y"] + np.cos(np.arange(40)), third=ROWS["y"] + 9)
    return named("auto", wide, pool=True, target=["y", "second", "third"]).drop(["second", "third"])


def simulation():
    rows, bases = table("gp-cycle")[:60], [sj.LinearBasis([30.0, 4.0]), sj.HilbertBasis(20.0, 3, center=20.0)]
    return given(
        sj.fit(
            sj.GPStateSpace(bases, input_size=1), rows.index, rows["y"], rows[["price"]], method="simulation"
        ).model
    )


def keepsake():
    inner, t, y = structural(), np.arange(-3.0, 0), ROWS["y"].to_numpy()[:3]
    pair = sj.Aggregation([sj.GaussianProcess(sj.Matern(0), 0.1), sj.StudentTProcess(sj.Matern(0), 0.1, 4.0)])
    normal, later = sj.Gaussian(np.ones(2), np.ones(2)), np.array([40.0])
    innovations = build("InnovationFilter", np.ones(()), np.ones(3))
    kept = (
        sj.filter(inner, t, y, ROWS[["price"]].to_numpy()[:3]),
        sj.filter(pair, t, y).predictions,
        sj.forecast(*ensemble().fitted_model(), later),
        sj.forecast(*named("auto", inputs=None).fitted_model(), later),
        sj.forecast(*counts("poisson", sj.Poisson()).fitted_model(), later),
        sj.filter(HEAVY, t, y).state,
        build("JohnsonSU", normal, np.array([0.2, 0.5])),
        build("PerTrial", sj.GaussianProcess(sj.Matern(0), 0.1), ()),
        (sj.CRPSLoss(horizon=2), sj.PinballLoss(horizon=3, probabilities=0.9)),
        (sj.Cosine(period=4.0).named("year"), build("StudentTNoise", 0.5, 4.0), sj.CovariancePrior(0.1, 3.0)),
        sj.MultivariateGaussian(np.zeros(2), np.eye(2)),
        build("VectorMixture", sj.Gaussian(np.eye(2)[None], np.ones((1, 2, 2))), np.log([[0.4, 0.6]])),
        build("YearlySeason", np.array(8766.0), np.ones((2, 3))),
        build("Comovement", (1,), {"y": (innovations, np.ones(4))}, FACTORS),
    )
    return Keepsake(kept, inner)


HEAVY = sj.GaussianProcess(
    2.0 * sj.Matern(1, 1.0, 9.0) + sj.Periodic(4.0), 0.5, trend=sj.Polynomial([20.0, 0.01]), noise_df=4.0
)
SOLVERS, CHAIN = (sj.Sequential, sj.SettledGain, sj.Parallel), [[0.8, 0.2], [0.3, 0.7]]
CASES = {
    **{
        name: lambda name=name: named(name)
        for name in ("auto", "gp", "student-t", "online-gp", "seasonal", "switching", "switching-vb")
    },
    "gpssm-draws": lambda: given(controlled().model, table("gpssm-draws")[:40]),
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
    "averaged": lambda: given(build("Averaged", structural(), {"noise_variance": np.array([0.1, 0.2])})),
    "p-markov": lambda: given(sj.OnlineGP.paper(2).process),
    "randomized-switching": lambda: given(
        sj.RandomizedSwitchingRegression([0.01 * np.eye(2), np.eye(2)], intercept=True, key=jax.random.key(0))
    ),
    "poisson": lambda: counts("poisson", sj.Poisson()),
    "negative-binomial": lambda: counts("negative-binomial", sj.NegativeBinomial(0.1)),
    "bernoulli": lambda: counts("bernoulli", sj.Bernoulli()),
    "unscented": lambda: given(
        sj.NonlinearGaussian(
            Saturating(np.array(90.0)),
            2.0,
            Saturating(np.array(40.0)),
            4.0,
            20.0,
            9.0,
            sj.Unscented(0.8, 2.0),
        )
    ),
    "known-inputs": lambda: given(build("KnownInputs", structural(), table()[["price"]].to_numpy())),
    "passive-aggressive": lambda: online(sj.passive_aggressive()),
    "gauss-newton": lambda: online(sj.gauss_newton(0.9)),
    "solvers": lambda: given(
        sj.Aggregation(
            [sj.GaussianProcess(sj.SquaredExponential(400.0, 9.0, 4), 4.0, solver=each()) for each in SOLVERS]
        )
    ),
    **{name: lambda name=name: named(name) for name in ("factor", "varmax")},
    "several-outputs": lambda: given(
        sj.GaussianProcess(sj.MultiOutput(sj.LinearSDE([[-0.1]], [[80.0]], [1.0]), [1.0]), 4.0)
    ),
    "hidden-markov": lambda: given(sj.HiddenMarkov(CHAIN, dist.LogNormal(np.array([2.9, 3.1]), 0.1))),
    "markov-autoregression": lambda: given(sj.MarkovAutoregression(CHAIN, [18.0, 22.0], [0.3], 4.0, [1.0])),
    "switching-linear": lambda: given(
        sj.SwitchingLinearGaussian(
            CHAIN, [sj.LinearGaussian([[1]], [[each]], [1], 4.0, [20]) for each in (0.1, 9.0)]
        )
    ),
    "corrected": corrected,
    "simulation": simulation,
    "auto-pooled": pooled,
    "ensemble": ensemble,
    "keepsake": lambda: given(keepsake()),
}

for name in sys.argv[1:] or CASES:
    path = FOLDER / f"{name}-{FORMAT}.ssmjax"
    if not path.with_suffix(".csv").exists():
        forecaster = CASES[name]()
        forecaster.save(path)
        forecast(forecaster, name).to_csv(path.with_suffix(".csv"), index=False)
        print(f"{path.name}: {path.stat().st_size:,} bytes, {forecaster.summary()['model'][0]}")

(FOLDER / f"classes-{FORMAT}.txt").write_text("".join(f"{name}\n" for name in sorted(SAVED_CLASSES)))
if missing := set(SAVED_CLASSES) - classes_held(FORMAT):
    sys.exit(f"No file holds {', '.join(sorted(missing))}. Add a case that does.")
