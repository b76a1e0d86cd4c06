"""Owning a board: one operation at a time, and after any failure a new connection and silence."""

import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from hw_backend import exits
from hw_backend.board import Board
from hw_backend.connection import explain
from testbed.errors import InputError, RadioError, SpoiledCaptureError


class Owner:
    """The one holder of the connection to ``uri``. It connects when first used."""

    def __init__(self, uri: str, timeout_s: float) -> None:
        self.uri, self.timeout_s = uri, timeout_s
        self.may_emit = False  # set it before anything that could make the board emit
        self.transmitting = False
        self.failure: str | None = None  # why the board's settings can no longer be trusted
        self._board: Board | None = None
        self._closed = False
        self._lock = threading.RLock()

    @contextmanager
    def operation(self, doing: str) -> Iterator[Board]:
        """The board, safe from signals and other threads. A failure leaves it silent."""
        with exits.uninterrupted(), self._lock:
            if self._closed:
                raise RadioError(f"{self.uri} is closed")
            try:
                yield self._connected()
            except (InputError, SpoiledCaptureError):
                raise
            except Exception as error:
                failure = error if isinstance(error, RadioError) else explain(self.uri, doing, error)
                self.failure = str(failure)
                self._disconnect(error)
                if self.may_emit and (warning := self._try_silence(keep_lo=False)):
                    failure.add_note(warning)
                if failure is error:
                    raise
                raise failure from error

    def silence(self, *, keep_lo: bool = False) -> None:
        """Make sure that the board is silent, over a new connection if the old one fails."""
        with exits.uninterrupted(), self._lock:
            if not self.may_emit or self._closed:
                return
            second_chance = self._board is not None
            warning = self._try_silence(keep_lo=keep_lo)
            if warning:
                self.failure = warning
                warning = self._try_silence(keep_lo=False) if second_chance else warning
            if warning:
                raise RadioError(warning)

    def close(self) -> None:
        """Silence the board and let go of it, even if it cannot be silenced."""
        with exits.uninterrupted(), self._lock:
            try:
                self.silence()
            finally:
                self._closed = True
                self._disconnect()
                exits.forget(self)

    def _connected(self) -> Board:
        if self._board is None:
            self._board = Board(self.uri, self.timeout_s)
        return self._board

    def _try_silence(self, *, keep_lo: bool) -> str | None:
        self.transmitting = False
        try:
            self._connected().silence(keep_lo=keep_lo)
        except Exception as error:
            self._disconnect(error)
            cause = error if isinstance(error, RadioError) else explain(self.uri, "falling silent", error)
            return f"{self.uri} may still be transmitting: unplug it, or run testbed doctor {self.uri} ({cause})"
        self.may_emit = keep_lo
        return None

    def _disconnect(self, error: Exception | None = None) -> None:
        """A connection that has failed is never used again: a late reply would pass for the next one."""
        if error is not None:
            traceback.clear_frames(error.__traceback__)  # they hold buffers and the connection
        if self._board is not None:
            self._board.disconnect()
        self._board = None
