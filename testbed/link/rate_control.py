"""Chooses each stream's MCS from its measured SINRs, with a margin that follows the block errors."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from itertools import product
from statistics import fmean
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Index, Mask, Real
from testbed.dsp.bursts import runs
from testbed.errors import InputError
from testbed.link.mcs import MCS_TABLE, SPLITS, Mcs
from testbed.link.stream import stream_layout
from testbed.phy.coding import QAM_BITS

DEFAULT_MARGIN_DB = 0.2  # takes block errors from 10 % to under 1 %, if the SINRs are right
MARGIN_RANGE_DB = (-1.0, 30.0)  # SINRs are seldom pessimistic; the top brings any stream to the lowest rate
TARGET_ERROR_RATE = 0.01  # 0.2 dB of margin costs as much
LOST_FRAME_DB = 0.5  # the step for a frame in which every block fails
SHORT_BLOCK_DB = 14.0  # a block of k bits needs about this over √k more than an endless one, as measured
SAME_POWER = 0.9  # a frame with at least this share of another's power predicts its SINRs
_FRAMES = 8  # remembered; more would steady the estimate little, and follow the room later
_QUANTILES = 512  # kept of each frame's SINRs
_DEVIATIONS = 1.5  # with the outer loop's 0.2 dB, about 1 frame in 50 then falls short
_FIRST_SPREAD_DB = 0.25  # assumed at first, with the weight of one frame
_JUMP_DB = 1.0  # beyond the usual spread; such a change is a new room, so the past is forgotten
_FADE_DB = 0.6  # under the threshold; twice the scatter of the SINR that a short frame measures
_LASTING = 2  # frames in a row that confirm a jump
_LONGEST_DELAY = 256  # frames whose margins are remembered; far more than any radio's queues hold
_SWITCH = 1.1  # the gain that is worth a change of policy among bursts
_BURST_MEMORY = 64  # frames; one burst in so many costs about as much as guarding against bursts does
_ORDERS = np.array([QAM_BITS.index(mcs.bits_per_symbol) for mcs in MCS_TABLE])  # each scheme's modulation


def effective_sinr_db(sinr: ArrayLike, bits_per_symbol: int) -> float:
    """Find the flat SNR that gives the same mutual information as these linear SINRs: I⁻¹(mean I(SINR)).

    I is that of bit-interleaved Gray QAM. It saturates, so the result is coarse where errors are rare.

    >>> round(effective_sinr_db([1, 100], 4), 1)
    7.1
    """
    return float(
        _information().effective_sinrs_db(_checked_logs(sinr), [1.0], 0.0)[QAM_BITS.index(bits_per_symbol)]
    )


def choose_mcs(
    sinr: ArrayLike, cells: int, margin_db: float = DEFAULT_MARGIN_DB, bursts: float = 0.0
) -> Mcs | None:
    """Choose the MCS that carries most in ``cells`` resource elements, with ``margin_db`` to spare.

    ``sinr`` is linear: one for each resource element, or a fair sample such as one for each subcarrier.
    The margin alone never silences a stream. None means that even without it no MCS would work.
    ``bursts`` is the mean number that begin in a frame. The more there are, the shorter the blocks become.

    >>> print(choose_mcs(100, cells=10_000), "|", choose_mcs(0.1, cells=10_000))
    256-QAM, rate 0.74 | None
    """
    if not math.isfinite(margin_db):
        raise InputError(f"margin_db = {margin_db}: expected a finite number")
    return _choose(_checked_logs(sinr), [1.0], cells, margin_db, bursts)


@dataclass
class OuterLoop:
    """One stream's margin. Block errors raise it and their absence lowers it, until about 1 % fail.

    >>> loop = OuterLoop()
    >>> loop.update(block_error_rate=0.25)
    >>> round(loop.margin_db, 2)
    0.32
    """

    margin_db: float = DEFAULT_MARGIN_DB
    # The lengths of the present run of bad or clean frames, in round trips.
    _bad_run: float = field(default=0, init=False, repr=False)
    _clean_run: float = field(default=0, init=False, repr=False)
    _past_db: deque[float] = field(
        default_factory=lambda: deque(maxlen=_LONGEST_DELAY), init=False, repr=False
    )

    def update(self, block_error_rate: float, delay: int = 1) -> None:
        """Take in the share of a frame's blocks that failed. Skip frames in which the stream was idle.

        ``delay`` counts that frame and those chosen since. The frames of one round trip all show what the
        same margin does, so together they make one step.
        """
        if not 0 <= block_error_rate <= 1:
            raise InputError(f"block_error_rate = {block_error_rate}: expected 0 to 1")
        if delay < 1:
            raise InputError(f"delay = {delay}: expected 1 frame or more")
        clean, bad = block_error_rate == 0, block_error_rate > 0.5
        self._past_db.append(self.margin_db)
        if not bad and self._bad_run >= 1:
            # The margin kept rising while this frame was on its way, but the one that it had was enough.
            self.margin_db = min(self.margin_db, self._past_db[-min(delay, len(self._past_db))])
            self._past_db.clear()
        # A run of one outcome means that the room has changed, so the step grows until the run ends.
        doublings = self._clean_run // 8 if clean else self._bad_run // 1 if bad else 0
        self._clean_run = self._clean_run + 1 / delay if clean else 0
        self._bad_run = self._bad_run + 1 / delay if bad else 0
        step_db = LOST_FRAME_DB * 2 ** min(doublings, 6) * (block_error_rate - TARGET_ERROR_RATE) / delay
        self.margin_db = min(max(self.margin_db + step_db, MARGIN_RANGE_DB[0]), MARGIN_RANGE_DB[1])


class BurstCount:
    """Estimates how many bursts begin in a frame, from a receiver's recent frames.

    >>> count = BurstCount()
    >>> count.update(np.array([False, True, True, False, True]))
    >>> count.update(np.zeros(5, bool))
    >>> count.per_frame
    1.0
    """

    def __init__(self) -> None:
        self._counts: deque[int] = deque(maxlen=_BURST_MEMORY)

    @property
    def per_frame(self) -> float:
        """The mean count."""
        return sum(self._counts) / max(len(self._counts), 1)

    def update(self, hit: Mask) -> None:
        """Record which of a frame's symbols or samples were hit, in the order of time."""
        self._counts.append(len(runs(hit)) if np.count_nonzero(hit) else 0)


