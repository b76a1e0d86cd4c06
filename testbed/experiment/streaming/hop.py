"""The two ends of one hop in a stream: frames out, frames in, and the reports that pass between them."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from testbed.analysis.receptions import make_receiver
from testbed.arrays import Complex
from testbed.experiment.relaying.air import Air
from testbed.link import Span, decode_frame
from testbed.link.flow import ENDLESS, Flow
from testbed.link.log import HOPS, PacketLog
from testbed.link.state import RxFrame, TxFrame, add_frame
from testbed.phy.frame import Layout, Slot
from testbed.phy.receiver import Reception
from testbed.phy.receiver.stream import StreamReceiver, TrackedFrame
from testbed.phy.receiver.tracking.canceller import OwnLink

_SEARCHING = "the receiver was searching"


@dataclass(frozen=True, eq=False)
class _Sent:
    slot: Slot
    frame: TxFrame
    slots: int  # in the log, with the idle ones before it; none before the first payload


class Hop:
    """Joins a hop's sender and its ``receiver``, which may each have a thread.

    Only the samples carry payload. The frames' places and layouts pass through the host to the receiver, and
    acknowledgements and SINRs come back the same way. A report can be up to ``lag`` frames late, and
    later still by the receiver's ``backlog``.
    """

    def __init__(
        self,
        name: str,
        air: Air,
        flow: Flow,
        log: PacketLog,
        lag: int,
        backlog: int,
        block_samples: int,
        own: OwnLink | None,
    ) -> None:
        self.name, self._plan, self._flow, self._log, self._lag = name, air.plan, flow, log, lag + backlog
        self.receiver = _stream_receiver(
            name, air, self._decode, lag * block_samples, own, backlog * block_samples
        )
        self._unsettled: deque[_Sent] = deque()
        self._reports: deque[tuple[int, RxFrame, list[Span]]] = deque()
        self._number, self._energy, self._counted = 0, 0.0, 0
        self._budget_from: int | None = None
        self.passed_blocks = self.heard_frames = self.sent_frames = 0
        self.own_power = self.left_power = 0.0  # summed over the frames, before and after cancelling
        self.latest: TrackedFrame[RxFrame] | None = None

    def send(self, period: int, start: int, slots: int) -> tuple[Slot, Complex] | None:
        """Make the frame that begins at index ``start``, after so many ``slots``. None if the hop is idle."""
        self.settle()
        if self._budget_from is None and self._flow.is_open:
            self._budget_from, self._energy, self._counted = slots, 0.0, 0
        if (state := self._plan.states[period].get(self.name)) is None:
            return None
        slots -= self._budget_from or 0
        share = self._plan.schedule.power_share(period, self.name, slots, self._energy)
        frame = state.load(self._flow.transfer, self._flow.queues[self.name], ENDLESS, share, self._number)
        slot = Slot(self._number, start, period, share, self._plan.relies_on(period, self.name))
        self._number, self._energy = self._number + 1, self._energy + share * state.power
        self.sent_frames += slot.is_vital
        new, self._counted = slots + 1 - self._counted, slots + 1
        self._unsettled.append(_Sent(slot, frame, 0 if self._budget_from is None else max(new, 1)))
        self.receiver.expect(slot)
        return slot, frame.samples

    def receive(self, samples: Complex, scale: float) -> Iterator[TrackedFrame[RxFrame]]:
        """Decode the frames that these samples complete, pass their payload on, and report to the sender."""
        for frame in self.receiver.receive(samples, scale):
            if (decoded := frame.decoded).number is not None:
                report = decoded if frame.is_settled else replace(decoded, spoiled=_SEARCHING)
                self._reports.append(
                    (frame.slot.number, report, self._flow.arrive(self.name, decoded.pieces))
                )
                self.passed_blocks += decoded.passed_blocks
                self.heard_frames += frame.slot.is_vital
                self.latest = frame if frame.slot.is_vital else self.latest
            if frame.cancellation and frame.slot.is_vital:
                self.own_power += frame.cancellation[0]
                self.left_power += frame.cancellation[1]
            yield frame

    def settle(self) -> None:
        """Take in the receiver's reports, and queue again what they show to be lost."""
        while self._reports:
            number, rx_frame, acknowledged = self._reports.popleft()
            self._flow.queues[self.name].settle([], acknowledged)
            while self._unsettled and (oldest := self._unsettled[0].slot.number) <= number:
                # A frame that was passed over fell into a gap, which says nothing of the hop's SINR.
                self._close(
                    self._unsettled.popleft(), rx_frame if oldest == number else RxFrame(spoiled=_SEARCHING)
                )
        while len(self._unsettled) > self._lag:
            self._close(self._unsettled.popleft(), RxFrame())

    def finish(self) -> None:
        """Queue again what is still on its way, as the radios have stopped. Such frames are not counted."""
        self.settle()
        while self._unsettled:
            self._flow.queues[self.name].settle(self._unsettled.popleft().frame.packed.pieces, [], hit=True)

    def _close(self, sent: _Sent, rx_frame: RxFrame) -> None:
        queue, totals = self._flow.queues[self.name], self._log.hops[self.name]
        # A hop is given up after a time, and not after a number of losses.
        queue.settle(sent.frame.packed.pieces, [], hit=True)
        self._plan.states[sent.slot.period][self.name].learn(sent.frame, rx_frame)
        if sent.slots:
            totals.frames += sent.slots
            add_frame(totals, sent.slot.period, sent.frame, rx_frame)
            totals.lost_bytes = queue.lost_bytes

    def _decode(self, reception: Reception) -> RxFrame:
        return RxFrame(reception, decode_frame(reception, self.name, self._flow.transfer))


def layouts_in(air: Air, period: int) -> dict[str, Layout]:
    """Give the layouts that are on the air in a period, by sender."""
    return {HOPS[hop][0]: state.layout for hop, state in air.plan.states[period].items()}


def _stream_receiver(
    hop: str,
    air: Air,
    decode: Callable[[Reception], RxFrame],
    history: int,
    own: OwnLink | None,
    backlog: int,
) -> StreamReceiver[RxFrame]:
    plan, node = air.plan, HOPS[hop][1]
    work = {
        period: plan.shares[period] * each[hop].predicted
        for period, each in enumerate(plan.states)
        if hop in each
    }
    searchers = {
        period: make_receiver(air.model, node, layouts_in(air, period), air.cfos[hop])
        for period in sorted(work, key=lambda period: -work[period])
    }
    return StreamReceiver(searchers, decode, history, own, air.model.setup.sample_rate_hz, backlog)
