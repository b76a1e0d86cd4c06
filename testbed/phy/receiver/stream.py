"""The receiver in a stream, with its two states. It takes samples in pieces of any size.

While it *searches*, it finds a frame as it does in a capture, and reads the frame's number from its header.
That ties the sender's samples to its own. It then *tracks*, until headers are lost or samples go missing.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from testbed.arrays import Complex, Mask, mean_power
from testbed.dsp.statistics import without_dc
from testbed.dsp.waveforms import MARGIN
from testbed.phy.frame import Slot
from testbed.phy.receiver.estimation import Reception
from testbed.phy.receiver.receiver import Receiver
from testbed.phy.receiver.tracking.canceller import Canceller, OwnLink
from testbed.phy.receiver.tracking.modes import Units
from testbed.phy.receiver.tracking.ring import SampleRing
from testbed.phy.receiver.tracking.tracker import Clock, Tracker

_LOST_HEADERS = 2  # in a row; a burst may take one
_SETTLING_FRAMES = 3  # the first is estimated from its pilots alone, and the next ones learn the slopes
_OWN_FIRST = 3  # failed searches for the node's own signal, after which it must be too weak to matter
_WARM_TRIES = 3  # for so long the clocks and the taps from before a gap are better than a new estimate
_QUICK_TRIES = 8  # searches that follow one another at once. A search is slow, so later ones leave pauses
_LONGEST_OWN_PAUSE = 200.6  # frames; an own signal that is so hard to find does little harm
_CHECK_FRAMES, _CHECK_SAMPLES = 8, 4096  # how often a node that sends alone checks its delay, and on how much
_PAUSE = 4.6  # frames; not a whole number, so that the tries meet every part of a schedule


class Decoded(Protocol):
    """What a decoder tells the receiver of a frame."""

    @property
    def number(self) -> int | None:
        """The frame's number, or None if no header was read."""

    @property
    def known(self) -> Sequence[tuple[Complex, Mask]]:
        """Each stream's data symbols, which are zero outside the mask of those that were decoded."""


D = TypeVar("D", bound=Decoded)


@dataclass(frozen=True, eq=False)
class TrackedFrame(Generic[D]):
    """Holds a ``slot`` as it was decoded, and the index at which it arrived."""

    slot: Slot
    decoded: D
    arrival: float
    cancellation: tuple[float, float] | None  # the power of the node's own signal, and of all that is left
    is_settled: bool  # False just after a search, when the SINRs say little of the next frames'


@dataclass
class _Search:
    """Where the next try begins."""

    first: int = 0
    failures: int = 0

    def fail(self, period: int, longest_pause: float = _PAUSE) -> None:
        self.failures += 1
        pause = min(_PAUSE * (self.failures - _QUICK_TRIES + 1) ** 2, longest_pause)
        self.first += period if self.failures < _QUICK_TRIES else round(pause * period)


