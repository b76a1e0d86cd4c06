"""Watching a stream's design: when payload may begin, when it no longer suits the room, and why."""

from dataclasses import dataclass

from testbed.dsp.waveforms import Band
from testbed.experiment.streaming.session import Session
from testbed.link.flow import Flow
from testbed.link.log import HOPS, PacketLog
from testbed.link.stream import hop_name

_LOOK_S = 0.025  # between two looks at the rates
_STALE_S = 1.0  # a sounding takes a second or two, so a change must last to be worth one
_QUIETER = 5.0  # 7 dB less of the relay's own signal is worth a new design
_DEAD_S, _DEAD_ROUND_TRIPS = 0.4, 6  # without a good block; rate control finds the lowest rate sooner
_STUCK = 4  # times as long, for payload that does not arrive although blocks do
_SILENCED_S = 0.1  # a relay that has lost the source may fall silent too, within this time
_SHORTFALL, _FEWEST_FRAMES = 0.4, 20  # a hop carries about 0.75 of the prediction, and 0.55 among bursts


@dataclass(frozen=True)
class Outage:
    """A ``hop`` has carried nothing ``since_s``."""

    hop: str
    since_s: float
    why: str


class Watch:
    """Follows one session. ``may_overlap`` says whether a new design could let the nodes send at once."""

    def __init__(self, session: Session, flow: Flow, now_s: float, may_overlap: bool) -> None:
        self._session, self._flow, self._may_overlap, self._loudest = session, flow, may_overlap, 0.0
        self._began_s = self._fresh_s = self._checked_s = self._moved_s = now_s
        self._passed, self._delivered = dict.fromkeys(HOPS, (0, now_s)), flow.delivered_bytes
        round_trip_s, backlog_s = (count * session.block_s for count in (session.round_trip, session.backlog))
        self._dead_s = max(_DEAD_S, _DEAD_ROUND_TRIPS * round_trip_s) + backlog_s
        self.has_worked = False  # both hops have carried blocks, and any payload that waited has moved

    def may_begin(self, now_s: float) -> bool:
        """Say whether to take payload, which starts the time. So it never waits long for the receivers."""
        return self._session.is_ready or now_s - self._began_s > _STUCK * self._dead_s

    def outage(self, now_s: float) -> Outage | None:
        """Name a hop that has gone too long without a good block, or the last one if payload is stuck."""
        hops, flow = self._session.hops, self._flow
        for name, hop in hops.items():
            if hop.passed_blocks > self._passed[name][0]:
                self._passed[name] = hop.passed_blocks, now_s
        if flow.delivered_bytes > self._delivered or flow.delivered_bytes == flow.taken_bytes:
            self._delivered, self._moved_s = flow.delivered_bytes, now_s
            self.has_worked |= all(hop.passed_blocks for hop in hops.values())
        name = min(self._passed, key=lambda name: self._passed[name][1] - (name == "sr") * _SILENCED_S)
        if now_s - (since_s := self._passed[name][1]) > self._dead_s:
            return Outage(name, since_s, self._why_dead(name))
        if now_s - self._moved_s > _STUCK * self._dead_s:
            name = "sr" if flow.queues["sr"].acknowledged_bytes < flow.taken_bytes else "rd"
            return Outage(
                name, self._moved_s, "some blocks pass, but it loses the same bytes again and again"
            )
        return None

    def is_stale(self, now_s: float) -> bool:
        """Say whether the room has been far from the one that the design began with for long enough."""
        session = self._session
        if now_s - self._checked_s > _LOOK_S:
            # Nodes that take turns have the same rates at any isolation, but with more they could overlap.
            power = session.hops["sr"].receiver.alone_power or 0.0
            self._loudest = max(self._loudest, power)
            changed = session.air.plan.stale or (self._may_overlap and power < self._loudest / _QUIETER)
            self._checked_s, self._fresh_s = now_s, self._fresh_s if changed else now_s
        # Gains that clip from the start would only be chosen again.
        is_clipping = session.is_clipping and self._flow.is_open and now_s - self._began_s > _STALE_S
        return is_clipping or self._checked_s - self._fresh_s > _STALE_S

    def _why_dead(self, name: str) -> str:
        hop, mcs = self._session.hops[name], self._session.air.record.setup.mcs
        if hop.receiver.clock is None:
            why = f"noise or interference hides its frames from the {HOPS[name][1]}"
            why += ", so even the lowest rate fails"
        elif hop.latest and not any(stream.found.blocks for stream in hop.latest.decoded.streams):
            why = "its SINR is too low for even the lowest rate"
        else:
            why = "its blocks fail their checksums"
        return why + (
            f". The config fixes {mcs}, which needs an SINR of {mcs.threshold_db:.1f} dB" if mcs else ""
        )


def shortfalls(packets: PacketLog, band: Band, predicted: float, gaps: int) -> list[str]:
    """Warn of each hop that carried far less than the ``predicted`` rate, in a stream with ``gaps``."""
    warnings, advice = [], "Look for a neighbour, a room that moves fast, or phase noise."
    if gaps:
        advice = f"The radios reported {gaps} underruns or overruns, so rule those out first. {advice}"
    for name, totals in packets.hops.items():
        rate = totals.intact_bits / (max(totals.frames, 1) * band.period * band.occupancy)
        if totals.frames >= _FEWEST_FRAMES and rate < _SHORTFALL * predicted:
            failed = 1 - totals.intact_bits / totals.payload_bits if totals.payload_bits else 1.0
            warnings.append(
                f"The hop from {hop_name(name)} carried {rate:.2f} bits per channel use, where the design "
                f"predicted {predicted:.2f}, and lost {failed:.0%} of its blocks. {advice}"
            )
    return warnings
