"""The `ssmjax` command."""

from ssmjax.cli.commands import app


def main() -> None:
    app(prog_name="ssmjax")
