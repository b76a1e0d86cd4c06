"""The model of a sounded bench: the optimiser's problem, and the rates that it predicts."""

from dataclasses import dataclass, fields, replace

import numpy as np

from testbed.arrays import Complex, mean_power, to_db
from testbed.dsp.response import Response
from testbed.experiment.analysis import Analysis
from testbed.model import LINKS, Channels, Design, Limits, Problem, noise_covariances
from testbed.model.distortion import diagonal_part, received
from testbed.model.rates import gaussian_rate

ACROSS_BAND = (np.arange(64) + 0.5) / 32 - 1
_DISAGREEMENT_DB = 3.0


@dataclass(frozen=True)
class BenchModel:
    """Responses in noise units, and the flat problem that stands for them, with in-band κ and β."""

    responses: dict[str, Response]
    problem: Problem
    origins: dict[str, str]  # where each of the limits came from
    pilot_distortion: float | None  # the relay's κ + β in the band, if its pilots show it above the noise
    notes: list[str]
    warnings: list[str]

    def hop_rates(self, design: Design, *, cancel: bool) -> tuple[float, float]:
        """The paper's lower bounds, averaged across the band. On flat links they are the paper's exactly."""
        channels = Channels(**{link: self.responses[link].at(ACROSS_BAND) for link in LINKS})
        noises = noise_covariances(replace(self.problem, channels=channels), design, cancel=cancel)
        arriving = {
            link: received(channels[link][:, None], design.q_s if link[0] == "s" else design.q_r)
            for link in LINKS
        }
        rates = []
        for noise, wanted, other in zip(noises, ("sr", "rd"), ("rr", "sd"), strict=True):
            # A receiver's distortion follows its total power, not the power at each frequency.
            power = diagonal_part(arriving[wanted] + arriving[other])
            evened = noise + self.problem.limits.of(wanted).beta * (power.mean(axis=0) - power)
            rates.append(float(gaussian_rate(arriving[wanted], evened).mean(axis=0) @ design.shares))
        return rates[0], rates[1]


def model_bench(analysis: Analysis) -> BenchModel:
    """Turn the pilots and noise floors into the model."""
    record, responses, training, notes = analysis.record, {}, {}, []
    for name, (sender, receiver) in LINKS.items():
        if name in record.assumed:
            coefficients: Complex = record.assumed[name][None]
            training[name] = float(record.setup.assumed_training or np.inf)
        elif link := analysis.link(name):
            coefficients = analysis.noise_scale(receiver) * link.response.coefficients
            training[name] = link.training
            if link.training < 0.8 * (record.setup.training or 0):
                notes.append(
                    f"The pilots of link {name} give only T = {link.training:.0f}: "
                    "raise loop.frame_samples for more."
                )
        else:
            radios = record.setup.radios
            coefficients = np.zeros((1, radios[receiver].rx_antennas, radios[sender].tx_antennas), complex)
            training[name] = np.inf
            notes.append(f"The pilots of link {name} were too weak to find, so it counts as zero.")
        responses[name] = Response(coefficients)

    shown, certain = _pilot_distortion(analysis, "rr")
    limits, origins, limit_notes = _limits(analysis)
    warnings = []
    told = limits.kappa_r + limits.beta_r
    if certain and abs(to_db(shown) - to_db(told)) > _DISAGREEMENT_DB:
        warnings.append(
            f"The relay's pilots show κ + β = {to_db(shown):.1f} dB in the band, but the optimiser was told "
            f"{to_db(told):.1f} dB. Run testbed calibrate, or correct [dynamic_range]."
        )
    if converter := _converter_noise(analysis):
        limits = replace(limits, beta_r=min(1.0, limits.beta_r + converter))
        if converter > 0.1 * limits.beta_r:
            notes.append(
                f"The relay lowers its gain while it sends. The converter noise that this lets in, "
                f"{to_db(converter):.1f} dB of the self-interference, is added to its β."
            )
    if uncancelled := _uncancelled_at_destination(analysis, limits):
        limits = replace(limits, beta_d=min(1.0, limits.beta_d + uncancelled))
        notes.append(
            f"The destination hears distortion that only the relay's non-linear canceller removes. "
            f"This, {to_db(uncancelled):.1f} dB of its signal, is added to its β."
        )
    problem = Problem(Channels(**{name: responses[name].flat() for name in LINKS}), limits, training)
    return BenchModel(responses, problem, origins, shown if certain else None, notes + limit_notes, warnings)


def _limits(analysis: Analysis) -> tuple[Limits, dict[str, str], list[str]]:
    told = analysis.record.setup.told
    values = {name: min(1.0, item.value * item.in_band_share) for name, item in told.items()}
    origins = {name: item.origin for name, item in told.items()}
    missing = [field.name for field in fields(Limits) if field.name not in told]
    if not missing:
        return Limits(**values), origins, []
    # The strongest link shows distortion furthest above the noise.
    found = {
        name: link for name in LINKS if name not in analysis.record.assumed and (link := analysis.link(name))
    }
    name = max(found, key=lambda name: mean_power(found[name].heard) / mean_power(analysis.floor(name)))
    total, certain = _pilot_distortion(analysis, name)
    pair = (f"kappa_{name[0]}", f"beta_{name[1]}")
    known = [values[key] for key in pair if key in values]
    for key in missing:
        values[key] = max(0.0, total - known[0]) if key in pair and known else total / 2
        origins[key] = "pilots"
    finding = "show" if certain else "cannot tell distortion from noise, and put at most"
    how = "What was not given is the rest of that, or half of it" if told else "It is split evenly"
    note = (
        f"No value was given for {', '.join(missing)}. The pilots of link {name} {finding} "
        f"κ + β = {to_db(total):.1f} dB in the band. {how}, and assumed for every node; "
        "testbed calibrate measures them apart."
    )
    return Limits(**values), origins, [note]


def _pilot_distortion(analysis: Analysis, name: str) -> tuple[float, bool]:
    """A link's κ + β in the band and True; or, where the noise hides it, an upper bound and False."""
    if (link := analysis.link(name)) is None:
        return 0.0, False
    floor = mean_power(analysis.floor(name))
    excess, signal = mean_power(link.residual) - floor, max(mean_power(link.heard) - floor, floor * 1e-3)
    scatter = floor * np.sqrt(2 / link.residual.size)
    certain = bool(excess > 10 * scatter)
    return min(1.0, (excess if certain else max(excess, 0) + 2 * scatter) / signal), certain


def _uncancelled_at_destination(analysis: Analysis, limits: Limits) -> float:
    """The model has one κ for the relay, but a non-linear canceller lowers it only at the relay itself."""
    if analysis.record.setup.canceller != "nonlinear" or analysis.record.assumed:
        return 0.0
    shown, certain = _pilot_distortion(analysis, "rd")
    told = limits.kappa_r + limits.beta_d
    return shown - told if certain and to_db(shown) - to_db(told) > _DISAGREEMENT_DB else 0.0


def _converter_noise(analysis: Analysis) -> float:
    """How much the relay's floor rises at the lower gain that it needs while sending, over its own signal."""
    takes, link = analysis.record.takes, analysis.link("rr")
    loud, quiet = (takes[f"noise-{name}"].heard["relay"].settings.rx_gain_db for name in ("rr", "sr"))
    if link is None or loud >= quiet:
        return 0.0
    low_gain, high_gain = mean_power(analysis.floor("rr")), mean_power(analysis.floor("sr"))
    rise = low_gain - high_gain
    return rise / mean_power(link.heard) if rise > 4 * high_gain * np.sqrt(2 / link.heard.size) else 0.0
