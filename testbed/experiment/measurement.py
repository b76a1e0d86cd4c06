"""The rates that a transmitted design really reached, from the captures alone."""

import numpy as np

from testbed.arrays import Complex
from testbed.dsp.measured_rate import decodable_rate, subband_covariances
from testbed.dsp.response import inputs_of, positions
from testbed.dsp.timing import Timing
from testbed.experiment.analysis import WANTED, Analysis, Reception
from testbed.experiment.prediction import BenchModel
from testbed.model import LINKS, link_noise
from testbed.model.distortion import received
from testbed.model.rates import gaussian_rate


def measure_hops(analysis: Analysis, model: BenchModel, label: str) -> tuple[float, float]:
    """Both hops' rates for the design of that label.

    On a bench with only the relay, its measured residual meets the assumed source, and the second
    hop, of which nothing is real, is the model's.
    """
    record = analysis.record
    design = record.designs[label]
    takes = [f"{label}-{period}" for period in (1, 2)]
    if record.assumed:
        first = [_half_assumed(analysis, model, take, q) for take, q in zip(takes, design.q_s, strict=True)]
        return float(design.shares @ first), model.hop_rates(design, cancel=record.cancels)[1]
    first, second = ([_hop(analysis, take, receiver) for take in takes] for receiver in WANTED)
    return float(design.shares @ first), float(design.shares @ second)


def _hop(analysis: Analysis, take: str, receiver: str) -> float:
    record, name = analysis.record, WANTED[receiver]
    sent, link = record.takes[take].sent.get(LINKS[name][0]), analysis.link(name)
    if sent is None or link is None:
        return 0.0
    reception = analysis.reception(take, receiver)
    if (arrival := reception.arrivals.get(name)) is None:
        return 0.0
    inputs = inputs_of(sent, record.band)
    heard = arrival.gains * link.response.apply(inputs, record.band)
    heard += arrival.timing.collect(_interference(analysis, reception), record.band)
    return decodable_rate(arrival.gains * link.response.at(positions(record.band)), inputs, heard)


def _half_assumed(analysis: Analysis, model: BenchModel, take: str, q_s: Complex) -> float:
    left = Timing().collect(_interference(analysis, analysis.reception(take, "relay")), analysis.record.band)
    problem = model.problem
    noise = subband_covariances(analysis.noise_scale("relay") * left)
    noise += link_noise(problem.channels.sr, q_s, problem.limits.of("sr"), problem.training_of("sr"))
    return float(np.mean(gaussian_rate(received(problem.channels.sr, q_s), noise)))


def _interference(analysis: Analysis, reception: Reception) -> Complex:
    """All but the wanted signal, after whatever cancellation the scheme allows."""
    if analysis.record.cancels or "rr" not in reception.arrivals:
        return reception.residual
    return reception.residual + reception.arrivals["rr"].samples
