import pytest

from sim_backend.emulator import Fault
from tests.hw_backend.helpers import plain_pluto, start_sending

pytestmark = pytest.mark.usefixtures("libiio")


def faults(outcome):
    assert (outcome.status, outcome.json["ok"]) == (3, False)
    return {
        finding["subject"]: finding["detail"] for finding in outcome.json["findings"] if not finding["ok"]
    }


def test_the_install_alone(cli):
    outcome = cli("doctor", "--json")
    assert (outcome.status, outcome.json["ok"], outcome.json["rx_channels"]) == (0, True, None)
    assert "libiio 0." in cli("doctor").stdout


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_a_sound_radio_is_described_and_silenced(cli, emulate, channels):
    emulator = emulate(channels)
    plain_pluto(emulator).dds_single_tone(100_000, 0.5)
    report = cli("doctor", emulator.uri, "--json").json
    assert (report["ok"], report["tx_channels"], report["rx_channels"]) == (True, channels, channels)
    assert (report["serial"], report["temperature_c"]) == ("emulated-pluto-0", 38.596)
    assert (report["was_silent"], report["silent"], emulator.not_silent()) == (False, True, [])
    assert cli("doctor", emulator.uri, "--json").json["was_silent"]
    assert not any(chip.calibration_bursts for chip in emulator.unit.chips)


def test_a_radio_that_a_hung_program_holds_is_muted(cli, emulate, connect):
    emulator = emulate()
    start_sending(connect(emulator))
    assert "another program" in faults(cli("doctor", emulator.uri, "--json"))["buffers"]
    assert emulator.not_silent() == ["buffer open"]


def test_a_drop_does_not_keep_it_from_silencing(cli, emulate):
    emulator = emulate(faults=[Fault("drop-control")])
    assert "dropped" in faults(cli("doctor", emulator.uri, "--json"))["silence"]
    assert emulator.not_silent() == []


def test_a_radio_that_cannot_be_silenced_is_not_called_silent(cli, emulate):
    outcome = cli("doctor", emulate(faults=[Fault("drop-control", times=None)]).uri, "--json")
    assert "may still be transmitting" in faults(outcome)["silence"]
    assert outcome.json["silent"] is False


def test_a_short_capture(cli, emulate):
    outcome = cli("doctor", emulate(faults=[Fault("short-read")]).uri, "--json")
    assert "2048 of 4096" in faults(outcome)["buffers"]


def test_no_server(cli, emulate):
    emulator = emulate()
    emulator.close()
    assert "no iiod listens" in faults(cli("doctor", emulator.uri, "--json"))["connection"]


def test_another_kind_of_board(cli, emulate):
    emulator = emulate()
    emulator.unit.description = emulator.unit.description.replace(b"cf-ad9361-lpc", b"axi-adrv9009")
    assert "axi-adrv9009" in faults(cli("doctor", emulator.uri, "--json"))["connection"]
