"""Analysis beside the radios, whose thread must stay free to follow the gains and to stop."""

import threading
import time
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from testbed.monitor.board import Board, Shown

Job = TypeVar("Job")
_LONGEST_REST_S = 3.0  # the solver's first compilation must not earn a long one


class Worker(Generic[Job]):
    """Does the newest job in a thread of its own, and shows on the board what ``work`` yields for it.

    After each it rests for ``rest`` times as long as it has worked, as all threads share one interpreter.
    """

    def __init__(self, work: Callable[[Job], Iterable[Shown]], board: Board, rest: float = 0.0) -> None:
        self.failure: Exception | None = None
        self._work, self._board, self._rest = work, board, rest
        self._job: Job | None = None
        self._waiting, self._closing, self._era = threading.Condition(), threading.Event(), 0
        self._thread = threading.Thread(target=self._run, name="analysis", daemon=True)

    def offer(self, job: Job) -> None:
        """Replace the job that waits for its turn."""
        with self._waiting:
            self._job = job
            self._waiting.notify()
        if self._thread.ident is None:
            self._thread.start()

    def discard(self) -> None:
        """Show nothing more of the jobs so far."""
        with self._board.lock, self._waiting:
            self._job, self._era = None, self._era + 1

    def close(self) -> None:
        """Finish the newest job, and end the thread."""
        with self._waiting:
            self._closing.set()
            self._waiting.notify()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        while True:
            with self._waiting:
                self._waiting.wait_for(lambda: self._job is not None or self._closing.is_set())
                job, era, self._job = self._job, self._era, None
            if job is None:
                return
            began_s = time.thread_time()
            try:
                for reading in self._work(job):
                    with self._board.lock:
                        if era == self._era:
                            self._board.show(reading)
            except Exception as error:
                self.failure = error
            self._closing.wait(min(self._rest * (time.thread_time() - began_s), _LONGEST_REST_S))
