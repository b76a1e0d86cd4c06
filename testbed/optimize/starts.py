"""Where the default solver starts its climbs.

Local optima differ in who sends in which period, and on how many beams or antennas. Each table was built by
adding, again and again, the start that recovered most rate on thousands of draws of many sizes and gains.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real, adjoint

# What a node sends in a period: its best "one", the "second" or "third" best alone, "half", "most" or "all"
# of its beams or antennas. "quiet" is all antennas, turned down until the other hop barely notices.
ALL, OFF, QUIET = "all antennas", "off", "quiet"
BEAM, HALF_BEAMS, MOST_BEAMS = "one beams", "half beams", "most beams"
ANTENNA, HALF_ANTENNAS, MOST_ANTENNAS = "one antennas", "half antennas", "most antennas"
SECOND_ANTENNA, THIRD_ANTENNA = "second antennas", "third antennas"
UNUSED_AMPLITUDE = 0.1


class Start(NamedTuple):
    """What each node sends in both periods, and where τ lies in its range.

    What is left out keeps the amplitude ``faint``, since a column of exact zeros stays zero.
    """

    source: tuple[str, str]
    relay: tuple[str, str]
    share: float = 0.5
    faint: float = 1e-3

    def mirrored(self) -> "Start":
        """The same with the periods swapped."""
        return Start(self.source[::-1], self.relay[::-1], 1 - self.share, self.faint)


HALF_DUPLEX = Start((ALL, OFF), (OFF, ALL), faint=0.0)
TWO_PERIODS = (Start((ALL, ALL), (OFF, ALL), 0.1, faint=1e-2), Start((ALL, OFF), (ALL, ALL), 0.9, faint=1e-2))
TWO_PERIODS_MORE = (
    Start((ALL, ALL), (QUIET, ALL)),
    Start((MOST_BEAMS, OFF), (ALL, ALL), 0.7),
    Start((ALL, BEAM), (OFF, BEAM), 0.3),
    Start((ALL, MOST_BEAMS), (BEAM, MOST_BEAMS)),
    Start((HALF_BEAMS, OFF), (MOST_BEAMS, ALL), 0.7),
    Start((BEAM, OFF), (BEAM, ALL), 0.7),
    Start((ALL, BEAM), (BEAM, ALL)),
    Start((ALL, ALL), (OFF, MOST_ANTENNAS), 0.3),
    Start((ALL, ALL), (OFF, SECOND_ANTENNA), 0.3),
)
ONE_PERIOD = tuple(
    Start((source, source), (relay, relay))
    for source, relay in (
        (ALL, ALL),
        (MOST_BEAMS, ALL),
        (ALL, ANTENNA),
        (BEAM, SECOND_ANTENNA),
        (ANTENNA, BEAM),
        (BEAM, THIRD_ANTENNA),
        (HALF_BEAMS, ALL),
        (MOST_BEAMS, HALF_ANTENNAS),
        (ALL, HALF_ANTENNAS),
        (BEAM, MOST_BEAMS),
        (HALF_BEAMS, HALF_BEAMS),
    )
)
UNCANCELLED = (
    Start((ALL, BEAM), (BEAM, ALL), faint=0.0),
    Start((ALL, MOST_BEAMS), (BEAM, MOST_BEAMS), faint=0.0),
    Start((ALL, ALL), (OFF, HALF_BEAMS), 0.3, faint=0.0),
    Start((ALL, OFF), (BEAM, ALL), 0.7, faint=0.0),
    Start((ALL, ALL), (MOST_BEAMS, ALL), 0.2, faint=0.0),
    Start((ALL, HALF_BEAMS), (MOST_BEAMS, MOST_BEAMS), 0.2, faint=0.0),
    Start((ALL, ALL), (BEAM, MOST_BEAMS), 0.2, faint=0.0),
    Start((ALL, HALF_BEAMS), (BEAM, HALF_BEAMS)),
    Start((ALL, BEAM), (BEAM, ALL)),
    Start((ALL, ALL), (OFF, HALF_ANTENNAS), 0.3),
    Start((HALF_BEAMS, OFF), (ALL, ALL), 0.7),
    Start((ALL, ALL), (OFF, MOST_BEAMS), 0.3),
    Start((MOST_BEAMS, MOST_BEAMS), (HALF_BEAMS, MOST_BEAMS)),
    Start((ALL, BEAM), (OFF, ALL), 0.3),
    Start((ALL, BEAM), (BEAM, HALF_BEAMS)),
    Start((ALL, ALL), (OFF, SECOND_ANTENNA), 0.3),
)


class Transmitter:
    """A node's beams and antennas in each case, from the best to the worst."""

    def __init__(self, wanted: Complex, unwanted: Complex, leak: float) -> None:
        """``leak`` is the share of what crosses ``unwanted`` that the other hop's receiver is left with."""
        self.wanted, self.unwanted, self.leak = wanted, unwanted, leak
        self.size = wanted.shape[-1]

    @cached_property
    def beams(self) -> Complex:
        """Unit columns that maximise the wanted power over the noise plus the unwanted power."""
        _, strengths, rows = np.linalg.svd(self.unwanted)
        whiten = adjoint(rows)
        whiten[..., : strengths.shape[-1]] /= np.sqrt(1 + strengths * strengths)[:, None]
        beams = whiten @ adjoint(np.linalg.svd(self.wanted @ whiten)[2])
        return beams / np.sqrt(powers(beams).sum(axis=-2, keepdims=True))

    @cached_property
    def antennas(self) -> Real:
        """Columns of the identity, ranked by the same ratio."""
        ratio = powers(self.wanted).sum(axis=-2) / (1 + powers(self.unwanted).sum(axis=-2))
        return np.eye(self.size)[np.argsort(-ratio, kind="stable")].swapaxes(-1, -2)

    def plain(self, pattern: str) -> tuple[str, range]:
        """A pattern's basis and the ranks that it uses. With few antennas, patterns coincide."""
        if pattern in (OFF, QUIET):
            return pattern, range(0)
        amount, basis = pattern.split()
        counts = {"one": 1, "second": 2, "third": 3, "half": (self.size + 1) // 2, "most": self.size - 1}
        count = self.size if amount == "all" else min(max(counts[amount], 1), self.size)
        used = range(count - 1 if amount in ("second", "third") else 0, count)
        return ALL if len(used) == self.size else basis, used

    def factor(self, pattern: str, faint: float) -> Complex | Real:
        """F for a pattern, of unit power unless it is off or quiet."""
        basis, used = self.plain(pattern)
        even = np.eye(self.size) / np.sqrt(self.size)
        if basis == QUIET:
            return even * 0.5 / np.sqrt(1 + self.leak * mean_power(self.unwanted))[:, None, None]
        if basis in (ALL, OFF):
            return even if basis == ALL else even * 10 * faint
        amplitudes = [1.0 if rank in used else faint for rank in range(self.size)]
        return (self.beams if basis == "beams" else self.antennas) * (amplitudes / np.sqrt(len(used)))


def starting_points(starts: Sequence[Start], source: Transmitter, relay: Transmitter) -> Complex:
    """The distinct starts as the kernel's points, ``(cases, starts, lane, entry)``."""
    distinct: dict[object, Start] = {}
    for start in starts:
        patterns = (*map(source.plain, start.source), *map(relay.plain, start.relay))
        distinct.setdefault((patterns, start.faint), start)
    cases, n = len(source.wanted), max(source.size, relay.size)
    factors = np.zeros((cases, len(distinct), 4, n, n), complex)
    last = np.empty((cases, len(distinct), 4, 1), complex)
    for index, start in enumerate(distinct.values()):
        roots = np.sqrt([start.share, 1 - start.share])
        for first_lane, node, sends in ((0, source, start.source), (2, relay, start.relay)):
            for period, root in enumerate(roots):
                lane, size = first_lane + period, node.size
                factors[:, index, lane, :size, :size] = root * node.factor(sends[period], start.faint)
                unused = 0.0 if start == HALF_DUPLEX else UNUSED_AMPLITUDE  # alone on the air, use it all
                last[:, index, lane] = complex(unused, root)
    return np.concatenate([factors.reshape(cases, len(distinct), 4, n * n), last], axis=-1)


def back_off(points: Complex, source: Transmitter, relay: Transmitter) -> Complex:
    """Turn the relay down to where the hops' SINRs would be equal if both nodes sent all the time."""
    first, second = 1 + mean_power(source.wanted), 1 + mean_power(relay.wanted)
    power = np.sqrt(first / np.maximum(first, second * relay.leak * mean_power(relay.unwanted)))
    points[:, :, 2:, :-1] *= np.sqrt(power)[:, None, None, None]
    points[:, :, 2:, -1].real = np.sqrt((1 + UNUSED_AMPLITUDE**2 - power) / 2)[:, None, None]
    return points


def powers(h: Complex) -> Real:
    """The squared magnitudes."""
    return h.real * h.real + h.imag * h.imag


def mean_power(h: Complex) -> Real:
    """The mean squared magnitude of each matrix."""
    return powers(h).mean(axis=(-2, -1))
