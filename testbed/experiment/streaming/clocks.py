"""Running a stream's workers: in one thread on a simulated clock, or in a thread each on the wall clock."""

import gc
import os
import threading
import time
from collections.abc import Callable, Sequence

import psutil

from testbed.errors import RadioError, StreamStoppedError
from testbed.experiment.streaming.nodes import Reader, Transmitter, Worker

_POLL_S = 0.02  # between two looks at the threads; a signal is served at once
_STALLED_S = 10.0  # without a block; a backend's own timeout is shorter, and has a better message
_UNWATCHED_S = 5.0  # without a look, as on a paused terminal: nobody would end the stream, so it rests
_JOIN_S = 2.0  # a thread that a stopped radio does not release is left behind


class Lockstep:
    """Serves whichever radio is due first, so a seed gives the same result on any host."""

    def __init__(self, source: Transmitter, relay: tuple[Reader, Transmitter], destination: Reader) -> None:
        self._first: Sequence[Worker] = (source, relay[0], destination)
        self._relay, self._lead = relay, relay[1].blocks
        self.now_s = min(self._due_s(worker) for worker in self._first)

    def advance(self) -> None:
        """Serve one block."""
        worker = min(self._first, key=self._due_s)
        self.now_s = max(self.now_s, self._due_s(worker))
        worker.step()
        # The relay writes as much as time has passed, so that a gap leaves its queue neither dry nor blocked.
        reader, writer = self._relay
        length = writer.stream.setup.block_samples
        while (
            writer.blocks - self._lead < reader.blocks + (reader.lost_samples - writer.lost_samples) // length
        ):
            writer.step()

    def end(self) -> None:
        """Nothing runs between two calls of ``advance``."""

    def join(self) -> None:
        """There is nothing to wait for."""

    @staticmethod
    def _due_s(worker: Worker) -> float:
        return worker.stream.due_s or 0.0


class Threads:
    """Runs each worker freely. The time is that of the ``timer``'s samples, and of the gaps between them.

    Each reader may fall behind its radio by ``backlog`` blocks.
    """

    def __init__(self, workers: Sequence[Worker], timer: Reader, block_s: float, backlog: int) -> None:
        jobs = [
            (each.name, each.read_ahead(backlog, block_s)) for each in workers if isinstance(each, Reader)
        ]
        self._timer, self._block_s, self.now_s = timer, block_s, 0.0
        self._anchor = 0.0, time.monotonic()  # the radios' time at the last gap, and the host's
        self._blocks = self._gaps = 0
        self._polled_s = time.monotonic()
        self._core = _shared_core()
        self._errors: list[BaseException] = []
        self._failed, self._ending = threading.Event(), False
        self._moved = {worker: (worker.blocks, time.monotonic()) for worker in workers}
        self._threads = [
            threading.Thread(target=self._serve, args=[step], name=f"{name} stream", daemon=True)
            for name, step in [*jobs, *((worker.name, worker.step) for worker in workers)]
        ]
        # A full collection would hold every thread for 0.1 s, unless it can skip all that exists by now.
        self._thaws = not gc.get_freeze_count()
        gc.freeze()
        for thread in self._threads:
            thread.start()

    def advance(self) -> None:
        """Wait a moment, and raise the error of any worker."""
        self._failed.wait(_POLL_S)
        host_s, blocks, gaps = time.monotonic(), self._timer.blocks, self._timer.gaps
        self.now_s += (blocks - self._blocks) * self._block_s
        if gaps > self._gaps:  # a Pluto cannot say how much it lost
            self.now_s = max(self.now_s, self._anchor[0] + host_s - self._anchor[1])
            self._anchor = self.now_s, host_s
        self._blocks, self._gaps = blocks, gaps
        if self._errors:  # a radio that fails stops its stream, which its other thread then reports too
            raise min(self._errors, key=lambda error: isinstance(error, StreamStoppedError))
        waited_s = host_s - self._polled_s
        self._polled_s = host_s
        for worker, (count, since_s) in self._moved.items():
            if worker.blocks > count or waited_s > _UNWATCHED_S:  # or they rested, or the host did
                self._moved[worker] = worker.blocks, host_s
            elif host_s - since_s > _STALLED_S:
                raise RadioError(f"{worker.name}: its stream has not moved for {_STALLED_S:g} s")

    def end(self) -> None:
        """End the work before the radios stop one by one, which would count as gaps and lost frames."""
        self._ending = True
        for worker in self._moved:
            worker.has_ended = True

    def join(self) -> None:
        """Wait for the threads, once their radios have been stopped."""
        if self._thaws:
            gc.unfreeze()
        deadline = time.monotonic() + _JOIN_S
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _serve(self, step: Callable[[], None]) -> None:
        try:
            if self._core is not None:
                os.sched_setaffinity(0, {self._core})  # this thread's alone
            while not self._ending:
                if time.monotonic() - self._polled_s < _UNWATCHED_S:
                    step()
                else:
                    time.sleep(_POLL_S)
        except BaseException as error:
            self._errors.append(error)
            self.end()  # the other transmitters run dry, even if nobody looks
            self._failed.set()


def _shared_core() -> int | None:
    """Choose one core for all the threads, on a host with two that allows it.

    They take turns in one interpreter, and passing it between two cores nearly doubles their CPU time. With
    more cores, the compiled stages can run side by side.
    """
    if not hasattr(os, "sched_getaffinity") or len(cores := os.sched_getaffinity(0)) != 2:
        return None
    core = psutil.Process().cpu_num()
    return core if core in cores else None
