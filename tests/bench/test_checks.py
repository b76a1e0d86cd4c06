"""The first ramp's checks of the stated attenuation and of the receivers' images."""

from contextlib import ExitStack

import numpy as np
import pytest

from sim_backend.emulator import Fault, emulators, looped_emulator
from testbed import InputError, calibrate_radios, parse_config, run_loop, send_file
from testbed.arrays import complex_normal, to_db
from testbed.bench.checks import image_ratio, strongest_path_gain
from testbed.bench.radios import open_stations
from testbed.dsp.waveforms import Band, pilot_frame

QUICK = """
loop.frame_samples = 4096
calibrate = { frame_samples = 4096, drive_steps = 3, gain_steps = 1, max_rounds = 1 }
"""
ASSUMED = "assumed = { sr.snr_db = 15, rd.snr_db = 15 }\n"


def frame(antennas, seed=0):
    return 0.1 * pilot_frame(Band(4096, 0.6), antennas, np.random.default_rng(seed)) / np.sqrt(antennas)


@pytest.fixture
def stack(libiio):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def cabled(stack):
    """A config for a Pluto whose cable really loses ``loss_db``."""

    def cabled(loss_db, channels=1, stated_db=30, limit_db=-10, gain_db=-20, rate_hz=4e6):
        emulator = stack.enter_context(looped_emulator(channels, attenuation_db=loss_db))
        return emulator, parse_config(
            f'{QUICK}{ASSUMED}rf.sample_rate_hz = {rate_hz}\n[radios.relay]\nbackend = "pluto"\n'
            f'uri = "{emulator.uri}"\ntimeout_s = 60\nattenuation_db = {stated_db}\n'
            f"max_tx_gain_db = {limit_db}\ntx_gain_db = {gain_db}"
        )

    return cabled


def three_radios(backend, rr_db):
    keys = f'{{ backend = "{backend}", attenuation_db = 30, max_tx_gain_db = -10, tx_gain_db = -20 }}'
    radios = "".join(f"radios.{name} = {keys}\n" for name in ("source", "relay", "destination"))
    links = "".join(
        f"{link} = {{ loss_db = {loss_db}, real = [[1.0]] }}\n"
        for link, loss_db in (("sr", 15), ("rd", 45), ("rr", rr_db))
    )
    return parse_config(f"{QUICK}{radios}[simulation.links]\n{links}")


def ramp(config, sender="relay"):
    with open_stations(config) as stations:
        station = stations[sender]
        station.ramp_up(frame(station.tx_antennas), stations.values())
        return station.warnings


@pytest.mark.parametrize("command", [run_loop, calibrate_radios])
def test_a_bare_cable_stops_at_the_ramp_s_first_step(cabled, command):
    emulator, config = cabled(0)
    chip, write, gains_db = emulator.unit.chips[0], emulator.unit.write, []
    emulator.unit.write = lambda *request: (write(*request), gains_db.append(chip.lanes[0].tx_gain_db))
    with pytest.raises(InputError, match=r"radios.relay.attenuation_db = 30, but .* about [01] dB"):
        command(config)
    assert max(gains_db[gains_db.index(-89.75) :]) == -60 and emulator.not_silent() == []


@pytest.mark.parametrize(
    "keys",
    [
        {"loss_db": 0, "channels": 4},
        {"loss_db": 0, "rate_hz": 25e6},
        {"loss_db": 0, "limit_db": -60, "gain_db": -60},  # the calibration tone ignores the gain
        {"loss_db": 12, "limit_db": 0},
    ],
)
def test_other_benches_that_the_power_check_would_refuse(cabled, keys):
    with pytest.raises(InputError, match="attenuation_db = 30, but"):
        ramp(cabled(**keys)[1])


@pytest.mark.parametrize(
    "keys",
    [
        {"loss_db": 30, "channels": 2},
        {"loss_db": 23},
        {"loss_db": 120},
        {"loss_db": 10, "stated_db": 10, "limit_db": -5},
        {"loss_db": 10, "stated_db": 15, "limit_db": 0},  # as radios would read that are 5 dB loud
    ],
)
def test_a_loss_near_the_stated_one_or_above_it_passes(cabled, keys):
    assert ramp(cabled(**keys)[1]) == []


def test_a_lower_loss_that_is_still_safe_is_a_warning(cabled):
    config = cabled(15, channels=2)[1]
    for warnings in (run_loop(config).summary["warnings"], calibrate_radios(config).radios["relay"].warnings):
        (found,) = [warning for warning in warnings if "attenuation_db = 30" in warning]
        assert "about 15 dB" in found or "about 16 dB" in found


def test_send_warns_of_a_path_between_two_radios_and_stops_for_a_bare_one(libiio, tmp_path):
    (file := tmp_path / "file").write_bytes(bytes(100))
    summary = send_file(
        three_radios("emulated-pluto", 40), file, tmp_path / "out", captures=False, stream=False
    )
    (found,) = [warning for warning in summary["warnings"] if "attenuation_db" in warning]
    assert "radios.source.attenuation_db = 30, but the path to relay loses only about 15 dB" in found
    with pytest.raises(InputError, match=r"radios\.relay\.attenuation_db"):
        send_file(three_radios("emulated-pluto", 0), file, tmp_path / "bare", captures=False)


@pytest.mark.parametrize(("faults", "warned"), [([], False), ([Fault("inert-tracker")], True)])
def test_an_image_that_the_tracker_has_left_is_measured(stack, faults, warned):
    truth = 'radios.relay.backend = "emulated-pluto"\nsimulation.rx_iq_image_db = -30'
    uri = stack.enter_context(emulators(parse_config(truth), ["relay"], faults=faults))["relay"].uri
    keys = f'backend = "pluto", uri = "{uri}", attenuation_db = 30, max_tx_gain_db = -10, timeout_s = 60'
    warnings = ramp(parse_config(f"radios.relay = {{ {keys} }}"))
    assert ["I/Q image of -30 dB" in each or "of -31 dB" in each for each in warnings] == [True] * warned


@pytest.mark.parametrize("seed", range(5))
def test_the_path_gain_ignores_offsets_and_a_neighbour_alone_shows_none(seed):
    rng, sent = np.random.default_rng(seed), frame(2, seed)
    delayed = np.fft.ifft(
        np.fft.fft(sent) * np.exp(-2j * np.pi * np.fft.fftfreq(4096) * rng.uniform(0, 4096))
    )
    received = np.array([[0.1, 0.01], [0.02, 0.03]]) @ delayed * np.exp(0.4j * np.arange(4096))
    noise = 0.002 * complex_normal(rng, received.shape)
    assert to_db(strongest_path_gain(sent, received + noise)) == pytest.approx(-20, abs=0.7)
    burst = complex_normal(rng, received.shape) * (np.arange(4096) < rng.integers(50, 4000))
    assert strongest_path_gain(sent, burst + noise) == 0


@pytest.mark.parametrize("seed", range(5))
def test_bursts_and_narrow_neighbours_are_no_image(seed):
    rng, count = np.random.default_rng(seed), 1 << 17
    noise = complex_normal(rng, (1, count))
    burst = 100 * complex_normal(rng, (1, count)) * (np.arange(count) < 1000)
    narrow = 300 * np.fft.ifft(complex_normal(rng, (1, count)) * (np.abs(np.fft.fftfreq(count)) < 0.003))
    assert image_ratio(np.concatenate([noise, noise + burst, noise + 300 * narrow])) == 0
    assert to_db(image_ratio(noise + 0.02j * noise.conj())) == pytest.approx(-34, abs=1.5)
