"""What the model expects of a design with the real receiver: each frame's layout, and the rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.bench_model import BenchModel, band_shift
from testbed.arrays import Complex, Real, adjoint, to_db
from testbed.errors import InputError
from testbed.model import LINKS, Design
from testbed.model.distortion import received_covariance
from testbed.model.training import PILOT_POWER
from testbed.phy.frame import Layout
from testbed.phy.planning import OVERHEAD_WEIGHT, Hop, precoders
from testbed.phy.receiver import LinkPrior
from testbed.phy.response import regrid
from testbed.records.run import WANTED

_INAUDIBLE = 1e-3  # a transmitter that adds less than this to any noise floor stays off
_PLANNED_POINTS = 32  # across the band, which are enough to choose a frame's format
_SAMPLED_POWER = 0.1  # a smooth design's power changes less than this on any frame's subcarriers


@dataclass(frozen=True, eq=False)
class Transmission:
    """What one node sends in one period, and what the model expects of its hop."""

    precoders: Complex
    power: float
    hop: Hop
    burst_sinrs: Real  # as ``hop.sinrs``, while a neighbour's burst lasts

    def layout(self, period: int, sender: str, overhead_weight: float = OVERHEAD_WEIGHT) -> Layout:
        """Choose the frame that suits it."""
        coarse = self.hop.sinrs[:: max(1, len(self.hop.sinrs) // _PLANNED_POINTS)]
        form = replace(self.hop, sinrs=coarse).best_format(period, overhead_weight)
        layout = Layout(form, self.precoders, sender)
        if abs(_power(layout.beams) / self.power - 1) > _SAMPLED_POWER:
            # The subcarriers miss or favour parts of a comb, so each takes the mean of its part of the band.
            q = regrid(self.precoders @ adjoint(self.precoders), 2 * int(form.subcarriers[-1]) + 1)
            layout = Layout(form, precoders(q, np.eye(q.shape[-1]) + 0j)[0], sender)
        if not layout.beams.any():
            raise InputError(
                f"the design puts all of the {sender}'s power at the carrier, where nothing is sent"
            )
        return layout


def transmissions(model: BenchModel, design: Design) -> list[dict[str, Transmission]]:
    """List, for each period, the nodes that send in it."""
    soundings, channels = model.soundings, model.wideband.channels
    design, cancels = model.on_grid(design), model.setup.cancels
    noises = model.noises(design, exact=True)
    periods: list[dict[str, Transmission]] = [{}, {}]
    for (receiver, link), noise, q in zip(WANTED.items(), noises, (design.q_s, design.q_r), strict=True):
        sender, sounding = LINKS[link][0], soundings.link(link)
        gain = max(
            np.sum(np.abs(channels[name]) ** 2, axis=(1, 2)).max() for name in LINKS if name[0] == link[0]
        )
        bursts: Complex = np.zeros(1, complex)
        if receiver in model.setup.radios:
            floor, scale = float(soundings.noise_power(receiver).mean()), soundings.noise_scale(receiver)
            if receiver in soundings.neighbours:
                bursts = soundings.neighbours[receiver].listening.bursts * (scale * scale.T)
        else:
            floor = float(soundings.noise_power("relay").mean())
        for period in (0, 1):
            if np.trace(q[period].mean(axis=0)).real * gain <= _INAUDIBLE:
                continue
            beams, sinrs = precoders(
                q[period], np.linalg.solve(np.linalg.cholesky(noise[period]), channels[link])
            )
            level = floor * np.exp(np.linalg.slogdet(noise[period])[1].mean() / noise.shape[-1])
            own = model.priors.get("rr") if receiver == "relay" and cancels else None
            hop = Hop(
                sinrs=sinrs,
                profile=model.priors[link].profile,
                phase_step_variance=sounding.phase_step_variance if sounding else 0.0,
                wanted_modes=_modes(model.priors[link], q[period]) / level,
                own_modes=_modes(own, design.q_r[period]) / level,
                antennas=noise.shape[-1],
            )
            hit = sinrs
            if bursts.any():
                gains = np.linalg.solve(np.linalg.cholesky(noise[period] + bursts), channels[link] @ beams)
                hit = np.maximum(np.linalg.eigvalsh(adjoint(gains) @ gains)[..., ::-1], 0)
            shift = (
                band_shift(soundings, len(beams)) if sender == "source" and channels.subcarriers > 1 else 0
            )
            periods[period][sender] = Transmission(np.roll(beams, -shift, axis=0), _power(beams), hop, hit)
    return periods


def first_gain_db(model: BenchModel, design: Design, period: int, link: str) -> float:
    """The receive gain that puts a period's signals where that link's pilots lay, on the loudest antenna."""
    pilots = PILOT_POWER * np.mean(np.abs(model.wideband.channels[link]) ** 2, axis=(0, 2))
    pilots *= link not in model.soundings.assumed
    quieter_db = to_db((1 + pilots.max()) / (1 + received_power(model, design, period, link)))
    return round(model.soundings.gains_db[link] + quieter_db)


def received_power(model: BenchModel, design: Design, period: int, link: str) -> float:
    """Predict all signals of a period on the loudest antenna of that link's receiver, over the noise."""
    channels, design = model.wideband.channels, model.on_grid(design)
    covariances = {"s": design.q_s[period], "r": design.q_r[period]}
    received = [name for name in LINKS if name[1] == link[1] and name not in model.soundings.assumed]
    data = sum(
        np.diagonal(received_covariance(channels[name], covariances[name[0]]).mean(axis=0)).real
        for name in received
    )
    return float(np.max(data))


