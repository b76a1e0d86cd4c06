"""A board's ranges, and setting it up in the order that its driver needs."""

import math
import time
from dataclasses import replace

from hw_backend.board import RX_LO, TX_LO, Board
from testbed.errors import RadioError
from testbed.radio import RadioInfo, Range, Settings, check_settings

# A board states the rates of the FIR that it has now, but pyadi-iio loads one to suit each rate.
_LOWEST_RATE_HZ, _HIGHEST_RATE_HZ = 521e3, 61.44e6
_AD9363_BANDWIDTH_HZ = 20e6  # it advertises more, and clamps
_BLOCK_BYTES = 32 << 20  # four blocks are queued, in 256 MiB that the transmit buffer shares
_MOST_SAMPLES = 1 << 22
_RX_GAIN_TABLES = ((1.3e9, Range(-1, 73, 1)), (4e9, Range(-3, 71, 1)), (math.inf, Range(-10, 62, 1)))
_ROUNDING_HZ = 20.0  # the synthesizers' steps are a few Hz
_TUNING = ("frequency_hz", "sample_rate_hz", "bandwidth_hz")
_SYNC_STEPS = 6


def read_info(board: Board, max_tx_gain_db: float) -> RadioInfo:
    """Identity and ranges, as the board states them at its present tuning."""

    def span(channel: str, output: bool, name: str) -> Range:
        text = board.attributes(board.chips[0], channel, output)[f"{name}_available"].value
        low, step, high = map(float, text.strip("[] ").split())
        return Range(low, high, step)

    def both(rx: Range, tx: Range, most: float = math.inf) -> Range:
        return Range(max(rx.low, tx.low), min(rx.high, tx.high, most))

    identity, tx_gain = board.identity, span("voltage0", True, "hardwaregain")
    stated_hz = span("voltage0", False, "sampling_frequency").high
    chip = identity.get("ad9361-phy,model", "")
    return RadioInfo(
        model=identity.get("hw_model") or f"{board.channels}×{board.channels} AD936x board",
        serial=identity.get("hw_serial") or "unknown",
        firmware=identity.get("fw_version") or identity.get("local,kernel") or "unknown",
        tx_antennas=board.channels,
        rx_antennas=board.channels,
        frequency_hz=both(span(RX_LO, True, "frequency"), span(TX_LO, True, "frequency")),
        sample_rate_hz=Range(_LOWEST_RATE_HZ, max(stated_hz, _HIGHEST_RATE_HZ / min(board.channels, 2))),
        bandwidth_hz=both(
            span("voltage0", False, "rf_bandwidth"),
            span("voltage0", True, "rf_bandwidth"),
            _AD9363_BANDWIDTH_HZ if chip.startswith("ad9363") else math.inf,
        ),
        tx_gain_db=replace(tx_gain, high=tx_gain.floor(max_tx_gain_db)),
        rx_gain_db=span("voltage0", False, "hardwaregain"),
        max_samples=min(_MOST_SAMPLES, _BLOCK_BYTES // (4 * board.channels)),
        converter_bits=12,
    )


def settable(wanted: Settings, info: RadioInfo) -> Settings:
    """``wanted`` with its gains rounded down to the board's steps, or an error if it is out of range."""
    for name in _TUNING:  # a read-back can lie just beyond a range's end, and be asked for again
        value = getattr(wanted, name)
        if _same_hz(value, inside := getattr(info, name).floor(value)):
            wanted = replace(wanted, **{name: inside})
    if wanted.frequency_hz in info.frequency_hz:  # the gain table changes with the band
        table = next(table for top_hz, table in _RX_GAIN_TABLES if wanted.frequency_hz <= top_hz)
        info = replace(info, rx_gain_db=table)
    check_settings(wanted, info)
    return replace(
        wanted,
        tx_gain_db=info.tx_gain_db.floor(wanted.tx_gain_db),
        rx_gain_db=info.rx_gain_db.floor(wanted.rx_gain_db),
    )


def same_tuning(first: Settings, second: Settings) -> bool:
    """Whether only the gains differ."""
    return all(_same_hz(getattr(first, name), getattr(second, name)) for name in _TUNING)


def tune(board: Board, wanted: Settings, before: Settings | None) -> None:
    """Set frequency, rate and bandwidth on a silent board. The caller silences it again."""
    board.power_tx_lo(True)  # a new rate or bandwidth calibrates the transmitter, and fails without it
    for chip in board.chips:
        board.device(chip).attrs["ensm_mode"].value = "fdd"
        board.write(chip, RX_LO, True, "powerdown", 0)
        _move_oscillators(board, chip, round(wanted.frequency_hz))
    # After the oscillators, so that the calibration which these set off is made at the right frequency.
    if before is None or not _same_hz(before.sample_rate_hz, wanted.sample_rate_hz):
        board.sdr.sample_rate = round(wanted.sample_rate_hz)
        _bypass_fpga_filters(board)
    for chip in board.chips:
        for output in (False, True):
            board.write(chip, "voltage0", output, "rf_bandwidth", round(wanted.bandwidth_hz))
        for tracking in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
            board.write(chip, "voltage0", False, f"{tracking}_tracking_en", 1)
    for chip, channel in board.lanes:
        board.write(chip, channel, False, "gain_control_mode", "manual")
    if len(board.chips) > 1:
        _synchronise_chips(board)


def set_rx_gain(board: Board, gain_db: float) -> None:
    """The same gain on every receive channel. It must follow the LO, which chooses the gain table."""
    for chip, channel in board.lanes:
        board.write(chip, channel, False, "hardwaregain", round(gain_db))


def read_back(board: Board, wanted: Settings, *, transmitting: bool) -> Settings:
    """What is really set, or an error if any channel is not as ``wanted``."""
    readings: dict[str, list[float]] = {name: [] for name in vars(wanted)}
    for chip in board.chips:
        readings["frequency_hz"] += [board.number(chip, lo, True, "frequency") for lo in (RX_LO, TX_LO)]
        readings["sample_rate_hz"].append(board.number(chip, "voltage0", False, "sampling_frequency"))
        readings["bandwidth_hz"] += [
            board.number(chip, "voltage0", tx, "rf_bandwidth") for tx in (False, True)
        ]
    for chip, channel in board.lanes:
        readings["rx_gain_db"].append(board.number(chip, channel, False, "hardwaregain"))
        # Between frames the gain is held at its minimum.
        tx_gain_db = board.number(chip, channel, True, "hardwaregain") if transmitting else wanted.tx_gain_db
        readings["tx_gain_db"].append(tx_gain_db)
    for name, values in readings.items():
        asked = getattr(wanted, name)
        for value in values:
            if not (_same_hz(value, asked) if name in _TUNING else value == asked):
                raise RadioError(
                    f"{name} reads back as {value:.10g}, not {asked:.10g}: the radio did not take the "
                    "setting, or another program is using it"
                )
    return Settings(**{name: values[0] for name, values in readings.items()})


def _same_hz(first_hz: float, second_hz: float) -> bool:
    return abs(first_hz - second_hz) <= _ROUNDING_HZ


def _move_oscillators(board: Board, chip: str, frequency_hz: int) -> None:
    """Without the burst of the automatic calibration, which other programs get back afterwards."""
    mode = board.device(chip).attrs["calib_mode"]
    automatic = mode.value == "auto"
    if automatic:
        mode.value = "manual"
    for oscillator in (RX_LO, TX_LO):
        board.write(chip, oscillator, True, "frequency", frequency_hz)
    if automatic:
        mode.value = "auto"


def _bypass_fpga_filters(board: Board) -> None:
    """Another program may have left the FPGA dividing the rate by eight."""
    for core, output in board.cores:
        attributes = board.attributes(core, "voltage0", output)
        if "sampling_frequency_available" in attributes:
            rates = attributes["sampling_frequency_available"].value.strip("[] ").split()
            attributes["sampling_frequency"].value = max(rates, key=int)


def _synchronise_chips(board: Board) -> None:
    """Align the two chips' sample clocks. pyadi-iio does so only if libad9361 happens to be installed."""
    chips = [board.device(chip) for chip in reversed(board.chips)]  # the first chip fires the pulse
    for chip in chips:
        chip.attrs["ensm_mode"].value = "alert"
    for step in range(_SYNC_STEPS):
        for chip in chips:
            (chip.debug_attrs | chip.attrs)["multichip_sync"].value = str(step)
        time.sleep(0.001)
    for chip in chips:
        chip.attrs["ensm_mode"].value = "fdd"
