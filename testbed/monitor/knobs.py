"""The settings that a page can change, and their limits."""

from dataclasses import dataclass, replace

from testbed.bench.power import check_power
from testbed.config.bench import Config, RadioTable
from testbed.errors import InputError
from testbed.experiment.bench import Bench
from testbed.monitor.commands import Tune
from testbed.radio import Range
from testbed.records.run import ROLES


@dataclass(frozen=True)
class Knobs:
    """The carrier and each radio's gains. A receive gain of None follows the signal."""

    frequency_hz: float
    tx_gain_db: dict[str, float]
    rx_gain_db: dict[str, float | None]

    def with_gains(self, config: Config) -> Config:
        """Put the gains into a config, and check its power.

        ``Bench.change`` would have a simulator hold each link's ``snr_db``, and so move its antennas.
        """

        def turned(name: str, table: RadioTable) -> RadioTable:
            tx_db, rx_db = self.tx_gain_db.get(name, table.tx_gain_db), self.rx_gain_db.get(name)
            return table.model_copy(update={"tx_gain_db": tx_db, "rx_gain_db": rx_db})

        config = replace(config, radios={name: turned(name, table) for name, table in config.radios.items()})
        check_power(config)
        return config


@dataclass(frozen=True)
class KnobLimits:
    """How far each knob turns. Only the radios that may send have a transmit gain."""

    frequency_hz: Range
    tx_gain_db: dict[str, Range]
    rx_gain_db: dict[str, Range]

    @classmethod
    def of(cls, bench: Bench, transmit: bool) -> "KnobLimits":
        """Read the limits off a bench. Without a ``max_tx_gain_db``, the limit is ``tx_gain_db``."""
        infos = {name: station.radio.info for name, station in bench.stations.items()}
        senders = ["relay", "source"] if set(ROLES) <= set(infos) and not bench.config.assumed else ["relay"]
        tx_gains = {}
        for name in senders if transmit else []:
            ratings, gains = bench.stations[name].ratings, infos[name].tx_gain_db
            limit_db = ratings.max_tx_gain_db if ratings else bench.config.radios[name].tx_gain_db
            tx_gains[name] = replace(gains, high=min(gains.high, limit_db))
        carriers = [info.frequency_hz for info in infos.values()]
        return cls(
            Range(max(each.low for each in carriers), min(each.high for each in carriers)),
            tx_gains,
            {name: infos[name].rx_gain_db for name, station in bench.stations.items() if station.rx_antennas},
        )

    def knobs_of(self, config: Config) -> Knobs:
        """Return the knobs as a config sets them."""
        return Knobs(
            config.rf.frequency_hz,
            {name: config.radios[name].tx_gain_db for name in self.tx_gain_db},
            {name: config.radios[name].rx_gain_db for name in self.rx_gain_db},
        )

    def check_carrier(self, frequency_hz: float) -> None:
        """Refuse a carrier that one of the radios cannot reach."""
        if frequency_hz not in (carriers := self.frequency_hz):
            raise InputError(
                f"{frequency_hz / 1e6:g} MHz is outside the radios' range: choose {carriers.low / 1e6:g} to "
                f"{carriers.high / 1e6:g} MHz"
            )

    def turned(self, knobs: Knobs, tune: Tune) -> Knobs:
        """Apply a command to the knobs, or refuse the whole of it."""
        if tune.frequency_hz is not None:
            self.check_carrier(tune.frequency_hz)
        for kind, gains, limits in (
            ("transmit", tune.tx_gain_db, self.tx_gain_db),
            ("receive", tune.rx_gain_db, self.rx_gain_db),
        ):
            for name, gain_db in gains.items():
                if name not in limits:
                    raise InputError(f"{name!r:.40} has no {kind} gain that can be set here")
                if gain_db is not None and gain_db not in limits[name]:
                    raise InputError(
                        f"a {kind} gain of {gain_db:g} dB is outside the limits of {name}: choose "
                        f"{limits[name].low:g} to {limits[name].high:g} dB"
                    )
        return Knobs(
            tune.frequency_hz or knobs.frequency_hz,
            knobs.tx_gain_db | tune.tx_gain_db,
            knobs.rx_gain_db | tune.rx_gain_db,
        )
