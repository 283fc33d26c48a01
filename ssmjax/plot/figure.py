"""The blank figure that every plot starts from."""

import io
from functools import partial
from typing import TYPE_CHECKING, Any

from ssmjax.tables.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _png(figure: "Figure") -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png")
    return picture.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **subplots: Any
) -> tuple["Figure", list["Axes"]]:
    """A new figure and its axes, row by row. `size` is in inches; other arguments go to `Figure.subplots`.

    pyplot does not know of the figure, so it needs no display and no closing.
    """
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(
        figsize=size or (6 + 3 * columns, 1.6 + 2.4 * rows), dpi=120, layout="constrained"
    )
    # Without this, a notebook shows the figure only once pyplot has drawn something.
    figure._repr_png_ = partial(_png, figure)
    axes = list(figure.subplots(rows, columns, squeeze=False, **subplots).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25, linewidth=0.6)
        each.set_axisbelow(True)
    return figure, axes


def plain(text: object) -> str:
    """A user's text as a label, which matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
