"""One design's frames of packets on the air."""

from collections.abc import Mapping
from dataclasses import replace

from testbed.analysis.bench_model import BenchModel
from testbed.analysis.packets import receive_packets
from testbed.analysis.prediction import first_gain_db, transmissions
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.bench.station import Station
from testbed.experiment.steps import Step
from testbed.link import BurstCount, Transfer
from testbed.link.log import HOPS
from testbed.link.schedule import Plan
from testbed.link.state import LinkState, RxFrame, TxFrame
from testbed.model import LINKS, Design
from testbed.records.run import RunRecord, StepCaptures

_VESTIGE = 0.05  # of a hop's rate in its better period
_OVERHEAD_WEIGHT = 0.85  # a real code reaches this share of the rate, but all of any gain in it


class Air:
    """Carries the frames of one ``plan``, which follows from one sounding and one design.

    A ``lean`` plan keeps a hop silent in a period in which it would carry next to nothing. In a stream, that
    period would set its receiver's one gain.
    """

    def __init__(
        self,
        stations: Mapping[str, Station],
        record: RunRecord,
        model: BenchModel,
        design: Design,
        own: UserAlgorithms,
        *,
        trial: bool = False,
        lean: bool = False,
    ) -> None:
        self._stations, self._own, self.record, self.model = stations, own, record, model
        states: list[dict[str, LinkState]] = [{}, {}]
        self.gains_db, bursts = [], {hop: _sounded_bursts(model, hop) for hop in HOPS}
        for period, senders in enumerate(transmissions(model, design)):
            for hop, (sender, _) in HOPS.items():
                if sender in senders and design.shares[period] > 0:
                    layout = senders[sender].layout(record.band.period, sender, _OVERHEAD_WEIGHT)
                    predicted = senders[sender].hop.rate(layout.format)
                    states[period][hop] = LinkState(
                        hop, layout, predicted, senders[sender].power, bursts[hop], record.setup.mcs
                    )
        if lean:
            states = _without_vestiges(states)
        for period in (0, 1):
            links = {"relay": "rr" if "rd" in states[period] else "sr", "destination": "rd"}
            self.gains_db.append(
                {node: first_gain_db(model, design, period, link) for node, link in links.items()}
            )
        self.plan = Plan(float(design.tau), states, trial=trial)
        self.cfos = {hop: model.priors[hop].search.centre for hop in HOPS}

    @property
    def captures(self) -> int:
        """How many captures the bench has taken so far."""
        return sum(station.captures for station in self._stations.values())

    def probe(self, label: str, transfer: Transfer) -> list[StepCaptures]:
        """Send a frame of headers in each period, which gives the SINRs. Returns each period's captures."""
        steps = []
        for period, states in enumerate(self.plan.states):
            headers = {hop: state.load(transfer, None, 0, 1.0) for hop, state in states.items()}
            steps.append(self.exchange(label, period, headers, transfer)[0])
        return steps

    def exchange(
        self, label: str, period: int, sent: Mapping[str, TxFrame], transfer: Transfer
    ) -> tuple[StepCaptures, dict[str, RxFrame]]:
        """Send each hop's frame at once, capture it, fall silent, and decode it."""
        name, scratch = f"{label}-{period + 1}", replace(self.record, steps={})
        samples = {HOPS[hop][0]: frame.samples for hop, frame in sent.items()}
        layouts = {HOPS[hop][0]: frame.layout for hop, frame in sent.items()}
        states = self.plan.states[period]
        powers = {HOPS[hop][0]: frame.power_share * states[hop].power for hop, frame in sent.items()}
        listeners = {HOPS[hop][1]: lambda: None for hop in sent}
        Step(name, samples, powers, listeners, self.gains_db[period], layouts).capture(
            scratch, self._stations
        )
        step, rx_frames = scratch.steps[name], {}
        step.sent.pop("source", None)  # no receiver needs them, so they are never stored
        for hop, frame in sent.items():
            found = rx_frames[hop] = receive_packets(
                self.model, self._own, step, hop, self.cfos[hop], transfer
            )
            self.plan.states[period][hop].learn(frame, found)
            if found.reception and any(stream.found.header for stream in found.streams):
                self.cfos[hop] = found.reception.demodulator.cfo  # crystals drift
        return step, rx_frames


def _without_vestiges(states: list[dict[str, LinkState]]) -> list[dict[str, LinkState]]:
    best = {hop: max((each[hop].predicted for each in states if hop in each), default=0.0) for hop in HOPS}
    return [
        {hop: state for hop, state in each.items() if state.predicted >= _VESTIGE * best[hop]}
        for each in states
    ]


def _sounded_bursts(model: BenchModel, hop: str) -> BurstCount:
    """Count the bursts that a hop's receiver met in its soundings, so that the first frames are ready."""
    count = BurstCount()
    for name, (_, receiver) in LINKS.items():
        if receiver == HOPS[hop][1] and (link := model.soundings.link(name)):
            count.update(link.hit)
    return count
