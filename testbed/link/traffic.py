"""What a stream relays: bytes that enter at the source, and leave at the destination in the same order."""

from typing import Protocol


class Traffic(Protocol):
    """Both ends of a stream's payload. One thread may take while another delivers.

    ``now_s`` is the time on one clock for both ends.
    """

    @property
    def finished(self) -> bool:
        """Whether ``take`` will never give anything again."""

    def take(self, limit: int, now_s: float) -> bytes:
        """Hand the source the next bytes, at most ``limit``. There may be none yet."""

    def deliver(self, data: bytes, now_s: float) -> list[float]:
        """Accept the next bytes from the destination. Returns the latency of each unit that they complete."""
