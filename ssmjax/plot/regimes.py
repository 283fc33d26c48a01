"""A series above the probabilities of its regimes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ssmjax.core.arguments import Data
from ssmjax.core.distributions.states import Regimes
from ssmjax.plot.figure import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def regime_labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"names must hold one name for each of the {count} regimes, got {len(names)}.")
    return [f"regime {k}" for k in range(count)] if names is None else list(map(plain, names))


def plot_regimes(regimes: Regimes, t: Data, y: Data, *, names: Sequence[str] | None = None) -> "Figure":
    """Draw a series, shaded by its most likely path of regimes, above the regimes' smoothed probabilities.

    Args:
        regimes: The result of `ssmjax.regimes`.
        t: The times or dates of its rows.
        y: The values that it was given.
        names: A label for each regime.

    Returns:
        A matplotlib figure.
    """
    smoothed, path, t, y = (
        np.asarray(regimes.smoothed),
        np.asarray(regimes.most_likely),
        np.asarray(t),
        np.asarray(y, float),
    )
    if not len(smoothed) == len(t) == len(y):
        raise ValueError(f"The regimes have {len(smoothed)} rows, but t has {len(t)} and y has {len(y)}.")
    labels, (figure, (above, below)) = regime_labels(names, smoothed.shape[1]), new_figure(2, sharex=True)
    above.plot(t, y, color="0.15", linewidth=1)
    edges = np.concatenate([t[:1], t[:-1] + np.diff(t) / 2, t[-1:]])
    for k in range(len(labels)):
        within = np.append(path, path[-1]) == k
        above.fill_between(
            edges,
            0,
            within,
            step="post",
            color=f"C{k}",
            alpha=0.2,
            linewidth=0,
            transform=above.get_xaxis_transform(),
        )
    below.stackplot(
        t, smoothed.T, labels=labels, colors=[f"C{k}" for k in range(len(labels))], alpha=0.7, linewidth=0
    )
    above.set(ylabel="value")
    below.set(ylabel="probability", ylim=(0, 1))
    below.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0)
    for axes in (above, below):
        axes.margins(x=0)
    return figure
