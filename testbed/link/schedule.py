"""Which period each frame belongs to, and how loud it may be."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from testbed.link.log import HOPS
from testbed.link.state import LinkState

TRIAL_FRAMES = range(32, 41)  # enough that filling the pipeline costs at most 3 %
_LEAST_SHARE = 1 / 32  # a rarer period would be missing from a trial, and could stall a transfer
_STALE = 0.12  # the change in a hop's rate that is worth a sounding; moving echoes alone stay below it


class Schedule:
    """Interleaves the two periods, with the one that fills the relay's queue ahead.

    ``powers`` and ``rates`` hold, for each period, the design's figure for each hop that is on the air in it.
    No node's mean power may pass 1. A ``trial`` has a fixed number of frames, so one factor on a node's power
    sees to that. A transfer may end at any frame, so a node can spend only what it has saved by then.
    """

    def __init__(
        self,
        tau: float,
        powers: Sequence[Mapping[str, float]],
        rates: Sequence[Mapping[str, float]],
        *,
        trial: bool = False,
    ) -> None:
        self._powers, self._sent = powers, 0
        shares = (tau, 1 - tau)
        used = [period for period in (0, 1) if shares[period] > 0]
        self._lead = max(used, key=lambda period: rates[period].get("sr", 0) - rates[period].get("rd", 0))
        self._drain = max(used, key=lambda period: rates[period].get("rd", 0))
        share = min(max(shares[self._lead], _LEAST_SHARE), 1 - _LEAST_SHARE) if len(used) == 2 else 1.0
        self._share, self.length = Fraction(share).limit_denominator(1000), 0
        if trial:
            self.length = min(TRIAL_FRAMES, key=lambda count: abs(round(count * share) / count - share))
            self._share = Fraction(round(self.length * share), self.length)

    def next_period(self, *, draining: bool = False) -> int:
        """Return 0 or 1. While the relay is ``draining`` its queue, it is the period that suits the relay."""
        if draining:
            return self._drain
        self._sent += 1
        return self.period_of(self._sent - 1)

    def period_of(self, slot: int) -> int:
        """Return the period of the frame with this number, counted from 0."""
        some, every = self._share.as_integer_ratio()
        return self._lead if -(slot + 1) * some // every < -slot * some // every else 1 - self._lead

    def power_share(self, period: int, hop: str, frames: int, energy: float) -> float:
        """The share of the design's power for a hop's next frame, after ``energy`` in so many ``frames``."""
        if self.length:
            lead, other = (self._powers[each].get(hop, 0.0) for each in (self._lead, 1 - self._lead))
            return 1 / max(1.0, self._share * lead + (1 - self._share) * other)
        return min(1.0, (frames + 1 - energy) / self._powers[period][hop])


class Plan:
    """Holds a design's link ``states``, for each period and hop, and its ``schedule`` of frames."""

    def __init__(self, tau: float, states: list[dict[str, LinkState]], *, trial: bool = False) -> None:
        self.states, self.shares = states, (tau, 1 - tau)
        powers = [{hop: state.power for hop, state in each.items()} for each in states]
        rates = [{hop: state.predicted for hop, state in each.items()} for each in states]
        self.schedule = Schedule(tau, powers, rates, trial=trial)

    @property
    def predicted(self) -> float:
        """The slower hop's bits per channel use."""
        return min(sum(share * state.predicted for share, state in self._of(hop)) for hop in HOPS)

    @property
    def stale(self) -> bool:
        """Whether a hop has become so much better or worse that another design may suit the room better."""
        for hop in HOPS:
            first = sum(share * (state.first_rate or 0.0) for share, state in self._of(hop))
            if abs(sum(share * state.recent_rate for share, state in self._of(hop)) - first) > _STALE * first:
                return True
        return False

    def relies_on(self, period: int, hop: str) -> bool:
        """Whether the design expects this hop to do much of its work in this period."""
        best = max((state.predicted for _, state in self._of(hop)), default=0.0)
        state = self.states[period].get(hop)
        return (state.predicted if state else 0.0) >= best / 2

    def _of(self, hop: str) -> list[tuple[float, LinkState]]:
        pairs = zip(self.shares, self.states, strict=True)
        return [(float(share), states[hop]) for share, states in pairs if hop in states]
