"""The node's limits, asked for by a peer that checks nothing itself."""

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.radio import Range
from tests.remote.parts import SETTINGS, TONE


def tuning(**changes):
    return {"settings": vars(SETTINGS) | changes}


@pytest.mark.parametrize(
    ("served", "radio", "limit_db"),
    [("", "", -30), ("", "tx_gain_db = -12", -12), ("max_tx_gain_db = -25.5", "tx_gain_db = 0", -25.5)],
)
def test_gain_limit(serve, peer, served, radio, limit_db):
    owner = peer(serve(served=served, radio=radio).address).own()
    reply = owner.ask("configure", **tuning(tx_gain_db=limit_db))
    assert reply["info"]["tx_gain_db"]["high"] == limit_db
    error = owner.ask("configure", **tuning(tx_gain_db=limit_db + 0.01))["error"]
    assert error["kind"] == "input"
    assert f"over the limit of {limit_db:g}" in error["message"]
    assert owner.ask("capture", count=2)["settings"]["tx_gain_db"] == limit_db


def test_the_limit_is_moved_down_to_a_gain_that_the_radio_has(serve, peer):
    bench = serve(served="max_tx_gain_db = -20.1")
    object.__setattr__(bench.radio.info, "tx_gain_db", Range(-89.75, 0, 0.25))
    owner = peer(bench.address).own()
    assert "limit of -20.25" in owner.ask("configure", **tuning(tx_gain_db=-20.1))["error"]["message"]


@pytest.mark.parametrize(
    ("frequency_hz", "rate_hz", "allowed"),
    [
        (2392e6, 4e6, True),
        (2391.9e6, 4e6, False),
        (2408e6, 4e6, True),
        (2408e6, 5e6, False),
        (915e6, 4e6, False),
        (2500e6, -300e6, False),
    ],
)
def test_all_of_the_signal_stays_in_the_band(serve, peer, frequency_hz, rate_hz, allowed):
    owner = peer(serve(served="band_hz = [2390e6, 2410e6]").address).own()
    reply = owner.ask("configure", **tuning(frequency_hz=frequency_hz, sample_rate_hz=rate_hz))
    assert ("error" not in reply) == allowed
    tuned_hz = owner.ask("capture", count=2)["settings"]["frequency_hz"]
    assert tuned_hz == (frequency_hz if allowed else SETTINGS.frequency_hz)


@pytest.mark.parametrize("factor", [2.1, np.nan, 1e38])
def test_a_frame_cannot_add_power_beyond_full_scale(bench, peer, factor):
    owner = peer(bench.address).own()
    reply = owner.ask("transmit", (TONE * factor).tobytes(), shape=TONE.shape)
    assert reply["error"]["kind"] == "input"
    assert "transmit" not in bench.radio.calls


def test_antennas_that_the_node_withholds_carry_zeros(serve, connect):
    bench = serve(radio="tx_antennas = 1\nrx_antennas = 1")
    radio = connect(bench.address)
    assert (radio.info.tx_antennas, radio.info.rx_antennas) == (1, 1)
    np.testing.assert_array_equal(radio.transmit(TONE[:1]), TONE[:1])
    np.testing.assert_array_equal(bench.radio.frame, [TONE[0], 0 * TONE[0]])
    np.testing.assert_allclose(radio.capture(64).samples, TONE[:1] * 10**-1.5, atol=1e-4)


def test_a_node_can_forbid_transmitting(serve, peer):
    bench = serve(radio="tx_antennas = 0")
    owner = peer(bench.address).own()
    assert owner.exchange(owner.tone())["error"]["kind"] == "input"
    assert not bench.radio.on_air


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"served": "max_tx_gain_db = -100"}, "under its lowest gain"),
        ({"served": "band_hz = [2400, 2483.5]"}, "outside the radio's tuning range"),
        ({"radio": "rx_antennas = 3"}, "the radio has 2"),
    ],
)
def test_limits_that_the_radio_cannot_keep_are_refused_at_the_start(serve, tables, message):
    with pytest.raises(InputError, match=message):
        serve(**tables)
