"""A bench's config: its radios, their tuning, and how the loop runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, StringConstraints, model_validator

from testbed.arrays import named_rng
from testbed.config.backends import find_backend
from testbed.config.links import AssumedTable
from testbed.config.settings import Overrides, with_overrides
from testbed.config.tables import Table, parse_toml, read_text, unknown_key, validate
from testbed.errors import InputError
from testbed.model import MAX_ANTENNAS

MAX_SEED = 2**63 - 1
Distortion = Annotated[float, Field(ge=-200, le=0)]
RadioName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$")]


class RfTable(Table):
    """Tuning, the same for every radio. Signals fill ``bandwidth_hz``."""

    frequency_hz: float = Field(default=2.4e9, gt=0)
    sample_rate_hz: float = Field(default=4e6, gt=0)
    bandwidth_hz: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _band_fits(self) -> "RfTable":
        if not 0.1 <= self.occupancy <= 1:
            raise ValueError("bandwidth_hz must be from a tenth of sample_rate_hz up to all of it")
        return self

    @property
    def occupancy(self) -> float:
        """The share of the sampled band that signals fill. The default stays inside a Pluto's filters."""
        return 0.6 if self.bandwidth_hz is None else self.bandwidth_hz / self.sample_rate_hz


class PowerMeterTable(Table):
    """A power meter's readings of the relay, and the settings at which they were taken."""

    tx_dbm: float = Field(ge=-150, le=60)  # at one TX port, of a tone of amplitude 0.1
    tx_gain_db: float = Field(ge=-200, le=100)
    frequency_hz: float = Field(gt=0)
    sample_rate_hz: float = Field(gt=0)
    rx_full_scale_dbm: float | None = Field(default=None, ge=-150, le=100)  # at a receive gain of 0 dB


class RadioTable(Table):
    """The keys that every radio has, whatever its backend."""

    backend: str
    tx_antennas: int | None = Field(default=None, ge=0, le=MAX_ANTENNAS)  # None: all that it has
    rx_antennas: int | None = Field(default=None, ge=0, le=MAX_ANTENNAS)
    tx_gain_db: float = Field(default=-30.0, ge=-200, le=100)
    rx_gain_db: float | None = Field(default=None, ge=-200, le=200)  # None: follows the signal
    power_meter: PowerMeterTable | None = None


class LoopTable(Table):
    """How ``testbed run`` sounds, optimises and cancels."""

    scheme: Literal["tco-2-ic", "tco-1-ic", "tco-2", "ohd", "nfd"] = "tco-2-ic"
    solver: Literal["fast", "published"] = "fast"
    canceller: Literal["linear", "nonlinear"] = "linear"
    per_subcarrier: bool = True  # False: one covariance for the whole band
    training: int | None = Field(default=None, ge=1)  # None: estimate from the whole pilot frame
    frame_samples: int = Field(default=16384, ge=4096, le=131072, multiple_of=2)
    listen_s: float = Field(default=0.105, gt=0, le=10)  # a Wi-Fi beacon comes every 0.1024 s
    precision: float = Field(default=0.05, gt=0, le=1)  # the goal for half the interval of the gain
    max_turns: int = Field(default=16, ge=1, le=256)
    max_offset_ppm: float = Field(default=70.0, ge=0, le=200)
    modulation: str | None = None  # with code_rate, it fixes the packets' MCS
    code_rate: float | None = None


class NodeRangeTable(Table):
    kappa_db: Distortion | None = None
    beta_db: Distortion | None = None


class DynamicRangeTable(NodeRangeTable):
    """What the optimiser is told: values for every node, and exceptions."""

    source: NodeRangeTable = NodeRangeTable()
    relay: NodeRangeTable = NodeRangeTable()
    destination: NodeRangeTable = NodeRangeTable()


class CalibrateTable(Table):
    """How ``testbed calibrate`` steps through levels."""

    frame_samples: int = Field(default=32768, ge=4096, le=1 << 20, multiple_of=2)
    drive_steps: int = Field(default=8, ge=3, le=40)
    drive_span_db: float = Field(default=28.0, ge=6, le=80)
    max_drive_db: float = Field(default=10.0, ge=0, le=10)  # a design sends up to ten times unit power
    gain_steps: int = Field(default=2, ge=1, le=8)
    precision_db: float = Field(default=0.25, ge=0.01, le=3)  # the goal for half a 95 % interval
    max_rounds: int = Field(default=12, ge=1, le=64)


class StreamTable(Table):
    """How the radios stream."""

    queue_s: float | None = Field(default=None, gt=0, le=1)  # None: what the radios' clock calls for


class _Core(Table):
    version: Literal[1] = 1
    seed: int = Field(default=0, ge=0, le=MAX_SEED)
    radios: dict[RadioName, dict[str, Any]] = Field(min_length=1, max_length=16)
    rf: RfTable = RfTable()
    loop: LoopTable = LoopTable()
    dynamic_range: DynamicRangeTable = DynamicRangeTable()
    calibrate: CalibrateTable = CalibrateTable()
    stream: StreamTable = StreamTable()
    assumed: AssumedTable | None = None


