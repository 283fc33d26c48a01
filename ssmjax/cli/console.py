"""What surrounds every command: messages, exit status and the files written."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from ssmjax.tables.extras import require
from ssmjax.tables.wording import options_as_flags

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger("ssmjax")
_TABLES, _PICTURES = (".csv", ".tsv", ".txt", ".parquet", ""), (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    """Send notes and warnings to standard error, and end on bad input with one message and status 2."""
    handler, level = logging.StreamHandler(sys.stderr), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    said: set[str] = set()

    def is_new(message: object) -> bool:
        """Whether this is the message's first time. A backtest and its scores both read the table."""
        new = str(message) not in said
        said.add(str(message))
        return new

    def show_once(message: object, *_: Any, **__: Any) -> None:
        if is_new(message):
            say("Warning", message)

    handler.addFilter(lambda record: is_new(record.getMessage()))

    try:
        with warnings.catch_warnings(), options_as_flags():
            warnings.showwarning = show_once
            yield
    except BrokenPipeError:
        raise  # The reader, such as head, has had enough; typer ends quietly.
    except (ValueError, OSError, ModuleNotFoundError) as error:
        named = isinstance(error, OSError) and error.filename
        say("Error", f"{error.filename}: {error.strerror}." if named else error)  # type: ignore[union-attr]
        raise typer.Exit(2) from None
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    with require("distributed", "distributed", "--cluster").Client(address, set_as_default=False) as client:
        yield client


def check_destinations(
    sources: list[Any], *tables: Path | None, pictures: Sequence[Path | None] = (), model: Path | None = None
) -> None:
    """Refuse before the work, not after it, what cannot be written or would overwrite something in use."""
    taken = [Path(source).resolve() for source in sources if source is not None]
    wanted = [(table, _TABLES) for table in tables] + [(picture, _PICTURES) for picture in pictures]
    for path, endings in [*wanted, (model, None)]:
        if path is None:
            continue
        if endings and path.suffix.lower() not in endings:
            raise ValueError(f"Cannot write {path}: its name must end in {', '.join(filter(None, endings))}.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: it must be a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(
                f"Writing {path} would overwrite another file of this command. Choose another name."
            )
        taken.append(path.resolve())
        if path.suffix.lower() == ".parquet":
            require("pyarrow", "files", "Writing Parquet")
    if any(pictures):
        require("matplotlib", "plot", "Plotting")


def emit(table: "pd.DataFrame", path: Path | None) -> None:
    from ssmjax.tables.output.write import to_csv, write_table

    if path is None:
        sys.stdout.buffer.write(to_csv(table).encode())
        sys.stdout.flush()
    else:
        write_table(table, path)
        logger.info(f"Wrote {path}.")


def draw(path: Path | None, function: str, *arguments: Any) -> None:
    """Save the picture that a function of `ssmjax.plot` makes, if a path asks for it."""
    if path is None:
        return
    from ssmjax import plot
    from ssmjax.tables.output.write import replacing

    with replacing(path) as stream:
        getattr(plot, function)(*arguments).savefig(stream, format=path.suffix[1:].lower())
    logger.info(f"Drew {path}.")
