"""``testbed stream``"""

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
    guarded,
    load_bench,
    report_lines,
    say,
    say_remarks,
    show,
    signal_status,
)
from testbed.cli.send import CapturesOption, DesignOption, packet_tables
from testbed.cli.status_line import stream_display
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
        with stream_display() as follow:
            outcome = Outcome.of(partial(stream, on_event=follow), folder)
        summary, failure = {**outcome.measured(), "out": outcome.out}, outcome.failure
        # A signal is how a stream usually ends, so it is no error unless the report was lost.
        ended = failure if isinstance(failure, KeyboardInterrupt) and outcome.out else None
        show_stream(summary, as_json, *report_lines(outcome.out), failure=None if ended else failure)
        if ended:
            for note in getattr(ended, "__notes__", []):
                say(f"warning: {note}")
            raise typer.Exit(signal_status(ended))


def show_stream(
    summary: dict[str, Any], as_json: bool, *closing: str, failure: BaseException | None = None
) -> None:
    """Print a stream's tables and verdict. Notes and warnings go to standard error."""
    say_remarks(summary["notes"], summary["warnings"])
    lines = [stream_text.stream_verdict(summary), *stream_text.detail_lines(summary)]
    show(summary, as_json, *packet_tables(summary), *lines, *closing, failure=failure)
