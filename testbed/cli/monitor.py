"""``testbed monitor``"""

import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.common import (
    CalibrationOption,
    DebugFlag,
    JsonFlag,
    SeedOption,
    SetOption,
    console,
    dated_name,
    exit_after_signal,
    guarded,
    load_bench,
    say_remarks,
    show,
)
from testbed.errors import InputError
from testbed.outcome import Outcome

if TYPE_CHECKING:
    from testbed.monitor.session import Session

PortOption = Annotated[
    int | None, typer.Option(metavar="N", min=0, max=65535, help="The page's port; by default a free one.")
]


def command(
    config: Annotated[Path, typer.Argument(help="A bench config, such as configs/busy-lab.toml.")],
    transmit: Annotated[
        bool, typer.Option("--transmit", help="Also send pilots, and show the isolation and the rates.")
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", help="End after this time. Else sending stops after 10 minutes."),
    ] = None,
    port: PortOption = None,
    no_page: Annotated[
        bool, typer.Option("--no-page", help="Show the main figures in the terminal.")
    ] = False,
    scan: Annotated[
        str | None, typer.Option(metavar="HZ,HZ,…", help="First listen on these carriers, and rank them.")
    ] = None,
    assignments: SetOption = None,
    seed: SeedOption = None,
    calibration: CalibrationOption = None,
    as_json: JsonFlag = False,
    debug: DebugFlag = False,
) -> None:
    """Show the bench live in a browser, to place antennas and find a free channel. The URL comes first."""
    with guarded(as_json, debug):
        from testbed.experiment.bench import open_bench
        from testbed.experiment.monitoring.sounder import check_sounding
        from testbed.files.calibration_file import read_calibration
        from testbed.monitor.memory import return_freed_memory
        from testbed.monitor.session import Session
        from testbed.monitor.terminal import following, summary

        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"--seconds {seconds:g}: expected a positive number")
        if no_page and port is not None:
            raise InputError("--port is the page's: leave out either it or --no-page")
        if not no_page:
            check_page_extra(", or use --no-page")
        loaded, carriers = load_bench(config, assignments, seed), _carriers(scan)
        if transmit:
            check_sounding(loaded)
        known = read_calibration(calibration) if calibration else None
        session = None
        return_freed_memory()

        def monitor() -> None:
            nonlocal session
            with ExitStack() as stack, open_bench(loaded) as bench:  # the page outlasts the radios
                made = Session(
                    bench, transmit=transmit, has_page=not no_page, seconds=seconds, calibration=known
                )
                made.scan(carriers)
                if not no_page:
                    from testbed.monitor.bench_page import BenchPage
                    from testbed.monitor.server import serve

                    address = stack.enter_context(
                        serve(BenchPage(made), partial(dated_name, config), port or 0)
                    )
                    announce(address, as_json)
                session = made
                with following(made, console(stderr=True), with_figures=no_page), _silent_if_suspended(made):
                    made.run()

        failure = Outcome.of(monitor).failure
        if session is None:
            raise failure  # type: ignore[misc]
        late = Outcome.of(session.close).failure
        figures = session.figures()
        say_remarks(figures.get("caveats", []), figures["warnings"])
        failures = [each for each in (failure, late) if each]
        errors = [each for each in failures if not isinstance(each, KeyboardInterrupt)]
        show(figures, as_json, *summary(figures), failure=errors[0] if errors else None)
        if failures and isinstance(failures[0], KeyboardInterrupt):
            exit_after_signal(failures[0])


def check_page_extra(instead: str = "") -> None:
    """Refuse a page if its libraries are missing. No radio has been opened by then."""
    if not (find_spec("bokeh") and find_spec("tornado")):
        raise InputError(
            f'the page needs Bokeh: in the testbed\'s folder, run pip install ".[monitor]"{instead}'
        )


def announce(address: str, as_json: bool) -> None:
    """Print the page's address as the first line. With ``--json``, standard output holds only the object."""
    print(address, file=sys.stderr if as_json else sys.stdout, flush=True)


def _carriers(text: str | None) -> list[float]:
    from testbed.monitor.commands import MOST_CARRIERS

    try:
        carriers = [] if text is None else [float(word) for word in text.split(",")]
    except ValueError as error:
        raise InputError(f"--scan {text:.80}: expected carriers in Hz, such as 2.412e9,2.437e9") from error
    if len(carriers) > MOST_CARRIERS:
        raise InputError(f"--scan has {len(carriers)} carriers, and takes up to {MOST_CARRIERS}")
    return carriers


@contextmanager
def _silent_if_suspended(session: "Session") -> Iterator[None]:
    """Make Ctrl-Z stop sending before it suspends the process, which would leave a frame repeating."""
    from testbed.monitor.permit import watchdog

    if not (session.permit.allowed and hasattr(signal, "SIGTSTP")):
        yield
        return
    asked: list[bool] = []

    def suspend() -> None:
        session.permit.revoke("the command was suspended")
        if not session.is_sending:
            asked.clear()
            os.kill(os.getpid(), signal.SIGSTOP)

    before = signal.signal(signal.SIGTSTP, lambda *_: asked.append(True))
    try:
        with watchdog(lambda: bool(asked), suspend):
            yield
    finally:
        signal.signal(signal.SIGTSTP, before)
