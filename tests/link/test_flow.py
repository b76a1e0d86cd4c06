"""A stream's queues, with frames that are lost, repeated and late."""

import numpy as np

from testbed.link import Piece
from testbed.link.flow import Flow
from testbed.link.pieces import OFFSET_MODULUS
from testbed.link.traffic import RandomTraffic

WINDOW, FRAME = 9000, 1000


def test_bytes_arrive_in_order_across_the_wrap_of_the_offsets_and_the_window_bounds_the_queues():
    rng, traffic = np.random.default_rng(0), RandomTraffic(0)
    flow, first = Flow(traffic, 1, lambda: 0.0), 3 * OFFSET_MODULUS - 20 * FRAME
    flow.taken_bytes = flow.delivered_bytes = traffic.transit.entered_bytes = (
        traffic.transit.arrived_bytes
    ) = first
    flow.is_open, flow.window_bytes = True, WINDOW
    flying = {"sr": [], "rd": []}
    for _ in range(200):
        for hop, queue in flow.queues.items():
            queue.mark_sent(pieces := queue.peek(FRAME if hop == "sr" else FRAME // 2))
            flying[hop].append(pieces)
            if len(flying[hop]) > 3:
                pieces = flying[hop].pop(0)
                arrived = [
                    Piece(each.offset % OFFSET_MODULUS, each.data) for each in pieces if rng.random() > 0.2
                ]
                acknowledged = flow.arrive(hop, arrived)
                queue.settle(pieces, acknowledged if rng.random() > 0.1 else [], hit=True)
        assert flow.taken_bytes - flow.delivered_bytes <= WINDOW
    assert flow.delivered_bytes - first > 40 * FRAME
    assert WINDOW / 2 < flow.longest_queue_bytes <= 2 * WINDOW
