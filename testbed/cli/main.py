"""The ``testbed`` command."""

import atexit
import gc
import importlib
from importlib.metadata import version
from typing import Annotated

import typer

from testbed.cli import streams

COMMANDS = (
    "run",
    "send",
    "stream",
    "monitor",
    "analyze",
    "compare",
    "optimize",
    "calibrate",
    "sweep",
    "figures",
    "emulate",
    "doctor",
    "node",
    "keys",
    "examples",
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fd-testbed {version('fd-testbed')}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A testbed for full-duplex MIMO relaying, on simulated or real radios."""


for _name in COMMANDS:
    app.command(_name)(importlib.import_module(f"testbed.cli.{_name}").command)


def main() -> None:
    """Run the command line."""
    # The libraries make some 400,000 lasting objects. By default, Python spends a tenth of a run on searching
    # them for cycles: five times while they are imported, and again on the way out.
    gc.set_threshold(5000)
    atexit.register(gc.freeze)
    streams.protect()
    app(prog_name="testbed")