class BurstPolicy:
    """Says whether to choose rates between bursts and lose the blocks that they hit, or to code through.

    The first suits strong bursts now and then. The second suits noise that is uneven in most frames.

    >>> policy = BurstPolicy()
    >>> for _ in range(8):
    ...     policy.update(spared=0.2, clean_bits=6.0, all_bits=5.0)
    >>> policy.codes_through
    True
    """

    def __init__(self) -> None:
        self._frames: deque[tuple[float, float]] = deque(maxlen=_BURST_MEMORY // 2)
        self.codes_through = False

    def update(self, spared: float, clean_bits: float, all_bits: float) -> None:
        """Record the share of a frame that bursts spare, and its rate between them and in all."""
        self._frames.append((spared * clean_bits, all_bits))
        if len(self._frames) >= _FRAMES:
            between, through = zip(*self._frames, strict=True)
            sure = sorted(through)[len(through) // 8]  # one rate must suit nearly every frame
            self.codes_through = sure > fmean(between) * (1.0 if self.codes_through else _SWITCH)


class RateControl:
    """Chooses one stream's MCS from the SINRs of recent frames, with a margin for their spread.

    >>> control = RateControl(cells=10_000)
    >>> control.choose() is None
    True
    >>> control.update(np.full(10_000, 100.0))
    >>> print(control.choose())
    256-QAM, rate 0.72
    """

    def __init__(self, cells: int) -> None:
        self._cells, self._outer_loop = cells, OuterLoop()
        self._logs = np.empty((_FRAMES, _QUANTILES), np.float32)  # of each frame's SINRs, as a ring
        self._powers: list[float] = []  # one for each row that is in use
        self._next_row, self._summarise = 0, _information().summarise
        self._levels_db: deque[float] = deque(maxlen=_FRAMES)
        self._jumps, self._among_bursts = 0, False
        for splits in (SPLITS[:1], SPLITS):
            _options(cells, splits)  # takes several frames' time, which a stream cannot spare later

    def choose(self, power: float = 1.0, bursts: float = 0.0) -> Mcs | None:
        """Choose the MCS for a frame at this share of the design's power. None if none is known to work.

        ``bursts`` is as in ``choose_mcs``.
        """
        self._among_bursts = bursts > 0
        if not self._powers:
            return None
        margin_db = self._outer_loop.margin_db + _DEVIATIONS * self._spread_db()
        # Less power lowers an SINR at most in proportion. More may not raise it, as distortion grows too.
        gains = [min(1.0, power / then) for then in self._powers]
        louder = [gain * (then >= SAME_POWER * power) for gain, then in zip(gains, self._powers, strict=True)]
        return _choose(self._logs, louder if any(louder) else gains, self._cells, margin_db, bursts)

    def update(
        self,
        sinrs: Real,
        power: float = 1.0,
        mcs: Mcs | None = None,
        block_error_rate: float | None = 0.0,
        delay: int = 1,
    ) -> None:
        """Record the linear SINRs of a frame's resource elements, and the share of its blocks that failed.

        Leave out whatever a burst has hit. If that leaves no block, ``block_error_rate`` is None.
        ``delay`` is as in ``OuterLoop.update``.
        """
        logs = np.empty(_QUANTILES, np.float32)
        level_db = self._summarise(sinrs, power, logs)
        # Only block errors despite a sufficient SINR raise the margin: the next choice allows for a fade.
        if (
            mcs
            and block_error_rate is not None
            and not (
                block_error_rate
                and effective_sinr_db(np.exp(logs), mcs.bits_per_symbol) < mcs.threshold_db - _FADE_DB
            )
        ):
            self._outer_loop.update(block_error_rate, delay)
        if (power >= SAME_POWER or block_error_rate or not self._levels_db) and not self._believe(level_db):
            return
        row, self._next_row = self._next_row, (self._next_row + 1) % _FRAMES
        self._logs[row], self._powers[row : row + 1] = logs, [power]

    def _believe(self, level_db: float) -> bool:
        """Say whether to use a frame's SINRs. A sudden rise counts once it lasts, and a fall at once.

        Among bursts a fall must last too, as one that covers a whole frame cannot be told from a fade.
        """
        if self._levels_db:
            change_db, usual_db = level_db - fmean(self._levels_db), _JUMP_DB + 3 * self._spread_db()
            doubtful = change_db > usual_db or (self._among_bursts and change_db < -usual_db)
            self._jumps = self._jumps + 1 if doubtful else 0
            if 0 < self._jumps < _LASTING:
                return False
            if abs(change_db) > usual_db:
                self._powers, self._next_row = [], 0
                # A room that jumps may jump again, so the spread starts wide.
                self._levels_db, self._jumps = deque([level_db + _JUMP_DB], maxlen=_FRAMES), 0
        self._levels_db.append(level_db)
        return True

    def _spread_db(self) -> float:
        mean_db = fmean(self._levels_db)
        squares = sum([(level_db - mean_db) ** 2 for level_db in self._levels_db])
        return math.sqrt((squares + _FIRST_SPREAD_DB**2) / len(self._levels_db))


def _checked_logs(sinr: ArrayLike) -> Real:
    """Take the logarithms of a caller's SINRs, as one row. NaN counts as zero."""
    values = np.ravel(sinr)
    if not values.size or values.dtype.kind not in "iuf" or (values < 0).any():
        raise InputError("expected at least one SINR, as a power ratio that is not negative")
    return np.log(np.fmax(values, 1e-9)).astype(np.float32)[None]


@cache
def _information() -> ModuleType:
    from testbed.link import information  # Numba is slow to import

    return information


def _choose(logs: Real, gains: Sequence[float], cells: int, margin_db: float, bursts: float) -> Mcs | None:
    """Do what ``choose_mcs`` does, for SINRs as ``effective_sinrs_db`` takes them."""
    payloads, needed_db, spans = _options(cells, SPLITS if bursts else SPLITS[:1])
    if bursts:
        payloads = payloads * np.exp(-bursts * spans)  # the chance that no burst begins during a block

    def workable(margin_db: float) -> Index:
        return (
            (needed_db <= _information().effective_sinrs_db(logs, gains, margin_db)[_ORDERS])
            .ravel()
            .nonzero()[0]
        )

    if len(found := workable(margin_db)):
        return _scheme(int(found[payloads.take(found).argmax()]))
    return _scheme(int(found[0])) if len(found := workable(0.0)) else None


@cache
def _scheme(number: int) -> Mcs:
    """Look up a scheme by its flat index in the arrays of ``_options``."""
    split, index = divmod(number, len(MCS_TABLE))
    return replace(MCS_TABLE[index], split=SPLITS[split])


@lru_cache(maxsize=64)
def _options(cells: int, splits: tuple[int, ...]) -> tuple[Real, Real, Real]:
    """Tabulate a stream's payload bytes, the SINR in dB that it needs, and the share of a frame in a block.

    Each is ``(splits, MCS_TABLE)``.
    """
    rows = []
    for split, mcs in product(splits, MCS_TABLE):
        layout = stream_layout(cells, replace(mcs, split=split))
        bits = 8 * layout.block_bytes
        short_db = SHORT_BLOCK_DB * (bits**-0.5 - mcs.longest_block_bits**-0.5) if bits else np.inf
        rows.append(
            (layout.payload_bytes, mcs.threshold_db + short_db, layout.block_cells / cells if split else 1)
        )
    payloads, needed_db, spans = np.transpose(rows).reshape(3, len(splits), -1)
    return payloads, needed_db, spans
