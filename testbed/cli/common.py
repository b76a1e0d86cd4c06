"""What all commands share: the two flags, the two streams, and errors as exit statuses."""

import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from rich.console import Console, RenderableType

from testbed import exits
from testbed.cli.streams import SpellingConsole, output_failure
from testbed.errors import InputError, StorageError, TestbedError
from testbed.outcome import Outcome

if TYPE_CHECKING:
    from testbed.config.bench import Config

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A new folder; by default results/CONFIG-DATE-TIME.")
]
SeedOption = Annotated[int | None, typer.Option(metavar="N", help="Replaces the config's seed.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key of the config, as in rf.frequency_hz=5.8e9. May be repeated.",
    ),
]
CalibrationOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Take κ and β from this result of testbed calibrate.")
]
WorkersOption = Annotated[
    int | None, typer.Option(help="Worker processes on this computer. Default: one for each core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
DebugFlag = Annotated[bool, typer.Option("--debug", help="Show a traceback on failure.")]


class Failed(Exception):
    """Ends a command whose JSON output has figures beside the error."""

    def __init__(self, outcome: Outcome[dict[str, Any]]) -> None:
        self.outcome = outcome


@contextmanager
def settings_from(assignments: list[str] | None) -> Iterator[dict[str, Any]]:
    """Yield the settings of ``--set``. An error in the block recalls them, as the file does not show them."""
    from testbed.config.settings import parse_settings

    settings = parse_settings(assignments or [])
    try:
        yield settings
    except InputError as error:
        if assignments:
            error.add_note(f"The config was changed by --set {' --set '.join(assignments)}")
        raise


def load_bench(path: Path, assignments: list[str] | None, seed: int | None) -> "Config":
    """Load a bench's config, with ``--set`` and then ``--seed`` applied."""
    from testbed.config.bench import load_config

    with settings_from(assignments) as settings:
        config = load_config(path, settings=settings)
    return config if seed is None else config.with_seed(seed)


def console(*, stderr: bool = False) -> Console:
    """A console that takes users' text as text, not as markup."""
    return SpellingConsole(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(message: str) -> None:
    """Progress or a warning, on standard error."""
    print(message, file=sys.stderr, flush=True)


def say_remarks(notes: Iterable[str], warnings: Iterable[str]) -> None:
    """Notes, and then warnings."""
    for kind, messages in (("note", notes), ("warning", warnings)):
        for message in messages:
            say(f"{kind}: {message}")


def show(
    result: dict[str, Any],
    as_json: bool,
    *readable: RenderableType,
    one_line: bool = False,
    failure: BaseException | None = None,
) -> None:
    """Print a command's result: as JSON, or as the ``readable`` parts.

    A ``failure`` is raised afterwards. In JSON, ``guarded`` prints the result and the error as one object.
    """
    if failure and as_json:
        raise Failed(Outcome(result, failure))
    _print(result, as_json, readable, one_line, stderr=False)
    # A reader that has gone has chosen to. A full disk has not.
    if (lost := output_failure()) and not isinstance(lost, BrokenPipeError):
        _print(result, as_json, readable, one_line, stderr=True)
        failure = failure or StorageError(f"cannot write to standard output: {lost.strerror}")
    if failure:
        raise failure


def _print(
    result: dict[str, Any], as_json: bool, readable: Iterable[RenderableType], one_line: bool, *, stderr: bool
) -> None:
    if as_json:
        from testbed.files.atomic import to_json

        text = to_json(result, indent=None if one_line else 2)
        print(text, file=sys.stderr if stderr else sys.stdout, flush=True)
        return
    for part in readable:
        screen = console(stderr=stderr)
        # A table that is wider than the terminal is better than numbers that are cut in two.
        screen.width = max(
            screen.width, screen.measure(part, options=screen.options.update(width=999)).minimum
        )
        screen.print(part, soft_wrap=isinstance(part, str))


def report_lines(folder: Path | None) -> list[str]:
    """The line that names a result folder's page, if it has one."""
    return [f"Report: {folder / 'report.html'}"] if folder and (folder / "report.html").exists() else []


def dated_name(config: Path, suffix: str = "") -> Path:
    """A free name under ``results``, for an output that the user has not named."""
    stem = f"{config.stem}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path("results", (stem if number == 1 else f"{stem}-{number}") + suffix) for number in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def guarded(as_json: bool, debug: bool) -> Iterator[None]:
    """Run a command's body. Failures become a message and an exit status."""
    try:
        with exits.orderly():
            yield
    except typer.Exit:
        raise
    except (Exception, KeyboardInterrupt) as caught:
        outcome = (
            caught.outcome if isinstance(caught, Failed) else replace(Outcome.of_error(caught), result=None)
        )
        error = outcome.failure or caught
        if debug:
            import traceback

            traceback.print_exception(error)
        message, status = _explain(error)
        message = "\n".join([message, *getattr(error, "__notes__", [])])
        say(f"error: {message}")
        figures = outcome.result or ({"out": outcome.out} if outcome.out else {})
        with suppress(StorageError):
            show(figures | {"error": message, "exit_status": status}, as_json)
        raise typer.Exit(status) from error


def exit_after_signal(interrupt: KeyboardInterrupt) -> NoReturn:
    """End a command that usually runs until a signal comes, so that this is no error."""
    say_remarks([], getattr(interrupt, "__notes__", []))
    raise typer.Exit(signal_status(interrupt))


def signal_status(interrupt: KeyboardInterrupt) -> int:
    """Return the exit status for the signal that raised this."""
    return 128 + getattr(interrupt, "number", signal.SIGINT)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, TestbedError):
        return str(error), error.exit_status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", signal_status(error)
    if isinstance(error.__context__, KeyboardInterrupt):  # a library has wrapped it, or tripped over it
        return _explain(error.__context__)
    return f"unexpected {type(error).__name__}: {error}. This is a bug; --debug shows where.", 1
