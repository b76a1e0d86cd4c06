"""The relay in real time: sound, stream, and sound again when the room has changed."""

import threading
import time
from collections.abc import Mapping
from dataclasses import replace

from testbed.analysis.bench_model import BenchModel
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.arrays import named_rng
from testbed.bench.radios import silent_afterwards
from testbed.bench.station import Station
from testbed.bench.streams import StationStream
from testbed.config.bench import Config
from testbed.errors import SpoiledCaptureError, TooSlowError
from testbed.events import Event, Listener, Stage
from testbed.experiment.relaying.planner import Planner
from testbed.experiment.streaming.pace import Pace
from testbed.experiment.streaming.session import Session
from testbed.experiment.streaming.status import StatusMeter
from testbed.experiment.streaming.watch import Outage, Watch, shortfalls
from testbed.link import DeliveryError
from testbed.link.flow import Flow
from testbed.link.log import NodeTotals, PacketLog, StreamLog
from testbed.link.stream import hop_name
from testbed.link.traffic import Traffic
from testbed.records.calibration import Calibration
from testbed.records.run import CHOSEN, HALF_DUPLEX, RunRecord
from testbed.streaming import StreamSetup, streaming_radios

_STATUS_S = 0.1


class _StoppedError(Exception):
    """Ends a sounding between two of its stages."""


