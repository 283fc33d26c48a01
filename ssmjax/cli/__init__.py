"""The `ssmjax` command."""

import gc

from ssmjax.cli.commands import app


def main() -> None:
    # Imports make many objects and no garbage. Searching them, then and at exit, is a third of a short run.
    gc.set_threshold(200_000)
    try:
        app(prog_name="ssmjax")
    finally:
        gc.freeze()
