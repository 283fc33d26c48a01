"""Progress on standard error. rich is imported late, since that takes a tenth of a second."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def progress_display(show: bool) -> "Progress":
    """A line of text with a spinner, for work of unknown length."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), disable=not show)


@contextlib.contextmanager
def progress_bar(description: str, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts finished series. Only a terminal shows the bar, and only for several."""
    if not (wanted and total > 1 and on_terminal()):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)