class StreamingRelay:
    """Relays ``traffic`` on open radios. The logs and the ``record`` are valid however ``run`` ends.

    A hop that carries no block for ``patience_s`` of the radios' time is given up.
    """

    def __init__(
        self,
        config: Config,
        stations: Mapping[str, Station],
        calibration: Calibration | None,
        own: UserAlgorithms,
        traffic: Traffic,
        *,
        half_duplex: bool = False,
        patience_s: float = 10.0,
        keep_captures: bool = False,
    ) -> None:
        streaming_radios({name: station.radio for name, station in stations.items()})
        self._config, self._stations = config, stations
        self._planner = Planner(config, stations, calibration, own)
        self._design = HALF_DUPLEX if half_duplex else CHOSEN
        self._patience_s, self._keeps = patience_s, keep_captures
        self.packets, self.log = PacketLog(), StreamLog(nodes={name: NodeTotals() for name in stations})
        self.session: Session | None = None  # while the radios stream
        transfer_id = int(named_rng(config.seed, "stream", str(config.rounds_before)).integers(2**32))
        self._flow = Flow(traffic, transfer_id, lambda: self._now_s if self._simulated else time.monotonic())
        self._meter = StatusMeter(self._flow, self.packets, self.log)
        self._now_s = self._predicted = 0.0  # the radios' time, and the integral of the predicted rate
        self._first_s: float | None = None  # of the first payload
        self._outage: Outage | None = None
        self._last_good_try = 0  # the number of the sounding whose design last worked
        self._simulated, self._ticked_s = False, time.monotonic()

    @property
    def record(self) -> RunRecord:
        """That of the last design."""
        return self._planner.record

    @property
    def model(self) -> BenchModel | None:
        """The bench as the last design saw it."""
        return self._planner.air.model if self._planner.air else None

    def run(
        self,
        emit: Listener,
        seconds: float | None = None,
        stop: threading.Event | None = None,
        paced: bool = False,
    ) -> None:
        """Relay for so many ``seconds`` of the radios' time, or until ``stop`` is set or the traffic ends.

        A simulated clock that is ``paced`` does not run ahead of the host's.
        """
        self._emit, self._seconds, self._stop = emit, seconds, stop or threading.Event()
        self._simulated = self._simulated_s() is not None
        try:
            while not self._is_over():
                if session := self._sound():
                    self._stream(session, paced and self._simulated)
        finally:
            self.packets.delivered_bytes = self._flow.delivered_bytes
            self.packets.longest_queue_bytes = self._flow.longest_queue_bytes
            self._report(least_s=0.0)
            if self.log.rate_predicted and not self.record.setup.mcs:
                gaps = sum(node.underruns + node.overruns for node in self.log.nodes.values())
                self.log.warnings += shortfalls(self.packets, self.record.band, self.log.rate_predicted, gaps)

    def _is_over(self) -> bool:
        if self._stop.is_set() or (self._first_s is not None and self._flow.done):
            return True
        return self._seconds is not None and self.log.elapsed_s >= self._seconds

    def _sound(self) -> Session | None:
        """Sound the bench and probe a design. None if a link that has worked is missing for now."""
        self._check_patience()
        started, session, queue_s = time.monotonic(), None, self._config.stream.queue_s
        try:
            with self._planner.sounded(self._design, self._begin_stage, lean=True) as air:
                if self._stop.is_set():
                    raise _StoppedError
                session = Session(
                    self._stations,
                    air,
                    self._flow,
                    self.packets,
                    self.log,
                    queue_s,
                    keep_captures=self._keeps,
                )
            self.packets.soundings, self.packets.kept = self.packets.soundings + 1, {}
        except _StoppedError:
            pass
        except (SpoiledCaptureError, DeliveryError) as error:
            if self.model is None:
                raise
            hop = error.hop if isinstance(error, DeliveryError) else "sr"
            self._note(Outage(hop, self._now_s, str(error.__cause__ or error)))
        finally:
            self.packets.sounding_s += time.monotonic() - started
            self._count_pause()
        self._tick(self._simulated_s() or self._now_s)
        self._report()
        return None if self._is_over() else session

    def _begin_stage(self, event: Event) -> None:
        if self._stop.is_set():
            raise _StoppedError
        self._emit(event)

    def _stream(self, session: Session, paced: bool) -> None:
        """Stream until the end, or until the design no longer suits the room."""
        self._emit(Stage("streaming", "streaming"))
        started, self._flow.is_open = time.monotonic(), False
        began_s = self._now_s
        try:
            with session.running(self._simulated) as clock:
                self._count_pause()
                origin_s = 0.0 if self._simulated else self._now_s
                self.session, began_s, host_s = session, origin_s + clock.now_s, time.monotonic()
                pace = None if self._simulated else Pace(session)
                watch = Watch(session, self._flow, began_s, may_overlap=self._design == CHOSEN)
                while not self._is_over():
                    clock.advance()
                    self._tick(origin_s + clock.now_s)
                    if paced and (early_s := clock.now_s - began_s + host_s - time.monotonic()) > 0:
                        time.sleep(early_s)
                    if not self._flow.is_open and watch.may_begin(self._now_s):
                        self._flow.is_open = True
                        self._first_s = self._now_s if self._first_s is None else self._first_s
                    self._report()
                    if pace:
                        pace.check()
                        self.log.warnings = (
                            [f"There were gaps: {pace.advice}."] if pace.advice else self.log.warnings
                        )
                    if self._needs_sounding(watch) and not (pace and pace.is_struggling):
                        break
        except TooSlowError:
            self.log.warnings = []  # its own advice replaces the earlier one
            raise
        finally:
            self._report(least_s=0.0)
            self.session, streamed_s = None, self._now_s - began_s
            self._predicted += streamed_s * session.air.plan.predicted
            self.log.streamed_s += streamed_s
            self.log.rate_predicted = self._predicted / self.log.streamed_s if self.log.streamed_s else None
            self.packets.relaying_s += time.monotonic() - started
            for worker in session.workers:
                self.log.nodes[worker.name].cpu_s += worker.cpu_s

    def _needs_sounding(self, watch: Watch) -> bool:
        outage = watch.outage(self._now_s)
        if watch.has_worked:
            self._outage, self._last_good_try = None, self._planner.tries
        if outage:
            self._note(outage)
        return outage is not None or watch.is_stale(self._now_s)

    def _note(self, outage: Outage) -> None:
        """Keep the latest cause, and the earliest time."""
        self._outage = replace(outage, since_s=self._outage.since_s) if self._outage else outage

    def _check_patience(self) -> None:
        """Give up after the patience, but not before a changed room has had a design of its own."""
        if (outage := self._outage) is None or self._planner.tries < max(self._last_good_try, 1) + 1:
            return
        if (waited_s := self._now_s - outage.since_s) >= self._patience_s:
            name = hop_name(outage.hop)
            raise DeliveryError(
                f"the hop from {name} carried nothing for {waited_s:.1f} s: {outage.why}", outage.hop
            )

    def _simulated_s(self) -> float | None:
        """Read a simulated bench's clock, which only a stream tells. None on the wall clock."""
        if self._planner.tries and not self._simulated:
            return None
        station = self._stations["destination"]
        with silent_afterwards({station.name: station}):
            return StationStream(station, StreamSetup(self._config.loop.frame_samples, transmit=False)).due_s

    def _count_pause(self) -> None:
        """While no samples flow, the host's clock tells the radios' time, unless they have their own."""
        self._tick(self._now_s + (0.0 if self._simulated else time.monotonic() - self._ticked_s))

    def _tick(self, now_s: float) -> None:
        self._now_s, self._ticked_s = now_s, time.monotonic()
        if self._first_s is not None:
            self.log.elapsed_s = now_s - self._first_s

    def _report(self, least_s: float = _STATUS_S) -> None:
        if self.log.elapsed_s - self._meter.time_s > least_s:
            self.packets.delivered_bytes = self._flow.delivered_bytes
            self._emit(self._meter.report(self.session.hops if self.session else {}))
