"""The blocks that a board plays once or records, on its sample clock.

Both status flags are levels, as in the FPGA: one that is cleared comes back while its cause lasts.
"""

from collections import deque

import numpy as np
from scipy import fft

from sim_backend.clocks import Cancel, Tuning
from sim_backend.front_end import FrontEnd
from sim_backend.streaming.queues import ReceiveQueue, TransmitQueue, index_now
from sim_backend.streaming.reception import Reception
from sim_backend.streaming.transmission import BlockTransmission
from testbed.arrays import Complex, Real

_ROUNDING_S = 1e-10  # far under a sample


class Player:
    """Sends each block once. While it has none it sends zeros, as the FPGA's unpacker does."""

    def __init__(self, front_end: FrontEnd, tuning: Tuning, depth: int) -> None:
        self.tuning, self._front_end, self._clock = tuning, front_end, front_end.medium.clock
        self._queue = TransmitQueue(front_end.medium, BlockTransmission(front_end.hardware, tuning), depth)
        self._on = False

    @property
    def starved(self) -> bool:
        """Whether the last block has ended."""
        return (dry_s := self._queue.dry_s) is None or self._clock.now_s > dry_s + _ROUNDING_S

    def drive(self, gains_db: Real, mixers: Complex) -> None:
        """Use these gains and LO phasors from now on."""
        self._queue.drive(self._front_end.gains("tx", gains_db), mixers)
        if not self._on:
            self._front_end.medium.join(self._front_end.name, self._queue.transmission)
        self._on = True

    def push(self, block: Complex, taps: Real) -> bool:
        """Queue a block, filtered by ``taps``. Returns whether there was a gap before it."""
        count = block.shape[-1] + len(taps) - 1
        size = fft.next_fast_len(count)  # scipy.signal has this too, but takes a second to import
        spectrum = fft.fft(block.astype(np.complex64), size) * fft.fft(taps.astype(np.float32), size)
        filtered = fft.ifft(spectrum)[:, :count].copy()
        gap = self._queue.push(filtered, ringing=len(taps) - 1)
        self._clock.hold(self, self._queue.dry_s)
        return bool(gap)

    def wait_for_room(self, cancel: Cancel) -> None:
        """Wait until a block is free for the client to fill."""
        self._clock.wait_until(self._queue.room_s, cancel)

    def close(self) -> None:
        """Drop the queued blocks, and leave the air."""
        self._clock.hold(self, None)
        self._queue.close()


class Recorder:
    """Fills ``depth`` blocks one after another. The last one read is free only at the next read."""

    def __init__(self, front_end: FrontEnd, tuning: Tuning, samples: int, depth: int) -> None:
        name, medium = front_end.name, front_end.medium
        self.tuning, self._clock = tuning, medium.clock
        self.reception = Reception(name, medium, front_end.hardware, tuning)
        self._queue = ReceiveQueue(medium, tuning, index_now(medium, tuning), samples, depth)
        self._latest: deque[Complex] = deque()
        self._taken = False

    @property
    def starved(self) -> bool:
        """Whether samples have no block to go to."""
        return self._clock.now_s > self._queue.full_s + _ROUNDING_S

    def release(self) -> bool:
        """Free the block that was read last. Returns whether samples were lost for want of it."""
        lost = self._taken and self._queue.free()
        self._clock.hold(self, self._queue.full_s)
        return bool(lost)

    def take(self, cancel: Cancel, lose: int) -> int:
        """Wait for the oldest block, and return its first index. ``lose`` makes it span more samples."""
        self._queue.skip(lose)
        self._clock.hold(self, self._queue.full_s)
        self._clock.wait_until(self._queue.ready_s, cancel)
        self._taken = True
        return self._queue.pop() - lose

    def latest(self, block: Complex, count: int) -> Complex:
        """Remember a block, and return about the last ``count`` samples."""
        self._latest.append(block.copy())
        while (len(self._latest) - 1) * block.shape[-1] >= count:
            self._latest.popleft()
        return np.hstack(self._latest)

    def close(self) -> None:
        """Stop recording."""
        self._clock.hold(self, None)
        self._queue.close()
