"""The wire format, as another program sees it."""

import json
import re
import time
from pathlib import Path

import numpy as np
import pytest

from testbed.remote import protocol
from testbed.remote.failures import Failure
from tests.remote.parts import SETTINGS, TONE, wait_until

SESSION = Path(__file__).with_name("session-v1.jsonl")
VARYING = ("clock_s", "lease")


def test_a_stored_session_of_version_1_gets_the_same_answers(bench, peer):
    client = peer(bench.address)
    for step in map(json.loads, SESSION.read_text().splitlines()):
        fresh = {"lease": client.lease, "deadline_s": client.clock_s + 30}
        request = step["request"] | {key: fresh[key] for key in fresh if key in step["request"]}
        reply = client.exchange([json.dumps(request).encode(), *map(bytes.fromhex, step["sent"])])
        client.lease = reply.get("lease", client.lease)
        assert reply | {key: step["reply"][key] for key in VARYING if key in reply} == reply | step["reply"]
        for now, then in zip(client.samples, map(bytes.fromhex, step["received"]), strict=True):
            np.testing.assert_allclose(np.frombuffer(now, "<c8"), np.frombuffer(then, "<c8"), atol=1e-4)
        protocol.decode_reply([json.dumps(step["reply"]).encode(), *map(bytes.fromhex, step["received"])])


def test_samples_are_little_endian_floats_one_antenna_after_the_other(bench, peer):
    owner = peer(bench.address).own()
    owner.ask("transmit", (np.arange(8) / 8).astype("<f4").tobytes(), shape=[2, 2])
    np.testing.assert_array_equal(8 * bench.radio.frame, [[1j, 2 + 3j], [4 + 5j, 6 + 7j]])


def test_a_repeat_gets_the_same_reply_and_an_older_request_is_refused(bench, peer):
    owner = peer(bench.address).own()
    transmit = owner.tone()
    assert owner.exchange(transmit) == peer(bench.address).exchange(transmit)
    owner.ask("stop")
    assert "ids must rise" in owner.exchange(transmit)["error"]["message"]
    assert bench.radio.calls == ["configure", "transmit", "stop"]


def test_a_repeated_open_is_not_taken_for_a_second_client(bench, peer):
    owner = peer(bench.address).own()
    assert owner.ask("open", radio="relay", owner="a peer", nonce="a" * 32)["lease"] == owner.lease
    assert owner.ask("open", radio="relay", owner="a peer", nonce="b" * 32)["error"]["kind"] == "busy"


def test_a_request_that_waited_past_its_deadline_is_not_carried_out(bench, stuck, peer):
    owner, freed = peer(bench.address).own(), stuck("capture")
    owner.socket.send_multipart(owner.message("capture", count=2))
    owner.socket.send_multipart(owner.tone(deadline_s=owner.clock_s + 0.2))
    time.sleep(0.3)
    freed.set()
    assert [owner.read().get("error", {}).get("kind") for _ in range(2)] == [None, "late"]
    assert "transmit" not in bench.radio.calls


def test_a_peer_can_keep_a_lease_with_heartbeats_of_its_own(bench, peer):
    owner = peer(bench.address).own()
    owner.exchange(owner.tone())
    for _ in range(10):
        owner.socket.send_json({"version": 1, "op": "heartbeat", "lease": owner.lease})
        time.sleep(0.25)
    assert bench.radio.on_air


def test_an_owner_that_floods_a_busy_radio_loses_it(bench, stuck, peer):
    owner = peer(bench.address).own()
    owner.exchange(owner.tone())
    freed = stuck("capture")
    for _ in range(20):
        owner.socket.send_multipart(last := owner.message("capture", count=2))
    wait_until(lambda: not bench.radio.on_air)
    freed.set()
    wait_until(bench.node._services["relay"].guard.silent.is_set)
    assert "requests were waiting" in owner.exchange(last)["error"]["message"]
    assert bench.radio.calls.count("capture") <= 1


BAD = {
    "empty": (lambda p: [b""], "protocol", "not JSON"),
    "binary": (lambda p: [b"\x80\x04\x95\xff"], "protocol", "not JSON"),
    "a list": (lambda p: [b"[1]"], "protocol", "not a JSON object"),
    "deep": (lambda p: [b"[" * 16000], "protocol", "not JSON"),
    "long header": (lambda p: [b" " * 20000], "protocol", "limit is 16,384"),
    "newer": (lambda p: p.message("beam", version=2), "version", "version 2, and its reader speaks 1"),
    "true for 1": (lambda p: p.message("describe", version=True), "version", "version True"),
    "no version": (lambda p: [b"{}"], "version", "version None"),
    "unknown op": (lambda p: p.message("__init__"), "protocol", "bad header at 'op'"),
    "unknown key": (lambda p: p.tone(gain=3), "protocol", "transmit.gain"),
    "text for a number": (lambda p: p.message("capture", count="8"), "protocol", "capture.count"),
    "huge count": (lambda p: p.message("capture", count=10**30), "protocol", "capture.count"),
    "long capture": (lambda p: p.message("capture", count=(1 << 22) + 1), "input", "from 1 to 4194304"),
    "NaN": (lambda p: p.tone(deadline_s=float("nan")), "protocol", "not JSON"),
    "overflow": (
        lambda p: [p.message("configure", settings=vars(SETTINGS))[0].replace(b"-30", b"-1e999")],
        "protocol",
        "tx_gain_db|not JSON",
    ),
    "settings missing": (lambda p: p.message("configure", settings={}), "protocol", "frequency_hz"),
    "setting unknown": (
        lambda p: p.message("configure", settings=vars(SETTINGS) | {"boost": 1}),
        "protocol",
        "boost",
    ),
    "no samples": (lambda p: p.tone()[:1], "protocol", "takes 2 frame"),
    "extra frame": (lambda p: [*p.tone(), b""], "protocol", "takes 2 frame"),
    "wrong size": (lambda p: p.tone(shape=[2, 66]), "protocol", "1,056 bytes of complex64, not 1,024"),
    "huge shape": (lambda p: p.tone(shape=[1 << 20, 1 << 20]), "protocol", "over the limit"),
    "negative shape": (lambda p: p.tone(shape=[-2, -64]), "protocol", "transmit.shape"),
    "wrong lease": (lambda p: p.tone(lease="0" * 32), "lease", "no longer knows"),
    "escape codes": (
        lambda p: p.message("open", radio="relay", owner="\x1b[2J", nonce="c" * 32),
        "protocol",
        "open.owner",
    ),
}


def test_bad_messages_are_refused_and_the_owner_carries_on(bench, peer):
    owner = peer(bench.address).own()
    for name, (make, kind, message) in BAD.items():
        error = owner.exchange(make(owner))["error"]
        assert error["kind"] == kind, name
        assert re.search(message, error["message"]), (name, error)
    assert bench.radio.calls == ["configure"]
    assert owner.exchange(owner.tone())["shape"] == list(TONE.shape)


def test_a_refusal_carries_the_id_if_there_is_one(bench, peer):
    client = peer(bench.address)
    assert client.ask("describe", version=7, id=41)["id"] == 41
    assert client.ask("describe", id="41")["id"] is None


@pytest.mark.parametrize("character", ["\U0001f4e1", "\x1b", "\ud800"])
def test_any_error_fits_a_header(character):
    error = cause = OSError(character * 100_000)
    for _ in range(10):
        cause.__cause__ = cause = OSError(character * 100_000)
    reply, _ = protocol.decode_reply(protocol.encode_reply("n" * 64, 1, {"error": Failure.of(error)}))
    assert str(reply.error.as_error("node")).isprintable()
