"""The PUB socket, read as GNU Radio's ZMQ SUB Source reads it: each frame is a run of whole vectors."""

import numpy as np
import pytest
import zmq

from tests.remote.parts import TONE, wait_until


@pytest.fixture
def watched(serve, connect, stack):
    bench = serve(served='watch = "tcp://127.0.0.1:0"')
    radio, reader = connect(bench.address), zmq.Context.instance().socket(zmq.SUB)
    stack.callback(reader.close, linger=0)
    reader.rcvhwm, reader.rcvbuf, reader.rcvtimeo = 1, 4096, 30_000
    reader.subscribe(b"")
    reader.connect(bench.node.watches["relay"])
    wait_until(lambda: radio.capture(1) and reader.poll(20))
    while reader.poll(100):
        reader.recv()
    return radio, reader


def test_a_message_is_one_capture_with_the_antennas_interleaved(watched):
    radio, reader = watched
    radio.transmit(TONE)
    samples = radio.capture(1000).samples
    while len(frames := reader.recv_multipart()) == 1 and len(frames[0]) == 16:
        pass  # a late one from the fixture
    (frame,) = frames
    np.testing.assert_array_equal(np.frombuffer(frame, np.complex64).reshape(-1, 2), samples.T)


def test_a_reader_that_never_reads_misses_captures_and_holds_up_none(watched):
    radio, reader = watched
    for _ in range(60):
        assert radio.capture(1 << 15).samples.shape == (2, 1 << 15)
    kept = []
    while reader.poll(300):
        kept.append(len(reader.recv()))
    assert set(kept) <= {16, 1 << 19}
    assert 0 < len(kept) < 30
