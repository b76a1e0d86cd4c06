"""The cancellation budget, from the transmit power down to the noise floor. docs/budget.md lists the keys."""

from dataclasses import dataclass
from math import isclose
from typing import Any

from testbed.arrays import to_db
from testbed.dsp.waveforms import UNIT_POWER
from testbed.records.run import RunSetup

_SAME_TUNING = 0.01  # a radio's level changes by many dB across its range, but little within 1 %


@dataclass(frozen=True)
class Levels:
    """Holds powers in the occupied band, over full scale at gains of 0 dB.

    ``sent`` is that of all transmit antennas together, and the others are means over the receive antennas.
    """

    sent: float
    coupling: float  # the mean power gain of a pair of antennas
    coupling_is_bound: bool
    received: float
    cancelled: float | None  # None if the relay subtracts nothing
    noise_floor: float
    noise_at_gain: float


def cancellation_budget(levels: Levels, setup: RunSetup, canceller: str) -> dict[str, Any]:
    """Express the levels as steps that add up, and in dBm as far as a power meter's readings allow."""
    tx_dbm, rx_dbm, notes = full_scales_dbm(setup)
    to_ports_db = 0.0 if tx_dbm is None or rx_dbm is None else tx_dbm - rx_dbm
    left = levels.received if levels.cancelled is None else levels.cancelled

    def in_dbm(power: float, full_scale_dbm: float | None) -> float | None:
        return None if full_scale_dbm is None else to_db(power) + full_scale_dbm

    return {
        "transmit_over_floor_db": to_db(levels.sent / levels.noise_floor) + to_ports_db,
        "isolation_db": to_ports_db - to_db(levels.coupling),
        "isolation_is_lower_bound": levels.coupling_is_bound,
        "isolation_between": "full_scales" if rx_dbm is None else "ports",
        "noise_added_db": to_db(levels.received / (levels.sent * levels.coupling)),
        "received_over_floor_db": to_db(levels.received / levels.noise_floor),
        "digital_cancellation_db": to_db(levels.received / left),
        "residual_over_floor_db": to_db(left / levels.noise_floor),
        # At a low gain, a converter may round all the noise to zero.
        "noise_rise_db": max(to_db(levels.noise_at_gain / levels.noise_floor), 0.0),
        "canceller": None if levels.cancelled is None else canceller,
        "tx_gain_db": setup.radios["relay"].tx_gain_db,
        "transmit_dbfs": to_db(levels.sent),
        "noise_floor_dbfs": to_db(levels.noise_floor),
        "transmit_dbm": in_dbm(levels.sent, tx_dbm),
        "received_dbm": in_dbm(levels.received, rx_dbm),
        "residual_dbm": in_dbm(left, rx_dbm),
        "noise_floor_dbm": in_dbm(levels.noise_floor, rx_dbm),
        "notes": notes,
    }


def full_scales_dbm(setup: RunSetup) -> tuple[float | None, float | None, list[str]]:
    """Return the transmitter's and the receiver's full scale at a gain of 0 dB, if a meter has shown them."""
    if (meter := setup.power_meter) is None:
        return None, None, []
    for key in ("frequency_hz", "sample_rate_hz"):
        if not isclose(getattr(meter, key), getattr(setup, key), rel_tol=_SAME_TUNING):
            note = (
                f"The power meter was read at {key} = {getattr(meter, key):g} and the relay ran at "
                f"{getattr(setup, key):g}, so the budget is not in dBm."
            )
            return None, None, [note]
    return meter.tx_dbm - to_db(UNIT_POWER) - meter.tx_gain_db, meter.rx_full_scale_dbm, []
