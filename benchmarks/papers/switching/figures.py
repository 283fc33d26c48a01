"""Figures 2 and 3 of the paper: how the weights and sigma follow the truth."""

from collections.abc import Iterator

import jax
import numpy as np

import ssmjax as sj
from benchmarks.papers import Row, Settings
from benchmarks.papers.switching.synthetic import COVARIANCES, DESIGNS, kalman_means, simulate
from ssmjax.plot.figure import new_figure

CASES = {
    "well specified": DESIGNS[0],
    "misspecified": DESIGNS[3]._replace(varying_noise=True),
}


def _sequences(settings: Settings) -> dict[str, tuple[np.ndarray, ...]]:
    """Gaussian inputs. The plots show the first sequence, and the figures average over all."""
    size, rng = (2, 200) if settings.quick else (100, 1000), np.random.default_rng(0)
    return {name: simulate(rng, design, *size) for name, design in CASES.items()}


@jax.jit
def _histories(sigma: float, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The second regime's weight and sigma, for each sequence."""
    model, t = sj.SwitchingRegression(COVARIANCES, sigma**2), np.arange(y.shape[1])
    history = jax.vmap(lambda x, y: sj.switching_history(model, t, y, x))(x, y)
    return history.weights[..., 1], history.sigma


@jax.jit
@jax.vmap
def _aggregation_weights(x: jax.Array, y: jax.Array, noise_variance: jax.Array) -> jax.Array:
    experts = kalman_means(np.outer([0.0, 1.0], np.ones(len(y))), x, y, noise_variance)
    return sj.aggregate(experts.T, y).weights[:, 1]


def figure_2(settings: Settings) -> Iterator[Row]:
    figure, panels = new_figure(columns=2, size=(11, 3.2), sharey=True)
    for axes, (name, (x, y, share, noise_variance)) in zip(panels, _sequences(settings).items(), strict=True):
        methods = {
            "KF-agg": (
                {"color": "C2", "linewidth": 0.6, "alpha": 0.45},
                _aggregation_weights(x, y, noise_variance),
            ),
            "KFMH": ({"color": "C0"}, _histories(0.8, x, y)[0]),
        }
        for method, (style, weights) in methods.items():
            axes.plot(weights[0], label=method, **style)
            distance = np.abs(weights - share).mean()
            yield Row(f"{name}, {method}: mean distance from the true weight", "", f"{distance:.2f}")
        yield Row(f"{name}, constant weights of 1/2: the same", "", f"{np.abs(share - 0.5).mean():.2f}")
        axes.plot(share[0], color="black", label="truth")
        axes.set(title=name, xlabel="step")
    panels[0].set(ylabel="weight of the second regime")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(settings.output / "switching_figure_2.png")


def figure_3(settings: Settings) -> Iterator[Row]:
    figure, panels = new_figure(columns=2, size=(11, 3.2), sharey=True)
    for axes, (name, (x, y, _, noise_variance)) in zip(panels, _sequences(settings).items(), strict=True):
        truth, late, found = np.sqrt(noise_variance), slice(y.shape[1] // 2, None), []
        for start, color in (0.5, "C0"), (2.0, "C2"):
            found.append(np.asarray(_histories(start, x, y)[1]))
            axes.plot(found[-1][0], color=color, label=f"from {start:g}")
            error = np.abs(found[-1] - truth)[:, late].mean()
            yield Row(f"{name}, from {start:g}: mean error of sigma in the second half", "", f"{error:.2f}")
        yield Row(
            f"{name}: mean gap between the two there",
            "",
            f"{np.abs(found[0] - found[1])[:, late].mean():.2f}",
        )
        axes.plot(truth[0], color="black", label="truth")
        axes.set(title=name, xlabel="step")
    panels[0].set(ylabel="sigma")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(settings.output / "switching_figure_3.png")