def predicted_rates(
    model: BenchModel,
    design: Design,
    layouts: Sequence[Mapping[str, Layout]] | None = None,
    *,
    version: int = 3,
) -> dict[str, tuple[float, float]]:
    """Predict both hops' rates for a design, in frames of each period's ``layouts`` or else the best ones.

    They are given for the ``real`` receiver, for the same ``between_bursts``, for that in a room that stands
    ``still``, and for an ``ideal`` receiver that knows the channels.
    """
    rates = {kind: np.zeros(2) for kind in ("real", "between_bursts", "still")}
    if version == 1:  # its receiver had only the sounding's estimates
        rates = dict.fromkeys(rates, np.array(model.hop_rates(design)))
    for period, senders in enumerate(transmissions(model, design) if version > 1 else []):
        for index, (receiver, link) in enumerate(WANTED.items()):
            sender, share = LINKS[link][0], design.shares[period]
            if (sent := senders.get(sender)) is None or (layouts and sender not in layouts[period]):
                continue
            form = (
                layouts[period][sender] if layouts else sent.layout(model.soundings.band.period, sender)
            ).format
            clean, hit = sent.hop.rate(form), 0.0
            if (neighbour := model.soundings.neighbours.get(receiver)) and (
                found := neighbour.listening
            ).duty:
                # A burst spoils the whole of the symbols at its ends.
                hit = min(1.0, found.duty * (1 + form.fft_size / model.setup.sample_rate_hz / found.burst_s))
            lost = hit and hit * (clean - replace(sent.hop, sinrs=sent.burst_sinrs).rate(form))
            rates["real"][index] += share * (clean - lost)
            rates["between_bursts"][index] += share * clean
            rates["still"][index] += share * sent.hop.standing_still().rate(form)
    pairs = {kind: (float(pair[0]), float(pair[1])) for kind, pair in rates.items()}
    return pairs | {"ideal": model.hop_rates(design, exact=True)}


def _power(beams: Complex) -> float:
    return float(np.sum(np.abs(beams) ** 2) / len(beams))


def _modes(expected: LinkPrior | None, q: Complex) -> Real:
    """Each unknown's power on one cell, as ``(orders, unknowns)``."""
    if expected is None:
        return np.zeros((1, 0))
    powers = np.maximum(np.linalg.eigvalsh(q.mean(axis=0)), 0.0)
    orders = [strengths for _, strengths in expected.profile.modes]
    orders[0] = np.concatenate([orders[0], *[expected.nonlinearity * orders[0]] * 2])
    width = max(len(strengths) for strengths in orders)
    return np.array([np.outer(np.pad(row, (0, width - len(row))), powers).ravel() for row in orders])