TABLES = tuple(_Core.model_fields)  # the top-level keys that belong to no backend


@dataclass(frozen=True)
class Config:
    """A checked config, as ``load_config`` and ``parse_config`` return it.

    ``rf``, ``loop`` and the other tables have the file's keys as attributes, with the units in their names.
    ``options`` holds each radio's backend keys, and ``tables`` the backends' own tables. ``text`` is the TOML
    that is in force, with any settings written into it.
    """

    path: Path
    text: str
    seed: int
    rf: RfTable
    loop: LoopTable
    dynamic_range: DynamicRangeTable
    calibrate: CalibrateTable
    assumed: AssumedTable | None
    radios: Mapping[str, RadioTable]
    options: Mapping[str, Any]
    tables: Mapping[str, Any]
    _extra_tables: Mapping[str, type[BaseModel]] = field(default_factory=dict, repr=False)
    rounds_before: int = field(default=0, repr=False)  # on an open bench, for ``round_rng``
    stream: StreamTable = StreamTable()  # noqa: RUF009  it is frozen

    def with_settings(self, settings: Overrides) -> "Config":
        """Return the config with these values in place of its own, checked as if the file held them.

        A key is a dotted path, and may be any key of the file, a backend's too. A table replaces the whole
        table. Relative paths start from the file's folder.

        >>> config = parse_config('radios.relay.backend = "sim"')
        >>> config.with_settings({"radios.relay.tx_gain_db": -20}).radios["relay"].tx_gain_db
        -20.0
        """
        text = with_overrides(self.text, settings, self.path)
        return parse_config(text, self.path, extra_tables=self._extra_tables)

    def with_seed(self, seed: int) -> "Config":
        """Return the same config with another seed."""
        if not 0 <= seed <= MAX_SEED:
            raise InputError(f"seed {seed}: expected a whole number from 0 to {MAX_SEED}")
        return replace(self, seed=seed, text=with_overrides(self.text, {"seed": seed}, self.path))

    def by_backend(self) -> dict[str, list[str]]:
        """Group the radios' names by their backend."""
        groups: dict[str, list[str]] = {}
        for name, radio in self.radios.items():
            groups.setdefault(radio.backend, []).append(name)
        return groups


def round_rng(config: Config, *names: str) -> np.random.Generator:
    """Return a named random stream of the config's seed that differs for each round on an open bench."""
    return named_rng(config.seed, *names, *([str(config.rounds_before)] if config.rounds_before else []))


def load_config(
    path: str | Path,
    *,
    settings: Overrides | None = None,
    extra_tables: Mapping[str, type[BaseModel]] | None = None,
) -> Config:
    """Read and check a TOML config. No radio is opened, and a mistake raises ``InputError``.

    ``settings`` are as for ``Config.with_settings``. They apply before the check, and can complete a file.
    """
    text = with_overrides(read_text(Path(path)), settings, path)
    return parse_config(text, path, extra_tables=extra_tables)


def parse_config(
    text: str, path: str | Path = "config.toml", *, extra_tables: Mapping[str, type[BaseModel]] | None = None
) -> Config:
    """Check a config's text. ``path`` names it in messages, and relative paths in it start from there.

    >>> parse_config('radios.relay = { backend = "sim" }').rf.sample_rate_hz
    4000000.0
    """
    data = parse_toml(text, path)
    if "grid" in data and "radios" not in data:
        raise InputError(f"{path} is a config for `testbed sweep`; a bench's config has [radios.NAME] tables")
    core = validate(_Core, {key: data[key] for key in data if key in _Core.model_fields}, path)
    radios, options, models = {}, {}, dict(extra_tables or {})
    for name, keys in core.radios.items():
        common = {key: keys[key] for key in keys if key in RadioTable.model_fields}
        radios[name] = validate(RadioTable, common, path, "radios", name)
        if radios[name].power_meter and name != "relay":
            raise InputError(f"{path}: radios.{name}.power_meter: only the relay's readings are used")
        try:
            backend = find_backend(radios[name].backend)
        except InputError as error:
            raise InputError(f"{path}: radios.{name}.backend: {error}") from error
        _refuse_unknown(
            keys, [*RadioTable.model_fields, *backend.options.model_fields], path, f"radios.{name}."
        )
        own = {key: keys[key] for key in keys if key not in common}
        options[name] = validate(backend.options, own, path, "radios", name)
        models |= backend.tables
    _refuse_unknown(data, [*_Core.model_fields, *models], path, "")
    config = Config(
        path=Path(path),
        text=text,
        seed=core.seed,
        rf=core.rf,
        loop=core.loop,
        dynamic_range=core.dynamic_range,
        calibrate=core.calibrate,
        stream=core.stream,
        assumed=core.assumed,
        radios=radios,
        options=options,
        tables={key: validate(model, data.get(key, {}), path, key) for key, model in models.items()},
        _extra_tables=extra_tables or {},
    )
    for backend_name, names in config.by_backend().items():
        if check := find_backend(backend_name).check:
            check(config, names)
    return config


def _refuse_unknown(keys: Mapping[str, Any], known: list[str], path: str | Path, prefix: str) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"{path}: {unknown_key(prefix + key, known)}")
