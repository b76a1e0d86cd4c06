"""``testbed stream``"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli.common import (
    CalibrationOption,
    DebugFlag,
    JsonFlag,
    OutOption,
    SeedOption,
    SetOption,
    dated_name,
    exit_after_signal,
    guarded,
    load_bench,
    report_lines,
    say,
    say_remarks,
    show,
)
from testbed.cli.monitor import PortOption, announce, check_page_extra
from testbed.cli.send import CapturesOption, DesignOption, packet_tables
from testbed.cli.status_line import stream_display
from testbed.errors import InputError
from testbed.events import Event
from testbed.outcome import Outcome
from testbed.report import stream_text


def command(
    config: Annotated[Path, typer.Argument(help="A bench config, such as configs/live.toml.")],
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Of the radios' time. Default: until Ctrl-C.")
    ] = None,
    half_duplex: Annotated[
        bool, typer.Option("--half-duplex", help="Let the source and the relay take turns.")
    ] = False,
    udp_in: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Relay the datagrams that come here. A bare port is loopback."
        ),
    ] = None,
    udp_out: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Send the relayed datagrams there.")
    ] = None,
    page: Annotated[
        bool, typer.Option("--page", help="Show it live in a browser. The URL comes first.")
    ] = False,
    port: PortOption = None,
    out: OutOption = None,
    assignments: SetOption = None,
    seed: SeedOption = None,
    calibration: CalibrationOption = None,
    design: DesignOption = None,
    captures: CapturesOption = True,
    as_json: JsonFlag = False,
    debug: DebugFlag = False,
) -> None:
    """Relay random data or UDP datagrams without a pause, and store a report."""
    with guarded(as_json, debug):
        from testbed.files.calibration_file import read_calibration
        from testbed.files.design_file import read_design
        from testbed.workflows.stream import run_stream

        if port is not None and not page:
            raise InputError("--port is the page's: add --page")
        folder = out or dated_name(config)
        stream = partial(
            run_stream,
            load_bench(config, assignments, seed),
            folder,
            seconds=seconds,
            half_duplex=half_duplex,
            udp_in=udp_in,
            udp_out=udp_out,
            calibration=read_calibration(calibration) if calibration else None,
            design=read_design(design) if design else None,
            design_name=design.name if design else None,
            captures=captures,
        )
        if page:
            outcome = _on_a_page(stream, config, folder, port or 0, seconds is not None, as_json)
        else:
            with stream_display() as follow:
                outcome = Outcome.of(partial(stream, on_event=follow), folder)
        summary, failure = {**outcome.measured(), "out": outcome.out}, outcome.failure
        # A signal is how a stream usually ends, so it is no error unless the report was lost.
        ended = failure if isinstance(failure, KeyboardInterrupt) and outcome.out else None
        show_stream(summary, as_json, *report_lines(outcome.out), failure=None if ended else failure)
        if ended:
            exit_after_signal(ended)


def _on_a_page(
    stream: Callable[..., dict[str, Any]], config: Path, folder: Path, port: int, timed: bool, as_json: bool
) -> Outcome[dict[str, Any]]:
    """Run the stream while a page shows it and can stop it. Unless it is ``timed``, the time limit holds."""
    check_page_extra()
    from testbed.monitor.stream_page import stream_page

    saves = partial(dated_name, config, "-page")  # not the name that the stream itself will need
    with stream_page(config.name, saves, port=port, limit_s=math.inf if timed else None) as (address, page):
        announce(address, as_json)
        with stream_display() as follow:

            def follow_both(event: Event) -> None:
                follow(event)
                page.follow(event)

            outcome = Outcome.of(partial(stream, on_event=follow_both, stop=page.stop, paced=True), folder)
        if page.stop.is_set():
            say(f"The stream was stopped: {page.permit.ended}.")
        page.failure = outcome.failure if isinstance(outcome.failure, Exception) else None
    return outcome


def show_stream(
    summary: dict[str, Any], as_json: bool, *closing: str, failure: BaseException | None = None
) -> None:
    """Print a stream's tables and verdict. Notes and warnings go to standard error."""
    say_remarks(summary["notes"], summary["warnings"])
    lines = [stream_text.stream_verdict(summary), *stream_text.detail_lines(summary)]
    show(summary, as_json, *packet_tables(summary), *lines, *closing, failure=failure)
