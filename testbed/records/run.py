"""Everything that one pass of the loop gathers: enough to work out its figures again with no radio."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from testbed.arrays import Complex
from testbed.dsp.waveforms import Band
from testbed.link.log import PacketLog
from testbed.link.mcs import Mcs, fixed_mcs
from testbed.model import LINKS, Design
from testbed.phy.frame import Layout
from testbed.radio import Capture, Samples
from testbed.records.listening import Listening

ROLES = ("source", "relay", "destination")
CHOSEN, HALF_DUPLEX, BUILT_IN = "design", "half-duplex", "built-in"
BAND_POINTS = 256  # at which a selective link is kept: six to a turn of an echo 64 samples late
WANTED = {"relay": "sr", "destination": "rd"}


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class RadioRecord(_Stored):
    """A radio as it was used."""

    model: str
    serial: str
    firmware: str
    tx_antennas: int
    rx_antennas: int
    tx_gain_db: float


class AssumedLimit(_Stored):
    """A linear κ or β that was given to the loop, and the share of that distortion that falls in the band."""

    value: float = Field(ge=0, le=1)
    in_band_share: float = Field(ge=0)
    origin: str


class PowerMeter(_Stored):
    """A power meter's readings, as the config's ``power_meter`` gives them."""

    tx_dbm: float
    tx_gain_db: float
    frequency_hz: float
    sample_rate_hz: float
    rx_full_scale_dbm: float | None


class BenchSetup(_Stored):
    """What is known of the bench before anything is sent. Estimators get this, and never the seed."""

    frequency_hz: float = Field(gt=0)
    sample_rate_hz: float = Field(gt=0)
    occupancy: float = Field(ge=0.1, le=1)
    frame_samples: int = Field(ge=4096, le=131072)
    max_offset_ppm: float = Field(ge=0)
    scheme: Literal["tco-2-ic", "tco-1-ic", "tco-2", "ohd", "nfd"]
    solver: Literal["fast", "published"]
    canceller: Literal["linear", "nonlinear"]
    training: int | None = Field(ge=1)
    per_subcarrier: bool = False
    modulation: str | None = None  # with code_rate, it fixes the packets' MCS
    code_rate: float | None = None
    design_name: str | None = None  # of the user's own design, if one was sent
    canceller_name: str | None = None  # of the user's own canceller, if one was used
    assumed_training: int | None = Field(ge=1)
    radios: dict[str, RadioRecord]
    told: dict[str, AssumedLimit]  # by the names of the fields of Limits; the pilots supply the rest

    @property
    def cancels(self) -> bool:
        """Whether the relay subtracts its own signal."""
        return self.scheme != "tco-2"

    @property
    def mcs(self) -> Mcs | None:
        """The MCS of every stream of packets, or None if each follows its SINR."""
        return fixed_mcs(self.modulation, self.code_rate)


class RunSetup(BenchSetup):
    """The same, with what identifies one run."""

    name: str
    started: str
    seed: int
    round: int
    software: dict[str, str]
    notes: list[str]
    warnings: list[str]
    power_meter: PowerMeter | None = None  # the relay's


@dataclass
class StepCaptures:
    """The captures of one step, with the frames that were on the air."""

    sent: dict[str, Samples] = field(default_factory=dict)
    received: dict[str, Capture] = field(default_factory=dict)
    layouts: dict[str, Layout] = field(default_factory=dict)  # of the data frames, an assumed source's too
    backoff_db: dict[str, float] = field(default_factory=dict)  # of each sender's gain, where it was lowered
    more: dict[str, list[Capture]] = field(default_factory=dict)  # of the same frames, in later turns


@dataclass
class RunRecord:
    """A run's raw material.

    Steps are named ``pilots-RADIO``, ``noise-LINK`` (silence, at the gain of that link's pilots), and
    ``LABEL-1`` and ``LABEL-2`` for the periods of each design. A few frames of packets are kept as
    ``packets-LABEL-...``. ``floor-LINK`` holds a frame of zeros, and ``drive-LINK-N`` pilots at another
    power, whose silence is ``noise-drive-LINK-N``.
    """

    setup: RunSetup
    config_text: str
    assumed: dict[str, Complex]  # links from the config in noise units: (M, N), or (frequencies, M, N)
    steps: dict[str, StepCaptures] = field(default_factory=dict)
    designs: dict[str, Design] = field(default_factory=dict)
    version: int = 3  # the data of version 1 has no pilots
    packets: dict[str, PacketLog] = field(default_factory=dict)  # by design
    listening: dict[str, Listening] = field(default_factory=dict)  # by radio
    measured: bool = False  # whether each design has been sent and captured
    failure: str | None = None  # why the run ended early
    streamed: bool = False  # whether the kept packets, sent and received, are stretches of a stream

    @cached_property
    def band(self) -> Band:
        """The bins that every frame fills."""
        return Band(self.setup.frame_samples, self.setup.occupancy)

    def missing(self) -> list[str]:
        """The frames and captures that a finished run has and this record lacks."""
        links = [link for link in LINKS if link not in self.assumed]
        needed = [(f"noise-{link}", "received", LINKS[link][1]) for link in [*links, "sr"]]
        for sender, receiver in (LINKS[link] for link in links):
            needed += [(f"pilots-{sender}", "sent", sender), (f"pilots-{sender}", "received", receiver)]
        for name in (f"{label}-{period}" for label in self.designs for period in (1, 2)):
            step = self.steps.get(name, StepCaptures())
            if name not in self.steps or "source" in step.sent | step.layouts:
                needed.append((name, "received", "relay"))
            if "rd" in links and "relay" in step.sent:
                needed.append((name, "received", "destination"))
            needed += [(name, "layouts", radio) for radio in step.sent if self.version > 1]
        for name, frame in (item for log in self.packets.values() for item in log.kept.items()):
            for sender, receiver in (LINKS[hop] for hop in frame.hops):
                needed += [(name, "received", receiver), (name, "layouts", sender)]
            needed += [(name, "sent", "relay")] if "rd" in frame.hops and not self.streamed else []
        return [
            f"the {radio}'s frame format during {step}"
            if verb == "layouts"
            else f"what the {radio} {verb} during {step}"
            for step, verb, radio in needed
            if radio not in getattr(self.steps.get(step, StepCaptures()), verb)
        ]


def band_mean(design: Design) -> Design:
    """The covariances of a design's whole signal, which for a flat design are its own."""
    wide = design.as_wideband()
    return Design(wide.q_s.mean(axis=-3), wide.q_r.mean(axis=-3), design.tau)
