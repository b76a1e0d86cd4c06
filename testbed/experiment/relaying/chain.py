"""The decode-and-forward chain, one frame at a time."""

import time
from typing import BinaryIO

from testbed.experiment.relaying.air import Air
from testbed.link import DeliveryError, Reassembly, RelayQueue, SourceQueue, Transfer
from testbed.link.arq import QUEUE_BYTES, RETRANSMISSIONS, Sender
from testbed.link.log import HOPS, KeptFrame, KeptHop, PacketLog
from testbed.link.state import RxFrame, TxFrame, add_frame
from testbed.link.stream import hop_name
from testbed.records.run import StepCaptures

_MOST_HIT_FRAMES = 100  # in a row that carry nothing; bursts with any gap for a block let one through sooner


class Chain:
    """Source, relay and destination, which share nothing but acknowledgements and SINR reports.

    The relay's queue is filled only by what the relay decodes, and the ``copy`` only by what the destination
    decodes. ``label`` names the captures that are kept in the record of the sounding. For its first
    ``patience`` frames, no hop is given up.
    """

    air: Air

    def __init__(
        self, label: str, transfer: Transfer, payload: BinaryIO, copy: BinaryIO, *, patience: int = 0
    ) -> None:
        self._label, self.transfer, self._patience = label, transfer, patience
        retransmissions = max(RETRANSMISSIONS, patience)
        self.source = SourceQueue(transfer, payload, retransmissions=retransmissions)
        self.relay = RelayQueue(transfer, retransmissions=retransmissions)
        self.destination, self.log = Reassembly(transfer, copy), PacketLog()
        self.misses = dict.fromkeys(HOPS, 0)  # frames in a row that should have carried payload, and did not
        self._hit_misses = dict.fromkeys(HOPS, 0)  # the same, counted apart, for frames lost to bursts

    def follow(self, air: Air) -> None:
        """Take up a design. Probing it counts as sounding."""
        air.probe(self._label, self.transfer)
        self.air, self.log.kept = air, {}
        self.log.soundings += 1

    def step(self) -> None:
        """Send one frame on each hop of the next period. Raises ``DeliveryError`` if a hop has failed."""
        started, plan, log = time.monotonic(), self.air.plan, self.log
        period = plan.schedule.next_period(draining=self.source.done)
        senders: dict[str, Sender] = {"sr": self.source, "rd": self.relay}
        rooms = {"sr": self.relay.room, "rd": self.transfer.size}
        due = [hop for hop, sender in senders.items() if sender.peek(min(1, rooms[hop]))]
        # Both frames are made before either is received, so the relay sends only what it decoded earlier.
        sent = {
            hop: state.load(
                self.transfer,
                senders[hop],
                rooms[hop],
                plan.schedule.power_share(period, hop, sum(log.frames), log.hops[hop].energy),
            )
            for hop, state in plan.states[period].items()
            if not senders[hop].done
        }
        cfos, captures = dict(self.air.cfos), self.air.captures
        step, rx_frames = self.air.exchange(self._label, period, sent, self.transfer)
        log.frames[period] += 1
        log.retaken_captures += self.air.captures - captures - len(sent)
        for hop, sender in senders.items():
            log.hops[hop].frames += not sender.done
        acknowledged = {}
        for hop, rx_frame in rx_frames.items():
            acknowledged[hop] = (self.relay if hop == "sr" else self.destination).accept(rx_frame.pieces)
            add_frame(log.hops[hop], period, sent[hop], rx_frame)
        log.delivered_bytes = self.destination.received_bytes
        log.longest_queue_bytes = max(log.longest_queue_bytes, QUEUE_BYTES - self.relay.room)
        self._keep(period, step, sent, rx_frames, cfos)
        log.relaying_s += time.monotonic() - started
        for hop in due:
            if acknowledged.get(hop):
                self.misses[hop] = self._hit_misses[hop] = 0
            elif plan.relies_on(period, hop):
                self._count_miss(hop, sent.get(hop), rx_frames.get(hop))
        for hop, spans in acknowledged.items():
            senders[hop].settle(sent[hop].packed.pieces, spans, hit=rx_frames[hop].lost_to_bursts)
            log.hops[hop].lost_bytes = senders[hop].lost_bytes

    def _count_miss(self, hop: str, sent: TxFrame | None, rx_frame: RxFrame | None) -> None:
        """Count a frame that carried nothing, and give the hop up after too many."""
        if sent and any(sent.schemes) and rx_frame and rx_frame.lost_to_bursts:
            misses, most, why = (
                self._hit_misses,
                _MOST_HIT_FRAMES,
                "another transmitter's bursts hit every block",
            )
        else:
            misses, most, why = self.misses, RETRANSMISSIONS + 1, _why_dead(hop, sent, rx_frame)
        misses[hop] += 1
        if misses[hop] >= most and sum(self.log.frames) > self._patience:
            if mcs := self.air.record.setup.mcs:
                why += f". The config fixes {mcs}, which needs an SINR of {mcs.threshold_db:.1f} dB"
            raise DeliveryError(
                f"the hop from {hop_name(hop)} carried nothing in {most} frames in a row: {why}", hop
            )

    def _keep(
        self,
        period: int,
        step: StepCaptures,
        sent: dict[str, TxFrame],
        rx_frames: dict[str, RxFrame],
        cfos: dict[str, float],
    ) -> None:
        """Keep each period's latest frame with all its hops on the air, and the latest that lost a block."""
        hops = {
            hop: KeptHop(cfo=cfos[hop], passed_blocks=each.passed_blocks) for hop, each in rx_frames.items()
        }
        lost = any(hops[hop].passed_blocks < sum(sent[hop].packed.blocks) for hop in hops)
        name = f"packets-{self._label}-{period + 1}"
        usual = name not in self.log.kept or len(hops) >= len(self.log.kept[name].hops)
        if lost and name in self.log.kept:
            name = f"packets-{self._label}-lost"
        elif not (usual and hops):
            return
        self.log.kept[name] = KeptFrame(number=sum(self.log.frames), period=period + 1, hops=hops)
        self.air.record.steps[name] = step


def _why_dead(hop: str, sent: TxFrame | None, rx_frame: RxFrame | None) -> str:
    if sent is None or rx_frame is None:
        return "the design gives it no power"
    if rx_frame.spoiled:
        return rx_frame.spoiled
    if not rx_frame.streams:
        return (
            f"noise or interference hides its frames from the {HOPS[hop][1]}, so even the lowest rate fails"
        )
    return (
        "its blocks fail their checksums"
        if any(sent.schemes)
        else "its SINR is too low for even the lowest rate"
    )
