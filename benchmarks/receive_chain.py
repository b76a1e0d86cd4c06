"""Each stage of receiving a frame of packets, on one core, against the frame's air time.

Usage: python benchmarks/receive_chain.py

It captures a few full-duplex frames in configs/office.toml, with the room moving and still, and then
decodes each several times. A stage's time leaves out that of the other stages that it calls.
"""

import io
import time
from collections import Counter
from unittest import mock

import numpy as np
from moving_room import ROOMS, room

from testbed.analysis import packets
from testbed.analysis.user_algorithms import UserAlgorithms
from testbed.bench.radios import open_stations
from testbed.blas import one_blas_thread
from testbed.experiment.relaying import air
from testbed.experiment.relaying.delivery import Delivery
from testbed.link import Transfer, packing
from testbed.phy.receiver import estimation, receiver

STAGES = {
    "Acquisition and timing": (receiver, "search"),
    "Fitting the canceller": (receiver.Receiver, "cancel"),
    "Fitting the channels": (estimation, "_track"),
    "FFTs, refitted canceller and noise": (receiver, "estimate"),
    "Equalising and subtracting streams": (packets, "decode_frame"),
    "Demapping, decoding, encoding again": (packing, "_unpack"),
    "The rest": (packets, "receive_packets"),
}
SIZE, REPEATS = 30_000, 5


def captured(config):
    """The arguments of each call of the receiver, in frames that both hops fill."""
    transfer, payload = Transfer(1, SIZE), io.BytesIO(np.random.default_rng(0).bytes(SIZE))
    with open_stations(config) as stations, mock.patch.object(air, "receive_packets") as spy:
        spy.side_effect = packets.receive_packets
        delivery = Delivery(config, stations, None, UserAlgorithms(), transfer, payload, io.BytesIO())
        delivery.run(lambda *_: None)
    return [call.args for call in spy.call_args_list[4:] if len(call.args[2].layouts) == 2]


def timed(arguments):
    """Each stage's CPU seconds in one call."""
    seconds, inner = Counter(), [0.0]

    def wrap(name, function):
        def wrapper(*args, **options):
            inner.append(0.0)
            start = time.process_time()
            result = function(*args, **options)
            whole = time.process_time() - start
            seconds[name] += whole - inner.pop()
            inner[-1] += whole
            return result

        return wrapper

    patches = [mock.patch.object(*place, wrap(name, getattr(*place))) for name, place in STAGES.items()]
    for patch in patches:
        patch.start()
    assert packets.receive_packets(*arguments).streams
    mock.patch.stopall()
    return [seconds[name] for name in STAGES]


@one_blas_thread()
def main():
    columns = {}
    for name in ("still", "all together"):
        config = room(ROOMS[name])
        air_time_s, calls = config.loop.frame_samples / config.rf.sample_rate_hz, captured(config)
        for hop in ("sr", "rd"):
            best = [np.min([timed(call) for _ in range(REPEATS)], axis=0) for call in calls if call[3] == hop]
            columns[f"{name}, {hop}"] = np.mean(best, axis=0) / air_time_s
    print(f"{f'Over the air time of {1e3 * air_time_s:.1f} ms':36}", *(f"{name:>17}" for name in columns))
    table = np.array(list(columns.values())).T
    for stage, row in zip([*STAGES, "All"], [*table, table.sum(axis=0)], strict=True):
        print(f"{stage:36}", *(f"{ratio:17.2f}" for ratio in row))


if __name__ == "__main__":
    main()