class StreamReceiver(Generic[D]):
    """Receives one hop's frames, with the ``searchers`` of their layouts by period, the likeliest first.

    A node that also sends gives its ``own`` link. ``history`` is how many samples may lie between the newest
    that either end has sent and the newest that was received. While it tracks, its caller may hold a
    ``backlog`` of so many more. ``expect`` and the methods that ``note`` what this node sends may be called
    from another thread.
    """

    def __init__(
        self,
        searchers: Mapping[int, Receiver],
        decode: Callable[[Reception], D],
        history: int,
        own: OwnLink | None,
        sample_rate_hz: float,
        backlog: int = 0,
    ) -> None:
        self._searchers, self._decode, self._cancels = searchers, decode, bool(own and own.cancels)
        layouts = {period: each.layout for period, each in searchers.items() if each.layout}
        first, self._period = next(iter(searchers.values())), next(iter(layouts.values())).format.period
        units = Units(1 / float(first.noise_floor.mean()), self._period / sample_rate_hz)
        self._scale, self._span = np.sqrt(units.gain), self._period + 2 * MARGIN
        self._ring = SampleRing(len(first.noise_floor), 5 * self._span)
        priors = {period: each.wanted for period, each in searchers.items()}
        self._tracker = Tracker(priors, layouts, units, self._ring)
        self._own = Canceller(own, units, history, backlog) if own else None
        self._slots: deque[Slot] = deque(maxlen=(history + backlog) // self._period + 4)
        self._breaks: deque[tuple[int, int]] = deque(maxlen=64)
        self._search, self._own_search = _Search(), _Search()
        self._candidate: int | None = None  # where a frame seems to begin
        self._cfo_search, self._unbroken_from = first.wanted.search, 0
        self._next = self._lost_headers = self._tracked = 0
        self._sends_alone = bool(own and set(own.layouts) - set(searchers))
        self._is_hidden, self._checked = False, 0
        self.alone_power: float | None = None  # that it last received while it sent alone, at full power
        self.clock: Clock | None = None  # None while it searches
        self.searches = 0  # after the first

    @property
    def own_delay(self) -> int | None:
        """The index at which the node's own sample 0 would arrive, if that is known."""
        return self._own.delay if self._own else None

    def expect(self, slot: Slot) -> None:
        """Learn of a frame that the hop's sender has queued."""
        self._slots.append(slot)

    def note_own(self, slot: Slot) -> None:
        """Learn of a frame that this node has queued."""
        if self._own:
            self._own.slots.append(slot)

    def note_sent(self, samples: Complex, scale: float = 1.0) -> None:
        """Record the next samples that this node sends. ``scale`` brings them to the model's unit."""
        if self._own:
            self._own.sent.append(samples, scale)

    def note_underrun(self, earliest: int, latest: int) -> None:
        """Learn that this node's sending broke off before an index in this span, so its delay is new."""
        self._breaks.append((earliest, latest))

    def note_overrun(self, latest: int) -> None:
        """Learn that received samples were lost before this index, so all timing is new."""
        self._lose(max(latest, self._search.first if self.clock is None else 0))
        self._lose_own(latest)

    def search_from(self, index: int) -> None:
        """Begin no search before this index, so that a receiver that is behind catches up."""
        for search in (self._search, self._own_search):
            search.first = max(search.first, index)

    def received(self, first: int, count: int) -> Complex:
        """Copy some of the latest samples, in the priors' scale."""
        return self._ring.read(first, count) * np.float32(1 / self._scale)

    def sent(self, first: int, count: int) -> Complex:
        """Copy some of the latest samples that this node sent."""
        assert self._own is not None
        return self._own.sent.read(first, count)

    def receive(self, samples: Complex, scale: float = 1.0) -> Iterator[TrackedFrame[D]]:
        """Take the next ``samples`` ``(M, time)``, and yield the frames that they complete.

        ``scale`` brings the samples to the priors' scale.
        """
        for first in range(0, samples.shape[1], self._span):
            self._ring.append(samples[:, first : first + self._span], scale * self._scale)
            while (step := self._next_step()) is not None:
                if frame := step():
                    yield frame

    def _next_step(self) -> Callable[[], TrackedFrame[D] | None] | None:
        """Choose the work whose samples end first, so that the size of the pieces changes nothing."""
        step: Callable[[], TrackedFrame[D] | None] | None = None
        end = np.inf
        if (clock := self.clock) is None:
            first = self._search.first if self._candidate is None else self._candidate - MARGIN
            end, step = first + self._span, self._look if self._candidate is None else self._identify
        elif slot := next((each for each in tuple(self._slots) if each.number >= self._next), None):
            end, step = clock.arrival(slot.start + self._period) + MARGIN, lambda: self._track(slot, clock)
        if self._own and self._own.delay is None and self._own_search.first + self._period <= end:
            end, step = self._own_search.first + self._period, self._find_own
        return step if end <= self._ring.end else None

    def _find_own(self) -> None:
        assert self._own is not None
        while self._breaks:
            self._unbroken_from = max(self._unbroken_from, self._breaks.popleft()[1])
        first = self._own_search.first = max(self._own_search.first, self._ring.oldest)
        samples = self._ring.read(first, self._period)
        if not self._own.search(samples, first, self._unbroken_from):
            self._own_search.fail(self._period, _LONGEST_OWN_PAUSE)
            self._is_hidden = True
        elif self._cancels:
            self._own.cancel_blind(samples, first)

    def _canceller(self, first: int) -> Canceller | None:
        """Return the canceller if it knows its delay throughout a frame's span from index ``first``."""
        if self._own is None or (delay := self._own.delay) is None:
            return None
        if self._breaks and first + self._span - delay > self._breaks[0][0]:
            self._lose_own(self._breaks[0][0] + delay)
            return None
        return self._own if self._cancels else None

    def _cancelled(self, first: int) -> Complex:
        """Read a frame's span in the priors' scale, less the node's own signal as far as that is known."""
        samples = self._ring.read(first, self._span)
        left = own.cancel_blind(samples, first) if (own := self._canceller(first)) else samples
        if left is None:
            self._lose_own(first + self._period)
        return without_dc((samples if left is None else left).astype(complex)) / self._scale

    def _look(self) -> None:
        """Look for any frame's preamble."""
        first = self._search.first = max(self._search.first, self._ring.oldest)
        if self._cancels and self.own_delay is None and self._own_search.failures < _OWN_FIRST:
            self._search.first += self._period  # under the node's own signal, a search is slow and in vain
            return
        samples, forms = self._cancelled(first), set()
        for searcher in self._searchers.values():
            assert searcher.layout is not None
            if searcher.layout.format not in forms:
                forms.add(searcher.layout.format)
                if found := searcher.align_once(samples, self._cfo_search, fine=False):
                    self._candidate = first + round(-found.start % self._period / (1 + found.sfo))
                    return
        self._search.fail(self._period)

    def _identify(self) -> None:
        """Time the frame that seems to begin at the candidate, and read its number."""
        assert self._candidate is not None
        first, self._candidate = self._candidate - MARGIN, None
        samples = self._cancelled(first)
        for period, searcher in self._searchers.items():
            found = searcher.align_once(samples, self._cfo_search, fine=True)
            if found is None or (start := -found.start % self._period / (1 + found.sfo)) > 2 * MARGIN:
                continue
            known, warm = self._cfo_search, self.searches > 0 and self._search.failures < _WARM_TRIES
            self._tracker.restart(warm=warm)
            clock = Clock(0, first + start, *((known.centre, known.sfo) if warm else (found.cfo, found.sfo)))
            number = self._decode(self._tracker.estimate(clock, 0, period, self._canceller(first))).number
            if slot := next((each for each in tuple(self._slots) if each.number == number), None):
                self._tracked = 0
                self.clock, self._next, self._lost_headers = replace(clock, sent=slot.start), slot.number, 0
                return
        self._search.fail(self._period)

    def _track(self, slot: Slot, clock: Clock) -> TrackedFrame[D] | None:
        arrival = clock.arrival(slot.start)
        if arrival < self._ring.oldest:  # the sender has stood still
            self._lose(self._ring.end - self._span)
            return None
        own = self._canceller(round(arrival) - MARGIN)
        decoded = self._decode(self._tracker.estimate(clock, slot.start, slot.period, own))
        if self._tracker.own_missing:
            self._lose_own(round(arrival) + self._period)
        # A header survives a gap of whole frames, or of a sample or two.
        if decoded.number is not None and (decoded.number != slot.number or self._tracker.has_slipped):
            self._lose(round(arrival) - MARGIN)
            return None
        found = decoded.number is not None
        self.clock, self._next = self._tracker.learn(decoded.known, found=found), slot.number + 1
        if self._own and found:
            self._watch_own(self._own, round(arrival))
        self._lost_headers = 0 if found else self._lost_headers + slot.is_vital
        if self._lost_headers >= _LOST_HEADERS:
            self._lose(round(arrival) - MARGIN)
        self._tracked += found
        return TrackedFrame(
            slot, decoded, arrival, self._tracker.cancellation, self._tracked > _SETTLING_FRAMES
        )

    def _watch_own(self, own: Canceller, arrival: int) -> None:
        """Look for a weak own signal under the decoded frame, or check one that no canceller follows."""
        is_hidden, self._is_hidden = self._is_hidden, False
        if own.delay is None:
            if is_hidden and not self._tracker.had_canceller:
                own.search(*self._tracker.leftover(), self._unbroken_from)
            return
        if not self._sends_alone or arrival < self._checked + _CHECK_FRAMES * self._period:
            return
        for slot in reversed(tuple(own.slots)):
            first = slot.start + own.delay
            if slot.period not in self._searchers and arrival - 2 * self._span <= first < arrival:
                samples = self._ring.read(first, _CHECK_SAMPLES)
                self._checked, self.alone_power = arrival, mean_power(samples) / slot.power_share
                return None if own.is_in_place(samples, first) else self._lose_own(arrival)

    def _lose(self, first: int) -> None:
        if self.clock:
            self._cfo_search = replace(self._cfo_search, centre=self.clock.cfo, sfo=self.clock.sfo)
            self.searches += 1
        self.clock, self._candidate, self._search = None, None, _Search(first)

    def _lose_own(self, first: int) -> None:
        if self._own:
            self._own.delay, self._own_search, self._tracked = None, _Search(first), 0
