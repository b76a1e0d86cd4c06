"""Streaming through the relay for a time, and storing the report however the stream ends."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from testbed.analysis.packets import PacketResult, review_packets
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.config.bench import Config
from testbed.errors import InputError
from testbed.events import Listener, Stage, listener
from testbed.experiment.bench import open_bench
from testbed.experiment.loop import check_run
from testbed.experiment.relaying.recorded_stream import RecordedStream
from testbed.experiment.streaming.relay import StreamingRelay
from testbed.files.atomic import check_free, new_folder
from testbed.files.keeping import Keeper, Writer
from testbed.files.stream_folder import STREAM_FOLDER
from testbed.link.datagrams import DatagramTraffic, open_datagrams
from testbed.link.traffic import RandomTraffic
from testbed.link.udp import parse_address
from testbed.model import Design, DesignFunction
from testbed.outcome import Outcome
from testbed.records.calibration import Calibration
from testbed.workflows.run import beside, write_packets_report


def run_stream(
    config: Config,
    out: str | Path,
    *,
    seconds: float | None = None,
    half_duplex: bool = False,
    udp_in: str | int | None = None,
    udp_out: str | int | None = None,
    calibration: Calibration | None = None,
    on_event: Listener | None = None,
    stop: threading.Event | None = None,
    paced: bool = False,
    design: Design | DesignFunction | None = None,
    design_name: str | None = None,
    captures: bool = True,
) -> dict[str, Any]:
    """Relay random data without a pause, and store the report in the new folder ``out``.

    Returns what ``testbed stream --json`` prints, after ``seconds`` of the radios' time or once ``stop`` is
    set. With ``udp_in`` and ``udp_out``, each ``HOST:PORT`` or a port on loopback, it relays datagrams
    instead. Then, without ``seconds``, or with ``paced``, a simulated clock never runs ahead of the host's.
    ``on_event`` is given each ``Stage``, and a ``StreamStatus`` about every 0.1 s of the radios' time.
    ``design`` is as in ``run_loop``.

    Once the stream has begun, any error carries the figures as its ``result``, and the folder that holds them
    as its ``out``. So does the ``KeyboardInterrupt`` of Ctrl-C, after which the report is stored as usual.
    """
    own, out, emit = UserAlgorithms(design, None, design_name), Path(out), listener(on_event)
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"--seconds {seconds}: expected a time above 0. Leave it out to stream until Ctrl-C")
    check_run(config, packets=True)
    check_free(out, folder=True)
    stream, failure, finished, interrupted = None, None, False, False
    try:
        with (
            _open_traffic(config, udp_in, udp_out, emit) as traffic,
            open_bench(config) as bench,
            bench.in_use() as stations,
        ):
            relay = StreamingRelay(
                config, stations, calibration, own, traffic, half_duplex=half_duplex, keep_captures=captures
            )
            datagrams = traffic.totals if isinstance(traffic, DatagramTraffic) else None
            stream = RecordedStream(relay, traffic.transit.latency, datagrams)
            stream.run(emit, seconds, stop, paced=paced or seconds is None or datagrams is not None)
            finished = True
    except BaseException as error:
        failure, interrupted = error, not isinstance(error, Exception)
        if stream is None or not (
            stream.relay.log.elapsed_s or (stream.relay.record.steps and not interrupted)
        ):
            raise
    if not (finished or interrupted):
        stream.relay.packets.failure = str(failure)
    conclude = partial(stream.conclude, half_duplex=half_duplex, interrupted=interrupted)
    return _keep(conclude, out, captures, failure, whole=finished or interrupted).unwrap()


def analyze_stream(folder: Path) -> PacketResult:
    """Sum up a stored stream's totals again, and decode its captures again."""
    manifest, record = STREAM_FOLDER.read(folder)
    return review_packets(record, UserAlgorithms(), manifest.stream.log.rate_predicted, manifest.stream)


@contextmanager
def _open_traffic(
    config: Config, udp_in: str | int | None, udp_out: str | int | None, emit: Listener
) -> Iterator[RandomTraffic | DatagramTraffic]:
    if udp_in is None and udp_out is None:
        yield RandomTraffic(config.seed)
        return
    if udp_in is None or udp_out is None:
        raise InputError("give both --udp-in and --udp-out, or neither to relay random data")
    source, target = parse_address(udp_in, "--udp-in"), parse_address(udp_out, "--udp-out")
    with open_datagrams(source, target) as traffic:
        emit(Stage("datagrams", f"taking datagrams at {source}, for {target}"))
        yield traffic


def _keep(
    conclude: Callable[..., PacketResult],
    out: Path,
    captures: bool,
    failure: BaseException | None,
    whole: bool,
) -> Outcome[dict[str, Any]]:
    """Store a ``whole`` stream in ``out``, and one that failed beside it."""
    keeper, result = Keeper(), None

    def save(folder: Path, full: bool = True) -> None:
        nonlocal result
        result = result or conclude(decode=full)  # in here, since the keeper holds back a second Ctrl-C
        with new_folder(folder) as scratch:
            STREAM_FOLDER.write(
                scratch, result.record, result.summary, captures=captures and full, stream=result.stream
            )
            if full:
                write_packets_report(result, scratch / "report.html")

    less: dict[str, Writer] = {"without its page and captures": partial(save, full=False)}
    place = keeper.store(out if whole else beside(out), save, or_else=less)
    if failure and not whole and not keeper.problems:
        failure.add_note(f"what was measured is kept in {place}")
    return keeper.outcome((result or conclude(decode=False)).summary, place, failure)
