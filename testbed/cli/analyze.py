"""``testbed analyze``"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.campaign import show_campaign
from testbed.cli.common import DebugFlag, JsonFlag, guarded, say
from testbed.cli.run_output import show_run, show_unfinished
from testbed.cli.send import show_send
from testbed.cli.stream import show_stream
from testbed.errors import InputError
from testbed.report import packet_text


def command(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A result folder of testbed run, send or stream, or a campaign."),
    ],
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a new HTML report.")] = None,
    as_json: JsonFlag = False,
    debug: DebugFlag = False,
) -> None:
    """Work out a run's figures again from its stored captures. The folder is left as it is."""
    with guarded(as_json, debug):
        from testbed.analysis.result import unfinished_summary
        from testbed.files.atomic import check_free
        from testbed.files.campaign_folder import holds_campaign
        from testbed.files.keeping import Keeper, Writer
        from testbed.files.rounds_folder import holds_rounds
        from testbed.files.run_folder import read_unfinished
        from testbed.files.send_folder import SEND_FOLDER
        from testbed.files.stream_folder import STREAM_FOLDER
        from testbed.workflows.campaign_store import analyze_campaign, write_campaign_report
        from testbed.workflows.rounds import analyze_rounds, write_rounds_report
        from testbed.workflows.run import analyze_run, write_packets_report, write_report
        from testbed.workflows.send import analyze_send
        from testbed.workflows.stream import analyze_stream

        if report:
            check_free(report)
        write: Writer
        show: Callable[..., None] = show_run
        if holds_campaign(folder):
            campaign = analyze_campaign(folder, say)
            summary, write, show = campaign.summary(), partial(write_campaign_report, campaign), show_campaign
        elif holds_rounds(folder):
            history = analyze_rounds(folder, say)
            summary = history.summary()
            write = partial(
                write_rounds_report, history, folder.resolve().name, len(history.rows), replace=False
            )
        elif SEND_FOLDER.holds(folder):
            sent = analyze_send(folder)
            summary, write, show = sent.summary, partial(write_packets_report, sent), show_send
        elif STREAM_FOLDER.holds(folder):
            stream = analyze_stream(folder)
            summary, write, show = stream.summary, partial(write_packets_report, stream), show_stream
        elif not report and (record := read_unfinished(folder)):
            figures = unfinished_summary(record) or {}
            figures["warnings"].append(f"The run failed: {record.failure}")
            show_unfinished({**figures, "out": folder}, as_json)
            return
        else:
            result = analyze_run(folder)
            summary, write = result.summary, partial(write_report, result)
        keeper = Keeper()
        page = report and keeper.store(report, write, what="the page")
        designs = {"": summary} if "decoded_again" in summary else packet_text.by_design(summary)
        damage = InputError(summary["copy_fault"]) if "copy_fault" in summary else None
        closing = filter(None, [packet_text.decoded_line(designs), f"Report: {page}" if page else ""])
        show({**summary, "out": folder}, as_json, *closing, failure=keeper.failure or damage)
