"""One design on the air, from the start of the radios' streams until they are stopped."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from testbed.arrays import to_db
from testbed.bench.radios import silent_afterwards
from testbed.bench.station import Station
from testbed.bench.streams import StationStream
from testbed.dsp.alignment import MAX_SFO
from testbed.dsp.waveforms import UNIT_POWER
from testbed.experiment.relaying.air import Air
from testbed.experiment.streaming.clocks import Lockstep, Threads
from testbed.experiment.streaming.hop import Hop
from testbed.experiment.streaming.keeping import KeptCaptures
from testbed.experiment.streaming.nodes import Reader, Transmitter, Worker
from testbed.link import DeliveryError, Transfer
from testbed.link.flow import Flow
from testbed.link.log import HOPS, PacketLog, StreamLog
from testbed.link.stream import hop_name
from testbed.phy.receiver.tracking.canceller import OwnLink
from testbed.records.run import CHOSEN, StepCaptures
from testbed.streaming import MOST_QUEUED_BLOCKS, MOST_QUEUED_SAMPLES, StreamSetup

_FEWEST_BLOCKS = 4  # in a queue: one is on the air, one is being made, and starting the receivers takes two
_QUEUE_S = 0.08  # on the wall clock: longer than most pauses of a desktop's scheduler
_BACKLOG_S, _MOST_BACKLOG = 0.5, 128  # blocks read ahead, for a search that takes about 0.1 s of CPU
_CAUGHT_UP = 2  # blocks: one is always read ahead, and another may be on its way
_PIPELINE_FRAMES = 3  # beyond the queue: one to make a frame, and up to two to receive it
# Samples between two nodes' turns, for filters to ring out. The distortion of a signal this loud would
# spoil the symbols beside it, so the receiver gets longer to recover.
_TURNAROUND, _LONG_TURNAROUND, _LOUD_INR = 16, 256, 1e5
_DEAFENING_DB = 6.0  # a period that needs so much less receive gain than the source's would clip
_CLIPPED_BLOCKS = 8  # in a row; a neighbour's burst clips fewer


class Session:
    """Streams the frames of one ``air``. Making it probes each period at full power, which proves it safe."""

    def __init__(
        self,
        stations: Mapping[str, Station],
        air: Air,
        flow: Flow,
        packets: PacketLog,
        log: StreamLog,
        queue_s: float | None,
        *,
        keep_captures: bool = False,
    ) -> None:
        self._stations, self.air, self._flow, self._packets, self._log = stations, air, flow, packets, log
        for hop in HOPS:
            if not any(hop in states for states in air.plan.states):
                raise DeliveryError(f"the design gives the hop from {hop_name(hop)} no power", hop)
        probes = air.probe(CHOSEN, Transfer(flow.transfer.id, 0))
        self._gains_db = {node: _receive_gain_db(probes, node) for _, node in HOPS.values()}
        alone = [period for period, states in enumerate(air.plan.states) if set(states) == {"rd"}]
        self._own = _own_link(air, stations["relay"])
        self._deafened = bool(alone) and not (
            self._own
            and self._own.cancels
            and air.gains_db[alone[0]]["relay"] >= self._gains_db["relay"] - _DEAFENING_DB
        )
        # The guard lets the relay keep up with a faster source. If they take turns, it holds the echoes too.
        frame, own = air.record.band.period, air.model.priors.get("rr")
        guard = math.ceil(2 * MAX_SFO * frame) + 2
        if own and alone:
            is_loud = air.model.soundings.inr("rr") > _LOUD_INR
            guard += max(own.profile.lags.stop, 0) + (_LONG_TURNAROUND if is_loud else _TURNAROUND)
        self.block_samples = frame + guard + guard % 2
        self.block_s = self.block_samples / air.record.setup.sample_rate_hz
        self._queue_s, self._keeps = queue_s, keep_captures
        self.hops: dict[str, Hop] = {}
        self.workers: list[Worker] = []

    @contextmanager
    def running(self, simulated: bool) -> Iterator[Lockstep | Threads]:
        """Start all three radios, and yield the clock that serves them. They are silent on leaving."""
        queue_s = self._queue_s or (0.0 if simulated else _QUEUE_S)
        blocks = min(
            math.ceil(queue_s / self.block_s), MOST_QUEUED_BLOCKS, MOST_QUEUED_SAMPLES // self.block_samples
        )
        self.queued_blocks = blocks = max(blocks, _FEWEST_BLOCKS)
        self.round_trip = blocks + _PIPELINE_FRAMES
        self._flow.window_bytes = self._window_bytes()
        lag = 2 * self.round_trip + 2  # the receiver's queue may be full too
        self.backlog = 0 if simulated else min(math.ceil(_BACKLOG_S / self.block_s), _MOST_BACKLOG)
        self.hops = {
            hop: Hop(
                hop,
                self.air,
                self._flow,
                self._packets,
                lag,
                self.backlog,
                self.block_samples,
                self._own if hop == "sr" else None,
            )
            for hop in HOPS
        }
        kept = KeptCaptures(self.air, self._stations, self.hops) if self._keeps else None
        clock: Lockstep | Threads | None = None
        try:
            with silent_afterwards(self._stations):
                clock = self._start(blocks, kept)
                try:
                    yield clock
                finally:
                    clock.end()
        finally:
            if clock:
                clock.join()
            for name in ("source", "relay"):
                self._stations[name].back_off(0.0)
            for name, hop in self.hops.items():
                hop.finish()
                self._log.nodes[HOPS[name][1]].searches += hop.receiver.searches
            if kept:
                kept.store(self._packets)

    @property
    def is_ready(self) -> bool:
        """Whether both receivers track, and the relay's frames on the air are in step with the source's."""
        if not all(hop.receiver.clock and hop.heard_frames > 1 for hop in self.hops.values()):
            return False
        behind = any(each.moved_blocks > each.blocks + _CAUGHT_UP for each in self.workers)
        if behind and self._relay.blocks < 4 * self.backlog:  # a host that is barely fast enough may stay so
            return False
        # A relay that cannot find its own signal has no need to avoid it.
        return self._relay.aligned_slots > self.round_trip or self._relay.blocks > 4 * self.round_trip

    @property
    def is_clipping(self) -> bool:
        """Whether a receiver clips throughout, so that the gains no longer suit the room."""
        plan = self.air.plan
        # A receiver that rests in one period may clip in it, and every block has a part of that period.
        return any(
            reader.clipped_blocks >= _CLIPPED_BLOCKS
            and all(hop in states for states in plan.states if states)
            for hop, reader in zip(HOPS, self._readers, strict=True)
        )

    def _start(self, blocks: int, kept: KeptCaptures | None) -> Lockstep | Threads:
        stations, plan, frame = self._stations, self.air.plan, self.air.record.band.period
        backoffs_db = {}
        for hop, (sender, receiver) in HOPS.items():
            station, loudest = stations[sender], max(each[hop].power for each in plan.states if hop in each)
            backoffs_db[sender] = station.back_off(to_db(loudest / station.least_power))
            station.set_gains(tx_db=station.tx_gain_db)
            stations[receiver].set_gains(rx_db=self._gains_db[receiver])
        streams = {
            name: StationStream(
                each, StreamSetup(self.block_samples, blocks, name != "destination", name != "source")
            )
            for name, each in stations.items()
        }
        source, self._relay = senders = [
            Transmitter(
                name,
                streams[name],
                self._log.nodes[name],
                self.hops[hop],
                plan.schedule,
                (stations[name].tx_antennas, frame),
                backoffs_db[name],
                follows=self.hops["sr"].receiver if name == "relay" else None,
                deafened=self._deafened,
                on_slot=self._count if name == "source" else None,
            )
            for hop, (name, _) in HOPS.items()
        ]
        relay, destination = self._readers = [
            Reader(
                name,
                streams[name],
                self._log.nodes[name],
                self.hops[hop],
                stations[name].settings.rx_gain_db,
                kept.keeper(hop) if kept else None,
            )
            for hop, (_, name) in HOPS.items()
        ]
        self.workers = [*senders, relay, destination]
        # A radio starts to send with its first block, so all that fills the queues is made before that.
        for transmitter in senders * blocks:
            transmitter.prepare()
        for transmitter in senders * blocks:
            transmitter.step()
        if streams["relay"].due_s is not None:
            return Lockstep(source, (relay, self._relay), destination)
        return Threads(self.workers, destination, self.block_s, self.backlog)

    def _count(self, period: int) -> None:
        if self._flow.is_open:
            self._packets.frames[period] += 1

    def _window_bytes(self) -> int:
        """Allow for both hops, for sending some bytes again, and for a period that comes seldom."""
        plan = self.air.plan
        cells = max(state.layout.format.data_cells for states in plan.states for state in states.values())
        seldom = min(32.0, 1 / min(share for share in plan.shares if share > 0))
        mcs = self.air.record.setup.mcs
        streams = max(state.layout.streams for states in plan.states for state in states.values())
        bits = mcs.efficiency * streams if mcs else max(plan.predicted, 0.2)
        return round((3 * self.round_trip + seldom) * cells * bits / 8)


def _receive_gain_db(probes: Sequence[StepCaptures], node: str) -> float:
    """Choose the lowest gain that a period's probe settled on, as a stream has one gain for both."""
    return min(step.received[node].settings.rx_gain_db for step in probes if node in step.received)


def _own_link(air: Air, relay: Station) -> OwnLink | None:
    """Describe the relay's own signal to its receiver. None if the sounding could not find it."""
    if (sounding := air.model.soundings.link("rr")) is None:
        return None
    states, bits = air.plan.states, relay.radio.info.converter_bits
    return OwnLink(
        air.model.priors["rr"],
        {period: each["rd"].layout for period, each in enumerate(states) if "rd" in each},
        rounding=4.0 ** -(bits or 24) / UNIT_POWER,  # a step² / 12 in I and in Q, and half as much again
        cancels=air.model.setup.cancels and any(len(each) == 2 for each in states),
        walk=sounding.phase_step_variance,
    )
