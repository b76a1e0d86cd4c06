"""The ``testbed`` command."""

import importlib
import importlib.util
import io
import sys

import typer

COMMANDS = (
    "run",
    "analyze",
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
app.callback(help="A testbed for full-duplex MIMO relaying, on simulated or real radios.")(lambda: None)
for _name in COMMANDS:
    if importlib.util.find_spec(f"testbed.cli.{_name}"):
        app.command(_name)(importlib.import_module(f"testbed.cli.{_name}").command)


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # κ and β must not crash a legacy console
    app(prog_name="testbed")
