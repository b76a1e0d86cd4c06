"""``testbed send``"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli.common import (
    CalibrationOption,
    DebugFlag,
    Failed,
    JsonFlag,
    OutOption,
    SeedOption,
    SetOption,
    dated_name,
    guarded,
    load_bench,
    report_lines,
    say_remarks,
    show,
)
from testbed.cli.progress import progress_display
from testbed.errors import InputError
from testbed.outcome import Outcome
from testbed.report import packet_text, stream_text

if TYPE_CHECKING:
    from testbed.config.bench import Config

DesignOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Send with the covariances in this .npz or .mat file.")
]
CapturesOption = Annotated[bool, typer.Option(help="Store a few frames' samples, for testbed analyze.")]
_NOTHING_SENT = {"delivered": False, "received": None, "bytes": 0, "rate_delivered": 0.0}


def command(
    config: Annotated[Path, typer.Argument(help="A bench config, such as configs/office.toml.")],
    file: Annotated[Path, typer.Argument(help="The file to relay.")],
    out: OutOption = None,
    assignments: SetOption = None,
    seed: SeedOption = None,
    calibration: CalibrationOption = None,
    design: DesignOption = None,
    captures: CapturesOption = True,
    stream: Annotated[
        bool, typer.Option(help="Stream if the radios can. Otherwise each frame is repeated and captured.")
    ] = True,
    as_json: JsonFlag = False,
    debug: DebugFlag = False,
) -> None:
    """Relay a file in coded packets, check its hash, and store the copy."""
    with guarded(as_json, debug):
        from testbed.files.calibration_file import read_calibration
        from testbed.files.design_file import read_design
        from testbed.workflows.send import send_file

        folder = out or dated_name(config)
        try:
            bench = _load(config, file, assignments, seed)
            with progress_display() as follow:
                send = partial(
                    send_file,
                    bench,
                    file,
                    folder,
                    calibration=read_calibration(calibration) if calibration else None,
                    on_event=follow,
                    design=read_design(design) if design else None,
                    design_name=design.name if design else None,
                    captures=captures,
                    stream=stream,
                )
                outcome = Outcome.of(send, folder)
            summary, place = outcome.measured(), outcome.out
        except (Exception, KeyboardInterrupt) as error:
            raise Failed(Outcome(_NOTHING_SENT, error)) from error
        show_send({**summary, "out": place}, as_json, *report_lines(place), failure=outcome.failure)


def _load(config: Path, file: Path, assignments: list[str] | None, seed: int | None) -> "Config":
    """Load the config, and say so if it was given in the file's place."""
    try:
        return load_bench(config, assignments, seed)
    except InputError as error:
        if config.suffix == ".toml" or Outcome.of(partial(load_bench, file, None, None)).failure:
            raise
        raise InputError(f"{file} is the config, and it comes first: testbed send {file} {config}") from error


def show_send(
    summary: dict[str, Any], as_json: bool, *closing: str, failure: BaseException | None = None
) -> None:
    """A relayed file's table and verdict. Notes and warnings go to standard error."""
    say_remarks(summary["notes"], summary["warnings"])
    lines = [packet_text.send_verdict(summary), packet_text.time_line(summary)]
    copy = [f"Copy: {summary['received']}"] if summary["received"] else []
    show(summary, as_json, *packet_tables(summary), *lines, *copy, *closing, failure=failure)


def packet_tables(summary: dict[str, Any]) -> list[Any]:
    """Return the table of the hops' streams, and that of the nodes if the radios streamed."""
    if not summary["frames"]:
        return []
    nodes = [stream_text.node_rows(summary).for_terminal(), ""] if summary["streamed"] else []
    return ["", packet_text.stream_rows(summary).for_terminal(), "", *nodes]
