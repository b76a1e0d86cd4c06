"""The relay's self-interference from one short capture after another, among a neighbour's bursts."""

from collections.abc import Iterator
from dataclasses import dataclass

from testbed.analysis.self_interference import SelfInterference, self_interference_of
from testbed.analysis.soundings import Soundings
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.errors import SpoiledCaptureError
from testbed.records.run import RunRecord

_BURST_DB = 4.0  # as in the receiver, a burst raises the noise by at least this
_MOST_SKIPPED = 3  # readings in a row; what lasts longer is no burst, and is shown


@dataclass(frozen=True)
class Spoiled:
    """Several readings in a row could not be used, for this ``reason``."""

    reason: str


class IsolationReader:
    """Analyses each capture of the relay's pilots, and skips the odd one that a burst has covered."""

    def __init__(self) -> None:
        self._last: SelfInterference | None = None
        self._skipped = 0

    def read(self, record: RunRecord) -> Iterator[SelfInterference | Spoiled]:
        """Yield the reading of a record with the relay's pilots and two silences, unless it is skipped."""
        soundings = Soundings(record.setup, {}, {})
        soundings.add_silence("sr", record.steps["noise-sr"])
        soundings.noise_power("relay")  # refuses a receiver that shows no noise
        self._skipped += 1
        try:
            soundings.add_pilots("rr", record.steps["pilots-relay"])
            found = self_interference_of(record, soundings, UserAlgorithms())
        except SpoiledCaptureError as error:
            if self._skipped > _MOST_SKIPPED:
                yield Spoiled(str(error))
            return
        if not self._last or self._skipped > _MOST_SKIPPED or not _under_a_burst(found, self._last):
            self._last, self._skipped = found, 0
            yield found


def _under_a_burst(new: SelfInterference, last: SelfInterference) -> bool:
    """Tell a burst that covers a whole capture: more is left, but not because more is coupled."""
    rise_db = new.budget["residual_over_floor_db"] - last.budget["residual_over_floor_db"]
    depth_db, before_db = (each.budget["digital_cancellation_db"] for each in (new, last))
    return bool(rise_db > _BURST_DB and depth_db < max(before_db - _BURST_DB, _BURST_DB))
